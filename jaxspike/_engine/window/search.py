"""The spike search: a neuron's clock approaches its next crossing from below.

A step goes only as far as a bound proves that the potential stays under the threshold. Between
sparse inputs a cheap ceiling mostly clears the way to the next one. Otherwise a line bounds the
potential. Near a crossing that line tends to the tangent, so the steps become Newton's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, larger
from ..clock import resolution
from ..queue import has_come
from . import bounds
from .potential import Chunk, Neuron, Seen, Tuples

_FIRST_TRIAL = 3.0  # ms; like every choice of trial, it affects the cost and not the result


class Search(NamedTuple):
    clock: Array  # no spike is due before this time
    found: Array  # whether the neuron fires at its clock


class _Walk(NamedTuple):
    search: Search
    trial: Array  # the length of the interval to try next
    cleared: Array  # whether the last interval held no crossing


Places = tuple[Array, ...]  # for each pathway, the first spike that acts


def seek(neuron: Neuron, search: Search, seen: Seen, limit: Array) -> Search:
    """Runs until the next spike or `limit`, as if no spike were to be added to those `seen`."""

    def step(carry: tuple[_Walk, Places, Array]) -> tuple[_Walk, Places, Array]:
        walk, oldest, upcoming = carry
        clock = walk.search.clock
        oldest = tuple(
            place if neuron.in_lanes else pathway.events(seen).skip_to(clock - pathway.reach, place)
            for pathway, place in zip(neuron.pathways, oldest)
        )
        approach = partial(_approach, neuron, seen, oldest, limit, walk)
        if neuron.in_lanes or not all(
            bounds.has_ceiling(pathway.landmarks) for pathway in neuron.pathways
        ):
            return approach(), oldest, upcoming
        upcoming = lax.while_loop(
            lambda place: has_come(arrival(place), clock), lambda x: x + 1, upcoming
        )
        end = jnp.minimum(arrival(upcoming), limit)
        skim = partial(_skim, neuron, seen, oldest, walk, end)
        is_quiet = walk.cleared & (arrival(upcoming) - clock > walk.trial)
        return lax.cond(is_quiet, skim, approach), oldest, upcoming

    def arrival(place: Array) -> Array:
        time, source = get(seen.incoming, place)
        return time + neuron.pathways[0].pick("delays", place, source)

    oldest = tuple(pathway.oldest(seen, search.clock) for pathway in neuron.pathways)
    return lax.while_loop(
        lambda carry: ~carry[0].search.found & (carry[0].search.clock < limit),
        step,
        (_Walk(search, jnp.full_like(limit, _FIRST_TRIAL), jnp.array(True)), oldest, oldest[0]),
    )[0].search


def _skim(neuron: Neuron, seen: Seen, oldest: Places, walk: _Walk, end: Array) -> _Walk:
    clock = walk.search.clock
    cleared = _total(bounds.ceiling, neuron, seen, oldest, clock, end, 0.0) < neuron.threshold
    search = Search(jnp.where(cleared, end, clock), jnp.array(False))
    return _Walk(search, jnp.where(cleared, walk.trial, _FIRST_TRIAL), cleared)


def _approach(neuron: Neuron, seen: Seen, oldest: Places, limit: Array, walk: _Walk) -> _Walk:
    clock, shortest = walk.search.clock, resolution(walk.search.clock)
    end = jnp.minimum(clock + walk.trial, limit)
    grids = [
        (x, first) for x, first in zip(neuron.pathways, oldest) if getattr(x.kernel, "_grid", None)
    ]
    for pathway, first in grids:
        end = jnp.minimum(
            end, larger(clock + pathway.kernel._grid, get(seen.incoming.times, first))
        )
    end = larger(end, clock + shortest)
    line = _total(bounds.line, neuron, seen, oldest, clock, end, bounds.Line(0.0, 0.0))  # type: ignore[arg-type]
    gap, length = neuron.threshold - line.value, end - clock
    cleared, found = line.slope * length < gap, gap <= 0
    safe = larger(gap / line.slope, 0)
    reached = jnp.where(cleared, end, jnp.minimum(clock + (safe + shortest), end))
    if grids:
        reached = _back_to_crossing(neuron, seen, clock, reached)
    search = Search(jnp.where(found, clock, jnp.minimum(reached, limit)), found)
    return _Walk(search, jnp.where(cleared, 1.5 * length, larger(safe, length / 4)), cleared)


def _back_to_crossing(neuron: Neuron, seen: Seen, start: Array, end: Array) -> Array:
    """`end`, or the crossing before it if an unbounded term has made the step overshoot."""

    def is_above(time: Array) -> Array:
        return neuron.potential(seen, time) >= neuron.threshold

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, time, high = bracket
        above = is_above(time)
        low, high = jnp.where(above, low, time), jnp.where(above, time, high)
        return low, (low + high) / 2, high

    return lax.while_loop(lambda x: x[2] - x[0] > 2 * resolution(end), halve, (start, end, end))[2]


def _total(
    bound: Callable[..., Any],
    neuron: Neuron,
    seen: Seen,
    oldest: Places,
    start: Array,
    end: Array,
    zero: Any,
) -> Any:
    def add(_: Chunk, tuples: Tuples, sums: Any) -> Any:
        return jax.tree.map(jnp.add, sums, bound(tuples, start, end, neuron.memory))

    total = zero
    for pathway, first in zip(neuron.pathways, oldest):
        blank = jnp.zeros((pathway.chunk,) * pathway.arity, start.dtype)
        sums = pathway.fold(seen, first, end, add, jax.tree.map(lambda _, x=blank: x, zero))
        total = jax.tree.map(lambda x, y: x + _sum(y), total, sums)
    return total


def _sum(values: Array) -> Array:
    """In halves, which XLA vectorises; it would add a plain sum one by one."""
    while values.size > 8:
        first, second = values.reshape(2, -1)
        values = first + second
    return values.sum()

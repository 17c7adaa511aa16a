"""The spike search: a neuron's clock approaches its next crossing from below.

A step goes only as far as a bound proves that the potential stays under the threshold. Between
sparse inputs a cheap ceiling mostly clears the way past the next few. Otherwise a line
bounds the potential. Near a crossing that line tends to the tangent, so the steps become Newton's.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, larger, smaller, when, where
from ..._xla.cpu import on_cpu
from ..clock import resolution
from . import bounds
from .potential import Chunk, Neuron, Pathway, Seen, Tuples

_FIRST_TRIAL = 2.0  # ms; like every choice of trial, it affects the cost and not the result
_STRETCHES = 4  # between arrivals, whose ceilings are found together


class Search(NamedTuple):
    clock: Array  # no spike is due before this time
    found: Array  # whether the neuron fires at its clock
    trial: Array  # the length of the interval to try next
    cleared: Array  # whether the last interval held no crossing

    @classmethod
    def at(cls, clock: Array) -> "Search":
        yes = jnp.ones(clock.shape, bool)
        return cls(clock, ~yes, jnp.full_like(clock, _FIRST_TRIAL), yes)

    def is_busy(self, limit: Array) -> Array:
        return ~self.found & (self.clock < limit)


class _Places(NamedTuple):
    oldest: tuple[Array, ...]  # for each pathway, the first spike that acts
    upcoming: Array  # the first input that is emitted after the clock


def seek(neuron: Neuron, latest: Array, search: Search, seen: Seen, limit: Array) -> Search:
    """Goes toward the next spike or `limit`, as if no spike were to be added to those `seen`.

    A CPU goes all the way. An accelerator takes one step, so that the caller's loop is the only
    one, and no instance of a batch waits for another. `latest` is the neuron's last spike.
    """
    may_skim = not neuron.in_lanes and all(bounds.has_ceiling(x.landmarks) for x in neuron.pathways)

    def places_at(clock: Array, earlier: _Places) -> _Places:
        pathways = zip(neuron.pathways, earlier.oldest)
        oldest = tuple(pathway.oldest(seen, clock, place) for pathway, place in pathways)
        if not may_skim:
            return earlier._replace(oldest=oldest)
        return _Places(oldest, seen.incoming.skip_to(clock + resolution(clock), earlier.upcoming))

    def step(carry: tuple[Search, _Places]) -> tuple[Search, _Places]:
        search, places = carry
        places = when(search.cleared, partial(places_at, search.clock), places)
        approach = partial(_approach, neuron, seen, places.oldest, limit)
        if not may_skim:
            return approach(search), places
        skim = partial(_skim, neuron, latest, seen, places, limit)
        last_passed = get(seen.incoming.times, places.upcoming + _STRETCHES - 1)
        is_sparse = last_passed > search.clock + search.trial
        return lax.cond(search.cleared & is_sparse, skim, approach, search), places

    start = search._replace(clock=smaller(search.clock, limit))  # an idle one may be at `inf`
    oldest = tuple(pathway.oldest(seen, start.clock) for pathway in neuron.pathways)
    places = _Places(oldest, seen.incoming.count_before(start.clock) if may_skim else oldest[0])
    if on_cpu():
        return lax.while_loop(lambda x: x[0].is_busy(limit), step, (search, places))[0]

    if may_skim:
        skimmed = _skim(neuron, latest, seen, places_at(start.clock, places), limit, start)
        start = where(skimmed.clock > start.clock + _FIRST_TRIAL / 8, skimmed, start)
    stepped = where(start.is_busy(limit), _approach(neuron, seen, oldest, limit, start), start)
    return where(search.is_busy(limit), stepped, search)


def _skim(
    neuron: Neuron, latest: Array, seen: Seen, places: _Places, limit: Array, search: Search
) -> Search:
    """Passes the next few stretches between arrivals, as far as their ceilings allow."""
    clock, inputs = search.clock, neuron.pathways[0]
    _, upcoming = replace(inputs, chunk=_STRETCHES).tuples(seen.incoming, (places.upcoming,))
    # The inputs after those are left out, and one with a short delay may arrive before them.
    limit = smaller(get(seen.incoming.times, places.upcoming + _STRETCHES), limit)
    ends = smaller(upcoming.emitted[0] + upcoming.delays[0], limit)
    starts = jnp.append(clock, ends[:-1])

    # The latest inputs get a ceiling for each stretch, and all other spikes one for all.
    first = jnp.maximum(places.upcoming - _STRETCHES, 0)
    _, latest_inputs = replace(inputs, chunk=2 * _STRETCHES).tuples(seen.incoming, (first,))
    of_latest = bounds.ceiling(latest_inputs, starts[:, None], ends[:, None], neuron.memory).sum(1)

    def of_others(pathway: Pathway, chunk: Chunk, spikes: Tuples) -> Array:
        highest = bounds.ceiling(spikes, clock, ends[-1], neuron.memory)
        if pathway.is_own:
            return highest
        return jnp.where(jnp.arange(pathway.chunk) < first - chunk.starts[0], highest, 0)

    # An AHP that is a sum of exponentials only lowers the potential.
    parts = jax.tree.map(jnp.squeeze, neuron.pathways[-1].kernel)._exponentials()
    before = get(seen.incoming.times, jnp.maximum(first - 1, 0))
    windows = (
        (pathway, oldest, ends[-1] if pathway.is_own else before)
        for pathway, oldest in zip(neuron.pathways[: -1 if parts else None], places.oldest)
    )
    excess = of_latest + _total(of_others, windows, seen, jnp.zeros_like(clock)) - neuron.threshold

    def stop_early() -> Search:
        """In the first stretch whose ceiling is too high, only the AHP clears more of the way."""
        first = ends[-1], ends[-1], excess[-1]
        for index in reversed(range(_STRETCHES)):
            first = where(excess[index] >= 0, (starts[index], ends[index], excess[index]), first)
        start, end, over = first
        held = _held_until(parts, latest, over + 1e-6 * neuron.threshold, neuron.memory)
        reached = larger(smaller(larger(smaller(held, end), start), ends[-1]), clock)
        is_outdated = (held >= end) | (held > start + _FIRST_TRIAL / 2)
        return Search.at(reached)._replace(cleared=is_outdated & (reached > clock))

    return lax.cond((excess < 0).all(), lambda: Search.at(ends[-1]), stop_early)


def _held_until(parts: tuple, latest: Array, excess: Array, memory: float) -> Array:
    """Until when the AHP of the `latest` spike alone outweighs an `excess` over the threshold."""
    age = jnp.zeros_like(excess)
    for part in parts:
        age = larger(0.999 * part.tau * jnp.log(part.amplitude / excess), age)
    return latest + smaller(age, memory) - resolution(latest)


def _approach(neuron: Neuron, seen: Seen, oldest: tuple, limit: Array, search: Search) -> Search:
    clock, shortest = search.clock, resolution(search.clock)
    end = smaller(clock + search.trial, limit)
    grids = [
        (x, first) for x, first in zip(neuron.pathways, oldest) if getattr(x.kernel, "_grid", None)
    ]
    for pathway, first in grids:
        end = smaller(end, larger(clock + pathway.kernel._grid, get(seen.incoming.times, first)))
    end = larger(end, clock + shortest)

    def line_over(pathway: Pathway, _: Chunk, tuples: Tuples) -> bounds.Line:
        is_concave = pathway is neuron.pathways[-1] and bool(pathway.kernel._exponentials())
        return bounds.line(tuples, clock, end, neuron.memory, is_concave)

    windows = ((pathway, first, end) for pathway, first in zip(neuron.pathways, oldest))
    line = _total(line_over, windows, seen, bounds.Line(*[jnp.zeros_like(end)] * 2))
    gap, length = neuron.threshold - line.value, end - clock
    cleared, found = line.slope * length < gap, gap <= 0
    safe = larger(gap / line.slope, 0)
    reached = jnp.where(cleared, end, jnp.minimum(clock + (safe + shortest), end))
    if grids:
        reached = _back_to_crossing(neuron, seen, clock, reached)
    trial = jnp.where(cleared, 1.5 * length, larger(safe, length / 4))
    trial = jnp.where(cleared & (end >= limit), search.trial, trial)  # the limit says nothing
    return Search(jnp.where(found, clock, jnp.minimum(reached, limit)), found, trial, cleared)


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
    bound: Callable[[Pathway, Chunk, Tuples], Any],
    windows: Iterable[tuple[Pathway, Array, Array]],
    seen: Seen,
    zero: Any,
) -> Any:
    """The sum of a bound over the tuples of some pathways, each from a place to a time."""
    total = zero
    for pathway, first, until in windows:

        def add(chunk: Chunk, tuples: Tuples, sums: Any, pathway: Pathway = pathway) -> Any:
            return jax.tree.map(jnp.add, sums, bound(pathway, chunk, tuples))

        blank = jnp.zeros((pathway.chunk,) * pathway.arity, until.dtype)
        sums = pathway.fold(seen, first, until, add, jax.tree.map(lambda _, x=blank: x, zero))
        total = jax.tree.map(lambda x, y: x + _sum(y.ravel()), total, sums)
    return total


def _sum(values: Array) -> Array:
    """In halves, which XLA vectorises; it would add a plain sum one by one."""
    while len(values) > 4 and not len(values) % 2 and on_cpu():
        first, second = values.reshape(2, -1)
        values = first + second
    return values.sum()

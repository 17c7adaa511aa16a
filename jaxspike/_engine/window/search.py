"""The spike search: a neuron's clock approaches its next crossing from below.

A step goes only as far as a bound proves that the potential stays under the threshold. Between
sparse inputs a cheap ceiling mostly clears the way past the next one or two. Otherwise a line
bounds the potential. Near a crossing that line tends to the tangent, so the steps become Newton's.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, larger, smaller, where
from ..._xla.cpu import on_cpu
from ..clock import resolution
from . import bounds
from .potential import Chunk, Neuron, Pathway, Seen, Tuples

_FIRST_TRIAL = 3.0  # ms; like every choice of trial, it affects the cost and not the result
_AHEAD = 3  # inputs that one ceiling may clear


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
        oldest = tuple(
            place if neuron.in_lanes else pathway.events(seen).skip_to(clock - pathway.reach, place)
            for pathway, place in zip(neuron.pathways, earlier.oldest)
        )
        if not may_skim:
            return earlier._replace(oldest=oldest)
        return _Places(oldest, seen.incoming.skip_to(clock + resolution(clock), earlier.upcoming))

    def step(carry: tuple[Search, _Places]) -> tuple[Search, _Places]:
        search, places = carry[0], places_at(carry[0].clock, carry[1])
        approach = partial(_approach, neuron, seen, places.oldest, limit)
        if not may_skim:
            return approach(search), places
        skim = partial(_skim, neuron, latest, seen, places, limit)
        is_sparse = get(seen.incoming.times, places.upcoming + _AHEAD) > search.clock + search.trial
        return lax.cond(search.cleared & is_sparse, skim, approach, search), places

    oldest = tuple(pathway.oldest(seen, search.clock) for pathway in neuron.pathways)
    upcoming = seen.incoming.count_before(search.clock) if may_skim else oldest[0]
    places = _Places(oldest, upcoming)
    if on_cpu():
        return lax.while_loop(lambda x: x[0].is_busy(limit), step, (search, places))[0]

    stepped = search._replace(clock=smaller(search.clock, limit))  # an idle one may be at `inf`
    if may_skim:
        places = places_at(stepped.clock, places)
        skimmed = _skim(neuron, latest, seen, places, limit, stepped)
        stepped = where(skimmed.cleared, skimmed, stepped)
    stepped = where(
        stepped.is_busy(limit), _approach(neuron, seen, oldest, limit, stepped), stepped
    )
    return where(search.is_busy(limit), stepped, search)


def _skim(
    neuron: Neuron, latest: Array, seen: Seen, places: _Places, limit: Array, search: Search
) -> Search:
    """Passes the inputs whose peaks, on top of all that came before, cannot reach the threshold."""
    clock, inputs = search.clock, replace(neuron.pathways[0], chunk=_AHEAD + 1)
    _, later = inputs.tuples(seen.incoming, (places.upcoming,))
    (emitted,), tops = later.emitted, jnp.broadcast_to(bounds.top(later), _AHEAD + 1)

    def of_earlier(pathway: Pathway, spikes: Tuples) -> Array:
        highest = bounds.ceiling(spikes, clock, neuron.memory)
        return jnp.where(
            spikes.emitted[0] < (jnp.inf if pathway.is_own else emitted[0]), highest, 0
        )

    # An AHP that is a sum of exponentials only lowers the potential.
    parts = jax.tree.map(jnp.squeeze, neuron.pathways[-1].kernel)._exponentials()
    raising = neuron.pathways[: -1 if parts else None]
    horizon = jnp.full_like(clock, jnp.inf)
    untils = [horizon if x.is_own else clock + resolution(clock) for x in raising]
    excess = _total(of_earlier, zip(raising, places.oldest, untils), seen, 0.0) - neuron.threshold

    end = emitted[0]
    for place, added in enumerate(accumulate(tops[x] for x in range(_AHEAD)), 1):
        end = jnp.where(excess + added < 0, emitted[place], end)
    end = jnp.where(
        excess < 0,
        end,
        smaller(end, _held_until(parts, latest, excess + 1e-6 * neuron.threshold, neuron.memory)),
    )
    end = larger(smaller(end, limit), clock)
    return Search.at(end)._replace(cleared=(excess < 0) | (end > clock + _FIRST_TRIAL / 2))


def _held_until(parts: tuple, latest: Array, excess: Array, memory: float) -> Array:
    """Until when the AHP of the `latest` spike alone outweighs an `excess` over the threshold."""
    age = jnp.zeros_like(latest)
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
    line = _total(
        lambda _, tuples: bounds.line(tuples, clock, end, neuron.memory),
        ((pathway, first, end) for pathway, first in zip(neuron.pathways, oldest)),
        seen,
        bounds.Line(0.0, 0.0),  # type: ignore[arg-type]
    )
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


def _total(bound: Callable[[Pathway, Tuples], Any], spans: Any, seen: Seen, zero: Any) -> Any:
    """The sum of a bound over `spans`, each a pathway, its first place and its last time."""
    total = zero
    for pathway, first, until in spans:

        def add(_: Chunk, tuples: Tuples, sums: Any, pathway: Pathway = pathway) -> Any:
            return jax.tree.map(jnp.add, sums, bound(pathway, tuples))

        blank = jnp.zeros((pathway.chunk,) * pathway.arity, until.dtype)
        sums = pathway.fold(seen, first, until, add, jax.tree.map(lambda _, x=blank: x, zero))
        total = jax.tree.map(lambda x, y: x + _sum(y), total, sums)
    return total


def _sum(values: Array) -> Array:
    """In halves, which XLA vectorises; it would add a plain sum one by one."""
    while values.size > 8 and on_cpu():
        first, second = values.reshape(2, -1)
        values = first + second
    return values.sum()

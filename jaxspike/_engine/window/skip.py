"""The search's long step, which passes several sparse inputs at once.

The next few arrivals cut the way ahead into intervals. Each interval gets a ceiling on the
potential, and the clock goes on to the first whose ceiling is not under the threshold.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Scalar, Time
from ..._xla.arrays import fast_max, fast_min, get, tree_where
from ...kernels import ExponentialAHP
from ..clock import resolution
from . import bounds
from .potential import BySummand, Neuron, Summands
from .search_state import FIRST_INTERVAL, Cursors, Search
from .windows import Chunk, SeenSpikes, Span, Window, sum_over_spans, windows_of

ARRIVALS = 4  # that one step may pass

ByInterval = Float[Array, " intervals"]


class _Interval(NamedTuple):
    start: Time
    end: Time
    excess: Scalar  # of its ceiling over the threshold


def can_skip(neuron: Neuron) -> bool:
    """Neurons in lanes cannot, since they would all have to take both kinds of step."""
    has_ceilings = all(bounds.has_ceiling(pathway.landmarks) for pathway in neuron.pathways)
    return has_ceilings and neuron.extra is None and not neuron.layout.in_lanes


def skip(
    neuron: Neuron, latest: Time, seen: SeenSpikes, cursors: Cursors, limit: Time, search: Search
) -> Search:
    """Goes as far as the ceilings allow. `latest` is the neuron's last spike."""
    clock, (inputs, *_) = search.clock, windows_of(neuron, seen)
    _, upcoming = replace(inputs, chunk=ARRIVALS).read([cursors.upcoming])
    (emitted,), (delays,) = upcoming.emitted, upcoming.delays
    # The inputs after those are left out, and one with a short delay may arrive before them.
    limit = fast_min(get(seen.incoming.times, cursors.upcoming + ARRIVALS), limit)
    ends = fast_min(emitted + delays, limit)
    starts = jnp.append(clock, ends[:-1])
    exponentials = jax.tree.map(jnp.squeeze, neuron.ahp_exponentials())
    excess = _ceilings(neuron, seen, cursors, clock, starts, ends) - neuron.threshold

    def stop_early() -> Search:
        """In the first interval whose ceiling is too high, only the AHP clears more of the way."""
        first = _Interval(ends[-1], ends[-1], excess[-1])
        for index in reversed(range(ARRIVALS)):
            interval = _Interval(starts[index], ends[index], excess[index])
            first = tree_where(excess[index] >= 0, interval, first)
        to_outweigh = first.excess + 1e-6 * neuron.threshold
        held = _held_until(exponentials, latest, to_outweigh, neuron.memory)
        within = fast_max(fast_min(held, first.end), first.start)
        reached = fast_max(fast_min(within, ends[-1]), clock)
        # If the AHP has cleared much of the way, new ceilings may well clear more.
        has_moved_far = (held >= first.end) | (held > first.start + FIRST_INTERVAL / 2)
        return Search.at(reached)._replace(is_fresh=has_moved_far & (reached > clock))

    return lax.cond((excess < 0).all(), lambda: Search.at(ends[-1]), stop_early)


def _ceilings(
    neuron: Neuron,
    seen: SeenSpikes,
    cursors: Cursors,
    clock: Time,
    starts: ByInterval,
    ends: ByInterval,
) -> ByInterval:
    """The inputs around the clock get a ceiling for each interval, and all others one for all."""
    inputs, *_ = windows = windows_of(neuron, seen)
    first_near = jnp.maximum(cursors.upcoming - ARRIVALS, 0)
    _, near = replace(inputs, chunk=2 * ARRIVALS).read([first_near])
    of_near = bounds.ceiling(near, starts[:, None], ends[:, None], neuron.memory).sum(1)

    def of_others(window: Window, chunk: Chunk, summands: Summands) -> BySummand:
        highest = bounds.ceiling(summands, clock, ends[-1], neuron.memory)
        if window.pathway.is_own:
            return highest
        (start,) = chunk.starts
        return jnp.where(jnp.arange(window.chunk) < first_near - start, highest, 0)

    if neuron.ahp_exponentials():  # such an AHP only lowers the potential
        windows = [window for window in windows if window.pathway.kind != "ahp"]
    last_far = get(seen.incoming.times, jnp.maximum(first_near - 1, 0))
    spans = [
        Span(window, oldest, ends[-1] if window.pathway.is_own else last_far)
        for window, oldest in zip(windows, cursors.oldest)
    ]
    return of_near + sum_over_spans(spans, of_others, jnp.zeros_like(clock))


def _held_until(
    exponentials: Sequence[ExponentialAHP], latest: Time, excess: Scalar, memory: float
) -> Time:
    """Until when the AHP of the `latest` spike alone outweighs an `excess` over the threshold."""
    age = jnp.zeros_like(excess)
    for part in exponentials:
        age = fast_max(0.999 * part.tau * jnp.log(part.amplitude / excess), age)
    return latest + fast_min(age, memory) - resolution(latest)

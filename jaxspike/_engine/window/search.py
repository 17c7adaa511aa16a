"""The spike search: a neuron's clock approaches its next crossing from below.

A step goes only as far as a bound proves that the potential stays under the threshold. There are
two kinds of step. Between sparse inputs, `skip` mostly clears the way past the next few of them.
Otherwise `_approach` bounds the potential by a line. Near a crossing that line tends to the
tangent, so the steps become Newton's.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import fast_max, fast_min, get, run_if, tree_where
from ..._xla.platforms import on_cpu
from ...terms._base import Interaction
from ..clock import resolution
from . import bounds
from .potential import Neuron, Summands
from .search_state import FIRST_INTERVAL, Cursors, Search
from .skip import ARRIVALS, can_skip, skip
from .windows import Chunk, SeenSpikes, Span, Window, potential, sum_over_spans, windows_of


class _Carry(NamedTuple):
    search: Search
    cursors: Cursors


def seek(neuron: Neuron, latest: Time, search: Search, seen: SeenSpikes, limit: Time) -> Search:
    """Goes toward the next spike or `limit`, as if no spike were to be added to those `seen`.

    A CPU goes all the way. An accelerator takes one step, so that the caller's loop is the only
    one, and no instance of a batch waits for another. `latest` is the neuron's last spike.
    """
    windows, may_skip = windows_of(neuron, seen), can_skip(neuron)

    def moved_to(clock: Time, cursors: Cursors) -> Cursors:
        oldest = tuple(window.oldest(clock, slot) for window, slot in zip(windows, cursors.oldest))
        if not may_skip:
            return cursors._replace(oldest=oldest)
        return Cursors(oldest, seen.incoming.skip_to(clock + resolution(clock), cursors.upcoming))

    def step(carry: _Carry) -> _Carry:
        search = carry.search
        cursors = run_if(search.is_fresh, partial(moved_to, search.clock), carry.cursors)
        by_line = partial(_approach, neuron, seen, cursors.oldest, limit)
        if not may_skip:
            return _Carry(by_line(search), cursors)
        by_ceilings = partial(skip, neuron, latest, seen, cursors, limit)
        last_to_pass = get(seen.incoming.times, cursors.upcoming + ARRIVALS - 1)
        is_sparse = last_to_pass > search.clock + search.interval
        return _Carry(lax.cond(search.is_fresh & is_sparse, by_ceilings, by_line, search), cursors)

    # An idle search may be at `inf`, so the queues are read at the limit. Its own clock must stay.
    start = search._replace(clock=fast_min(search.clock, limit))
    oldest = tuple(window.oldest(start.clock) for window in windows)
    cursors = Cursors(oldest, seen.incoming.count_before(start.clock) if may_skip else oldest[0])
    if on_cpu():
        done = lax.while_loop(lambda x: x.search.is_busy(limit), step, _Carry(search, cursors))
        return done.search

    if may_skip:
        skipped = skip(neuron, latest, seen, moved_to(start.clock, cursors), limit, start)
        start = tree_where(skipped.clock > start.clock + FIRST_INTERVAL / 8, skipped, start)
    stepped = tree_where(start.is_busy(limit), _approach(neuron, seen, oldest, limit, start), start)
    return tree_where(search.is_busy(limit), stepped, search)


def _approach(
    neuron: Neuron, seen: SeenSpikes, oldest: tuple[Index, ...], limit: Time, search: Search
) -> Search:
    """One step, to where a line above the potential meets the threshold or the interval ends."""
    windows, clock, shortest = windows_of(neuron, seen), search.clock, resolution(search.clock)
    end, has_unbounded_term = fast_min(clock + search.interval, limit), False
    for window, first in zip(windows, oldest):
        kernel = window.pathway.kernel
        if isinstance(kernel, Interaction) and kernel._grid:
            end = fast_min(end, fast_max(clock + kernel._grid, get(seen.incoming.times, first)))
            has_unbounded_term = True
    if neuron.extra is not None:
        end = fast_min(end, neuron.extra.next_jump(clock))
    end = fast_max(end, clock + shortest)

    def line_over(window: Window, _: Chunk, summands: Summands) -> bounds.Line:
        is_concave = window.pathway.kind == "ahp" and bool(neuron.ahp_exponentials())
        return bounds.line(summands, clock, end, neuron.memory, is_concave)

    spans = [Span(window, first, end) for window, first in zip(windows, oldest)]
    zero = jnp.zeros_like(end)
    line = sum_over_spans(spans, line_over, bounds.Line(zero, zero))
    if neuron.extra is not None:
        line = bounds.Line(*map(jnp.add, line, neuron.extra.line(clock, end)))

    gap, length = neuron.threshold - line.value, end - clock
    is_clear, has_found = line.slope * length < gap, gap <= 0
    safe = fast_max(gap / line.slope, 0)
    reached = jnp.where(is_clear, end, jnp.minimum(clock + (safe + shortest), end))
    if has_unbounded_term:
        reached = _back_to_crossing(neuron, seen, clock, reached)

    interval = jnp.where(is_clear, 1.5 * length, fast_max(safe, length / 4))
    # An interval that the limit cut short says nothing about how long the next one may be.
    interval = jnp.where(is_clear & (end >= limit), search.interval, interval)
    clock = jnp.where(has_found, clock, jnp.minimum(reached, limit))
    return Search(clock, has_found, interval, is_fresh=is_clear)


class _Bracket(NamedTuple):
    low: Time
    probe: Time
    high: Time


def _back_to_crossing(neuron: Neuron, seen: SeenSpikes, start: Time, end: Time) -> Time:
    """`end`, or the crossing before it if an unbounded term has made the step overshoot."""

    def is_wide(bracket: _Bracket) -> Flag:
        return bracket.high - bracket.low > 2 * resolution(end)

    def halve(bracket: _Bracket) -> _Bracket:
        is_above = potential(neuron, seen, bracket.probe) >= neuron.threshold
        low = jnp.where(is_above, bracket.low, bracket.probe)
        high = jnp.where(is_above, bracket.probe, bracket.high)
        return _Bracket(low, (low + high) / 2, high)

    return lax.while_loop(is_wide, halve, _Bracket(start, end, end)).high

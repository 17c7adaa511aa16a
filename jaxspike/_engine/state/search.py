"""Finds one neuron's next spike, given its state and its next few arrivals.

Between two arrivals a parabola bounds the potential P. With c from `Neurons.convexity`,

    P(t + h) ≤ P(t) + P'(t)·h + c·h²/2

A *safe step* goes to where that parabola reaches the threshold, so it cannot pass a spike. While a
LIF potential rises, c is zero and the steps are Newton's. Once the tangent gives the crossing to
within rounding, a last step along it ends the search.

The mathematics comes first in this file, and then a loop around it for each kind of device. In all
of it, `end` is a time before which nothing arrives, and `due` one before which the neuron does not
fire, because it is refractory or has been searched that far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import fast_max, fast_min, get, tree_where
from ..._xla.cpu import on_cpu
from ..clock import resolution
from .circuit import Neurons, State, potential
from .shapes import Indices, LaneMask, Mask, PerLane, Values
from .traces import accumulate, add

_CLOSE_IN_STEPS = 3  # enough to get close to most spikes
_STEPS_PER_TURN = 4  # on an accelerator. A search that needs more goes on in the next turn.


class Point(NamedTuple):
    """A neuron's state at some time."""

    clock: Values
    state: State


class Cursor(NamedTuple):
    """Where a neuron's search stands. The state holds all arrivals before the clock."""

    clock: Values
    state: State
    has_ties: Mask  # whether the state also holds the arrivals at that very time

    def awaits(self, time: Values) -> Mask:
        """Whether an arrival at this time is yet to be added to the state."""
        return (time > self.clock) | ((time == self.clock) & ~self.has_ties)


class Arrivals(NamedTuple):
    """All the arrivals that a cursor awaits before `limit`, in order along the first axis."""

    times: Values  # the last is at `limit` or later
    jumps: State
    limit: Values
    first: Indices  # the entries before this one are blank: they add nothing, at the cursor's time


def safe_step(neurons: Neurons, state: State) -> Values:
    """For how long the potential is sure to stay under the threshold, if nothing arrives."""
    gap, slope = neurons.threshold - potential(state), neurons.slope(state)
    convexity = neurons.convexity(state)
    root = jnp.sqrt(slope**2 + 2 * convexity * fast_max(gap, 0))
    # Of the two forms of the parabola's root, take the one that does not cancel.
    numerator, denominator = tree_where(
        slope > 0, (2 * gap, root + slope), (root - slope, convexity)
    )
    return jnp.where(gap > 0, jnp.where(denominator > 0, numerator / denominator, jnp.inf), 0)


def _step(neurons: Neurons, point: Point, end: Values, due: Values, *, must_move: bool) -> Point:
    """Takes one safe step toward `end`. A neuron that is not yet `due` goes straight there.

    If it `must_move`, the step is at least the clock's resolution, so that a loop of steps ends.
    Such a step could pass a spike, so the caller must test `_fires` before each.
    """
    clock, state = point
    length = safe_step(neurons, state)
    stepped = clock + (fast_max(length, resolution(clock)) if must_move else length)
    reached = fast_min(jnp.where(clock < due, due, stepped), end)
    return Point(reached, neurons.advance(state, reached - clock))


def _is_clear(neurons: Neurons, point: Point, end: Values, due: Values) -> Mask:
    """Whether there is surely no spike from the `point` until before `end`."""
    start, state = point
    length = end - start
    rise = length * (neurons.slope(state) + neurons.convexity(state) * length / 2)
    stays_under = potential(state) + fast_max(rise, 0) < neurons.threshold
    return stays_under | (end <= fast_max(start, due))


def _fires(neurons: Neurons, point: Point, end: Values, due: Values) -> Mask:
    """Whether the potential is at the threshold, or so close that its tangent gives the spike.

    The tangent misses the crossing by about |P''|·gap² / (2·P'³) in time.
    """
    clock, state = point
    gap, slope = neurons.threshold - potential(state), neurons.slope(state)
    is_straight = neurons.curvature(state) * gap**2 <= slope**3 * resolution(clock) / 2
    # The spike must come before `end` even when its time is rounded.
    is_close = is_straight & (gap < slope * (end - clock - resolution(clock)))
    return ((gap <= 0) | is_close) & (due <= clock) & (clock < end)


def _finish(neurons: Neurons, point: Point, end: Values, fires: Mask) -> Cursor:
    """The cursor at the end of a search. Where a neuron `fires`, it steps along the tangent."""
    clock, state = point
    gap = neurons.threshold - potential(state)
    spike = clock + gap / neurons.slope(state)
    step = jnp.where(fires & (gap > 0) & (spike < end), spike - clock, 0)
    state = tuple(leak.nudge(trace, step) for leak, trace in zip(neurons.leaks, state))
    return Cursor(jnp.where(step > 0, spike, clock), state, has_ties=clock < end)


def close_in(neurons: Neurons, point: Point, end: Values, due: Values) -> Point:
    """Takes a few safe steps toward `end` for all neurons. They pass no spike, and find none."""

    def step(_: Index, point: Point) -> Point:
        return _step(neurons, point, end, due, must_move=False)

    return lax.fori_loop(0, _CLOSE_IN_STEPS, step, point)


def search(
    neurons: Neurons, cursor: Cursor, arrivals: Arrivals, due: PerLane
) -> tuple[Cursor, LaneMask]:
    """Moves cursors toward the limits of their arrivals, and says which stopped at a spike.

    The last axis of each array is that of the lanes, with one neuron in each.
    """
    arrivals = arrivals._replace(times=fast_min(arrivals.times, arrivals.limit))
    if not on_cpu():
        return _search_all_gaps(neurons, cursor, arrivals, due)
    # A CPU has one lane, and works on scalars.
    neurons, cursor, arrivals, due = jax.tree.map(
        lambda x: x[..., 0] if x.ndim else x, (neurons, cursor, arrivals, due)
    )
    return jax.tree.map(lambda x: x[None], _search_gap_by_gap(neurons, cursor, arrivals, due))


class _Walk(NamedTuple):
    upcoming: Index  # of the next arrival
    point: Point


def _search_gap_by_gap(
    neuron: Neurons, cursor: Cursor, arrivals: Arrivals, due: Time
) -> tuple[Cursor, Flag]:
    """The search on a CPU, which can stop as soon as it has the answer.

    It passes arrivals while the gaps before them are clear, and steps through a gap that is not.
    """
    times, jumps, limit, first = arrivals

    def can_pass(walk: _Walk) -> Flag:
        time = get(times, walk.upcoming)
        return (time < limit) & _is_clear(neuron, walk.point, time, due)

    def pass_arrival(walk: _Walk) -> _Walk:
        index, (clock, state) = walk
        time = get(times, index)
        state_after = add(neuron.advance(state, time - clock), get(jumps, index))
        return _Walk(index + 1, Point(time, state_after))

    def is_searching(walk: _Walk) -> Flag:
        time = get(times, walk.upcoming)
        return (walk.point.clock < limit) & ~_fires(neuron, walk.point, time, due)

    def search_next_unclear_gap(walk: _Walk) -> _Walk:
        index, point = lax.while_loop(can_pass, pass_arrival, walk)
        return _Walk(index, _step_through_gap(neuron, point, get(times, index), due))

    start = _Walk(first, Point(cursor.clock, cursor.state))
    index, point = lax.while_loop(is_searching, search_next_unclear_gap, start)
    cursor = _finish(neuron, point, get(times, index), fires=point.clock < limit)
    return cursor, point.clock < limit


def _step_through_gap(neuron: Neurons, start: Point, end: Time, due: Time) -> Point:
    """Takes safe steps until the neuron fires or reaches `end`."""
    return lax.while_loop(
        lambda point: (point.clock < end) & ~_fires(neuron, point, end, due),
        lambda point: _step(neuron, point, end, due, must_move=True),
        start,
    )


def _search_all_gaps(
    neurons: Neurons, cursor: Cursor, arrivals: Arrivals, due: PerLane
) -> tuple[Cursor, LaneMask]:
    """The search on an accelerator, which has no loop.

    It tests all gaps between arrivals at once, and takes a few steps in the first unclear one.
    """
    times, limit = arrivals.times, arrivals.limit
    ends = fast_max(times, cursor.clock)
    starts = jnp.vstack([cursor.clock, ends[:-1]])
    jumps = jax.tree.map(
        lambda now, later: jnp.vstack([now, jnp.where(times < limit, later, 0)[:-1]]),
        cursor.state,
        arrivals.jumps,
    )
    states = tuple(accumulate(leak, starts, jump) for leak, jump in zip(neurons.leaks, jumps))
    points = Point(starts, states)

    stops = ~_is_clear(neurons, points, ends, due) | (ends >= limit)
    first = jnp.where(stops, jnp.arange(len(times), dtype=jnp.int32)[:, None], len(times)).min(0)
    point, end = jax.tree.map(
        lambda x: jnp.take_along_axis(x, first[None], 0, mode="clip")[0], (points, ends)
    )
    for _ in range(_STEPS_PER_TURN):
        stepped = _step(neurons, point, end, due, must_move=True)
        point = tree_where(_fires(neurons, point, end, due), point, stepped)
    fires = _fires(neurons, point, end, due)
    return _finish(neurons, point, end, fires), fires

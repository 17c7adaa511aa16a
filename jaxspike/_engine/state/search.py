"""One neuron's next crossing, given its state and its next few arrivals.

Between two arrivals a parabola bounds the potential, and the clock steps only as far as that stays
under the threshold. While a LIF potential rises it is concave, so the steps are Newton's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, larger, smaller, where
from ..._xla.cpu import on_cpu
from ..clock import resolution
from .circuit import Neurons, State, potential
from .traces import accumulate, add

_STEPS_AHEAD = 3  # of `close_in`: enough for most spikes
_STEPS = 4  # on an accelerator. A search that needs more goes on in the next turn.


class Cursor(NamedTuple):
    """A neuron's state at its clock. It holds the arrivals before that time."""

    clock: Array
    state: State
    has_ties: Array  # whether it also holds those at that very time

    def awaits(self, time: Array) -> Array:
        return (time > self.clock) | ((time == self.clock) & ~self.has_ties)


class Arrivals(NamedTuple):
    """All that a cursor awaits before `limit`, in order. The last time is at `limit` or later."""

    times: Array
    jumps: State
    limit: Array
    first: Array  # the places before this one are blank: they add nothing, at the cursor's time


def search(
    neurons: Neurons, cursor: Cursor, arrivals: Arrivals, due: Array
) -> tuple[Cursor, Array]:
    """Moves cursors toward their limits, and says which stopped at a spike.

    The last axis of each array is that of the neurons, which do not fire before the times `due`.
    """
    arguments = (
        neurons,
        cursor,
        arrivals._replace(times=smaller(arrivals.times, arrivals.limit)),
        due,
    )
    if not on_cpu():
        return _all_at_once(*arguments)
    alone = jax.tree.map(lambda x: x[..., 0] if x.ndim else x, arguments)
    return jax.tree.map(lambda x: x[None], _one_by_one(*alone))


def safe_step(neuron: Neurons, state: State) -> Array:
    """For how long the potential is sure to stay under the threshold, if nothing arrives."""
    gap, slope = neuron.threshold - potential(state), neuron.slope(state)
    convexity = neuron.convexity(state)
    root = jnp.sqrt(slope**2 + 2 * convexity * larger(gap, 0))
    # Of the two forms of the parabola's root, take the one that does not cancel.
    over, under = where(slope > 0, (2 * gap, root + slope), (root - slope, convexity))
    return jnp.where(gap > 0, jnp.where(under > 0, over / under, jnp.inf), 0)


def close_in(
    neurons: Neurons, clock: Array, state: State, end: Array, due: Array
) -> tuple[Array, State]:
    """A few safe steps toward `end`, in vector lanes. They pass no spike, and find none."""

    def step(_: Array, walk: tuple[Array, State]) -> tuple[Array, State]:
        clock, state = walk
        reached = smaller(jnp.where(clock < due, due, clock + safe_step(neurons, state)), end)
        return reached, neurons.advance(state, reached - clock)

    return lax.fori_loop(0, _STEPS_AHEAD, step, (clock, state))


def _is_clear(neuron: Neurons, state: State, start: Array, end: Array, due: Array) -> Array:
    """Whether there is surely no spike from `start` until before `end`."""
    length = end - start
    rise = length * (neuron.slope(state) + neuron.convexity(state) * length / 2)
    return (potential(state) + larger(rise, 0) < neuron.threshold) | (end <= larger(start, due))


def _fires(neuron: Neurons, clock: Array, state: State, end: Array, due: Array) -> Array:
    """Whether the potential is at the threshold, or so close that its tangent gives the spike."""
    gap, slope = neuron.threshold - potential(state), neuron.slope(state)
    is_straight = neuron.curvature(state) * gap**2 <= slope**3 * resolution(clock) / 2
    # The spike must come before `end` even when its time is rounded.
    is_close = is_straight & (gap < slope * (end - clock - resolution(clock)))
    return ((gap <= 0) | is_close) & (due <= clock) & (clock < end)


def _at_spike(neuron: Neurons, clock: Array, state: State, end: Array, fires: Array) -> Cursor:
    """Takes the last step, along the tangent, where a neuron `fires`."""
    gap = neuron.threshold - potential(state)
    spike = clock + gap / neuron.slope(state)
    step = jnp.where(fires & (gap > 0) & (spike < end), spike - clock, 0)
    state = tuple(leak.nudge(trace, step) for leak, trace in zip(neuron.leaks, state))
    return Cursor(jnp.where(step > 0, spike, clock), state, clock < end)


def _step(neuron: Neurons, clock: Array, state: State, end: Array, due: Array) -> tuple:
    """One safe step toward `end`, before which nothing arrives."""
    reached = clock + larger(safe_step(neuron, state), resolution(clock))
    reached = smaller(jnp.where(clock < due, due, reached), end)
    return reached, neuron.advance(state, reached - clock)


def _one_by_one(
    neuron: Neurons, cursor: Cursor, arrivals: Arrivals, due: Array
) -> tuple[Cursor, Array]:
    """For a CPU, which can stop as soon as it has the answer."""
    times, jumps, limit, first = arrivals
    Walk = tuple[Array, Array, State]  # the next arrival, the clock and the state

    def can_pass(walk: Walk) -> Array:
        index, clock, state = walk
        time = get(times, index)
        return (time < limit) & _is_clear(neuron, state, clock, time, due)

    def pass_arrival(walk: Walk) -> Walk:
        index, clock, state = walk
        time = get(times, index)
        return index + 1, time, add(neuron.advance(state, time - clock), get(jumps, index))

    def is_open(walk: Walk) -> Array:
        index, clock, state = walk
        time = get(times, index)
        return (clock < limit) & ~_fires(neuron, clock, state, time, due)

    def approach(walk: Walk) -> Walk:
        index, clock, state = lax.while_loop(can_pass, pass_arrival, walk)
        time = get(times, index)
        return index, *lax.while_loop(
            lambda x: (x[0] < time) & ~_fires(neuron, *x, time, due),
            lambda x: _step(neuron, *x, time, due),
            (clock, state),
        )

    index, clock, state = lax.while_loop(is_open, approach, (first, cursor.clock, cursor.state))
    return _at_spike(neuron, clock, state, get(times, index), clock < limit), clock < limit


def _all_at_once(
    neuron: Neurons, cursor: Cursor, arrivals: Arrivals, due: Array
) -> tuple[Cursor, Array]:
    """For an accelerator: the state after every arrival, then steps in the first unclear gap."""
    times, jumps, limit, _ = arrivals
    ends = larger(times, cursor.clock)
    starts = jnp.vstack([cursor.clock, ends[:-1]])
    jumps = jax.tree.map(
        lambda now, later: jnp.vstack([now, jnp.where(times < limit, later, 0)[:-1]]),
        cursor.state,
        jumps,
    )
    states = tuple(accumulate(leak, starts, x) for leak, x in zip(neuron.leaks, jumps))
    stops = ~_is_clear(neuron, states, starts, ends, due) | (ends >= limit)
    first = jnp.where(stops, jnp.arange(len(times), dtype=jnp.int32)[:, None], len(times)).min(0)
    clock, state, end = jax.tree.map(
        lambda x: jnp.take_along_axis(x, first[None], 0, mode="clip")[0], (starts, states, ends)
    )
    for _ in range(_STEPS):
        stepped = _step(neuron, clock, state, end, due)
        clock, state = where(_fires(neuron, clock, state, end, due), (clock, state), stepped)
    fires = _fires(neuron, clock, state, end, due)
    return _at_spike(neuron, clock, state, end, fires), fires

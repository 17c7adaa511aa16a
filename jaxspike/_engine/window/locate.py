"""Fires the spikes of a group of neurons in order of time.

A group is one neuron, or all those that can affect each other. Each searches ahead as if nothing
more would happen. Only the earliest spike is fired, and it turns back the clocks that it can
affect. So no spike is ever undone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, put, where
from ..._xla.batches import repeat
from ..._xla.lanes import change_where, least, only_if
from ..clock import after
from ..queue import Queue, has_come
from .potential import Neuron, Seen
from .search import Search, seek

LEAD = 1.0  # ms that a neuron searches past a spike which may turn it back
RUN_AHEAD = 50.0  # ms that it searches past the slowest neuron of its group


class Activity(NamedTuple):
    """One entry for each neuron of a group."""

    search: Search
    latest: Array  # its last spike

    @classmethod
    def at(cls, clock: Array, latest: Array, refractory: Array) -> "Activity":
        return cls(Search.at(jnp.maximum(clock, after(latest, refractory))), latest)

    def earliest_clock(self) -> Array:
        return least(self.search.clock)

    def earliest_spike(self) -> Array:
        """Of those found so far."""
        return least(jnp.where(self.search.found, self.search.clock, jnp.inf))

    def first_to_fire(self) -> Array:
        return lax.argmin(jnp.where(self.search.found, self.search.clock, jnp.inf), 0, jnp.int32)

    def horizon(self) -> Array:
        """How far it pays to search, for a neuron that this group can affect."""
        return jnp.minimum(self.earliest_spike() + LEAD, self.earliest_clock() + RUN_AHEAD)

    def seek(self, neurons: Neuron, seen: Seen, limit: Array) -> "Activity":
        """`seen.own` is one queue for all the neurons, or has a row for each."""

        def of_neuron(index: Array, search: Search) -> Search:
            own = get(seen.own, index) if seen.own.times.ndim > 1 else seen.own
            latest = get(self.latest, index)
            return seek(neurons.at(index), latest, search, Seen(seen.incoming, own), limit)

        # The next spike waits only for the neurons that are behind it.
        is_behind = self.search.is_busy(jnp.minimum(limit, self.earliest_spike()))
        return self._replace(search=change_where(is_behind, of_neuron, self.search))

    def fire(self, neurons: Neuron, index: Array) -> "Activity":
        time = get(self.search.clock, index)
        fired = put(self, index, Activity.at(time, time, get(neurons.refractory, index)))
        for pathway in neurons.pathways[:-1]:
            if pathway.is_own:
                fired = fired.rewind(time + get(pathway.delays.T, index), neurons.refractory)
        return fired

    def rewind(self, time: Array, refractory: Array) -> "Activity":
        """Searches again from `time`, after which the potential has changed."""
        again = Activity.at(time, self.latest, refractory)
        return where(time < self.search.clock, again, self)

    def hold(self, refractory: Array) -> "Activity":
        """Keeps to a `refractory` period that has grown."""
        ready = Activity.at(self.search.clock, self.latest, refractory)
        return where(ready.search.clock > self.search.clock, ready, self)

    def shift(self, elapsed: Array) -> "Activity":
        """The same activity, counted from an origin that is `elapsed` later."""
        search = self.search._replace(clock=self.search.clock - elapsed)
        return Activity(search, self.latest - elapsed)


class _Progress(NamedTuple):
    activity: Activity
    log: Queue
    used: Array  # places of the log


def locate(
    room: int, neurons: Neuron, history: Queue, incoming: Queue, start: Array, until: Array
) -> tuple[Queue, Array]:
    """The group's `history` followed by its spikes up to `until`, and whether they overflowed."""
    size, dtype, kind = len(neurons.threshold), until.dtype, type(history)
    neurons = neurons.with_stamps(x.stamps_for(incoming) for x in neurons.pathways)
    log = history.with_room(room)
    nothing = kind(jnp.array(jnp.inf, dtype), jnp.int32(0))

    def is_running(progress: _Progress) -> Array:
        return (progress.activity.earliest_clock() < until) & (progress.used <= log.capacity)

    def fire(is_due: Array, progress: _Progress) -> _Progress:
        activity, log, count = progress
        index = activity.first_to_fire()
        spike = where(is_due, kind(get(activity.search.clock, index), index), nothing)
        # Each lane that is still running has fired once a turn.
        place = neurons.pathways[0].of_all_lanes(count)
        activity = where(is_due, activity.fire(neurons, index), activity)
        return _Progress(activity, put(log, place, spike), count + is_due)

    def turn(progress: _Progress) -> _Progress:
        activity, log, count = progress
        limit = until if size == 1 else jnp.minimum(until, activity.horizon())
        activity = activity.seek(neurons, Seen(incoming, log), limit)
        is_due = has_come(activity.earliest_spike(), activity.earliest_clock())
        is_due &= count <= log.capacity
        return only_if(is_due, fire, _Progress(activity, log, count))

    activity = Activity.at(start, _latest(history, size), neurons.refractory)
    _, log, count = repeat(is_running, turn, _Progress(activity, log, jnp.int32(history.capacity)))
    return put(log, log.capacity, nothing), count > log.capacity


def _latest(history: Queue, size: int) -> Array:
    """Each neuron's last spike."""
    latest = jnp.full(size, -jnp.inf, history.times.dtype)
    times, sources = (x[: history.capacity] for x in history)
    if size == 1 or not history.capacity:
        return jnp.maximum(latest, times[-1:].max(initial=-jnp.inf))

    def one_by_one() -> Array:
        return lax.fori_loop(0, len(times), lambda i, x: put(x, sources[i], times[i]), latest)

    return lax.platform_dependent(cpu=one_by_one, default=lambda: latest.at[sources].max(times))

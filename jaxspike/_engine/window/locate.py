"""Fires the spikes of a group of neurons in order of time.

A *group* is one neuron, or all the neurons of a recurrent layer. Each neuron searches ahead as if
nothing more would happen. Only the earliest spike is fired, and it turns back the clocks of the
neurons that it can affect. So no spike is ever undone. The spikes go into a queue, which is
the group's *log*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import get, put, tree_where
from ..._xla.batches import while_any
from ..._xla.lanes import run_masked, update_rows_where, vector_min
from ..clock import after
from ..queue import Queue, has_come
from .potential import Neuron
from .search import seek
from .search_state import Search
from .stamps import stamps_for_speed
from .windows import SeenSpikes, shared_by_lanes

LEAD = 1.0  # ms that a neuron searches past a spike which may turn it back
RUN_AHEAD = 50.0  # ms that it searches past the slowest neuron of its group

ByNeuron = Float[Array, "*neurons"]


class Activity(NamedTuple):
    """How far each neuron of a group has got."""

    search: Search
    latest: ByNeuron  # its last spike

    @classmethod
    def at(cls, clock: Float[Array, "..."], latest: ByNeuron, refractory: ByNeuron) -> "Activity":
        """Searches that begin at `clock`, or when the refractory period ends."""
        return cls(Search.at(jnp.maximum(clock, after(latest, refractory))), latest)

    def earliest_clock(self) -> Time:
        """Every spike before this time has been fired."""
        return vector_min(self.search.clock)

    def earliest_spike(self) -> Time:
        """The first of the spikes that have been found, but not yet fired."""
        return vector_min(self._found_spikes())

    def first_to_fire(self) -> Index:
        return lax.argmin(self._found_spikes(), 0, jnp.int32)

    def horizon(self) -> Time:
        """How far it pays to search, for a neuron that this group can affect."""
        return jnp.minimum(self.earliest_spike() + LEAD, self.earliest_clock() + RUN_AHEAD)

    def seek(self, neurons: Neuron, seen: SeenSpikes, limit: Time) -> "Activity":
        """Searches on toward `limit`. `seen.own` is one queue for all neurons, or one for each."""

        def of_neuron(index: Index, search: Search) -> Search:
            own = get(seen.own, index) if seen.own.times.ndim > 1 else seen.own
            its_spikes = seen._replace(own=own, neuron=index)
            return seek(get(neurons, index), get(self.latest, index), search, its_spikes, limit)

        # The next spike waits only for the neurons that are behind it.
        is_behind = self.search.is_busy(jnp.minimum(limit, self.earliest_spike()))
        return self._replace(search=update_rows_where(is_behind, of_neuron, self.search))

    def fire(self, neurons: Neuron, index: Index) -> "Activity":
        """The activity after neuron `index` has fired the spike that it found."""
        time = get(self.search.clock, index)
        fired = put(self, index, Activity.at(time, time, get(neurons.refractory, index)))
        for pathway in neurons.synaptic:
            if pathway.kind == "recurrent":
                fired = fired.rewind(time + get(pathway.delays.T, index), neurons.refractory)
        return fired

    def rewind(self, time: Float[Array, "..."], refractory: ByNeuron) -> "Activity":
        """Searches again from `time`, after which the potential has changed."""
        again = Activity.at(time, self.latest, refractory)
        return tree_where(time < self.search.clock, again, self)

    def hold(self, refractory: ByNeuron) -> "Activity":
        """Moves each clock past a `refractory` period that has grown longer."""
        ready = Activity.at(self.search.clock, self.latest, refractory)
        return tree_where(ready.search.clock > self.search.clock, ready, self)

    def shift(self, elapsed: Time) -> "Activity":
        """The same activity, counted from an origin that is `elapsed` later."""
        search = self.search._replace(clock=self.search.clock - elapsed)
        return Activity(search, self.latest - elapsed)

    def _found_spikes(self) -> ByNeuron:
        return jnp.where(self.search.has_found, self.search.clock, jnp.inf)


class _Progress(NamedTuple):
    activity: Activity
    log: Queue
    used: Index  # slots of the log


def locate(
    neurons: Neuron, history: Queue, incoming: Queue, start: Time, until: Time, capacity: int
) -> tuple[Queue, Flag]:
    """The group's log, and whether it overflowed.

    The log is the group's `history`, followed by up to `capacity` spikes from `start` to `until`.
    """
    size, stamps = len(neurons.threshold), stamps_for_speed(neurons, incoming)
    log, queue_type = history.with_free_slots(capacity), type(history)
    no_spike = queue_type(jnp.array(jnp.inf, until.dtype), jnp.int32(0))

    def is_running(progress: _Progress) -> Flag:
        return (progress.activity.earliest_clock() < until) & (progress.used <= log.capacity)

    def fire(is_due: Flag | bool, progress: _Progress) -> _Progress:
        activity, log, used = progress
        index = activity.first_to_fire()
        spike = tree_where(is_due, queue_type(get(activity.search.clock, index), index), no_spike)
        # Each lane that is still running has fired once a turn, so all write to the same slot.
        slot = shared_by_lanes(used, neurons.layout.in_lanes)
        activity = tree_where(is_due, activity.fire(neurons, index), activity)
        return _Progress(activity, put(log, slot, spike), used + is_due)

    def turn(progress: _Progress) -> _Progress:
        activity, log, used = progress
        limit = until if size == 1 else jnp.minimum(until, activity.horizon())
        activity = activity.seek(neurons, SeenSpikes(incoming, log, stamps), limit)
        is_due = has_come(activity.earliest_spike(), activity.earliest_clock())
        is_due &= used <= log.capacity
        return run_masked(is_due, fire, _Progress(activity, log, used))

    latest = _latest_spikes(history, size)
    if neurons.extra is not None:
        latest = jnp.maximum(latest, neurons.extra.latest)
    activity = Activity.at(start, latest, neurons.refractory)
    done = while_any(is_running, turn, _Progress(activity, log, jnp.int32(history.capacity)))
    # The spike that overflowed went into the padding.
    return put(done.log, log.capacity, no_spike), done.used > log.capacity


def _latest_spikes(history: Queue, size: int) -> Float[Array, " neurons"]:
    latest = jnp.full(size, -jnp.inf, history.times.dtype)
    times, sources = (x[: history.capacity] for x in history)
    if size == 1 or not history.capacity:
        return jnp.maximum(latest, times[-1:].max(initial=-jnp.inf))

    def one_by_one() -> Array:
        return lax.fori_loop(
            0, len(times), lambda slot, latest: put(latest, sources[slot], times[slot]), latest
        )

    return lax.platform_dependent(cpu=one_by_one, default=lambda: latest.at[sources].max(times))

"""Locates all spikes of one layer over a stretch of time, with fixed weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._network import Layer
from .._status import Status, first_failure
from .batching import batch_max
from .events import Events, Queue, is_crowded, no_events, push
from .potential import assemble, find_landmarks
from .search import Search, begin, ready_after, restart, seek

_STEPS = 4  # search steps between two looks at the queue and the spikes found


class Activity(NamedTuple):
    """What a layer carries from one stretch of time to the next."""

    search: Search
    recent: Array  # [neurons, max_recent], oldest first

    @classmethod
    def at_rest(cls, layer: Layer, clock: Array, max_recent: int) -> "Activity":
        recent = jnp.full((layer.size, max_recent), -jnp.inf, clock.dtype)
        return cls(begin(jnp.full(layer.size, clock)), recent)

    def fire(self, layer: Layer, fired: Array) -> "Activity":
        clock = self.search.clock
        search = restart(self.search, ready_after(clock, layer.refractory), fired)
        return Activity(search, push(self.recent, clock[:, None], fired[:, None]))

    def rewind(self, layer: Layer, time: Array) -> "Activity":
        """Searches again from `time`, after which the potential has changed."""
        time = jnp.maximum(time, ready_after(self.recent[:, -1], layer.refractory))
        return self._replace(search=restart(self.search, time, time < self.search.clock))

    def shift(self, elapsed: Array) -> "Activity":
        """The same activity, counted from an origin that is `elapsed` later."""
        search = self.search._replace(clock=self.search.clock - elapsed)
        return Activity(search, self.recent - elapsed)


class Located(NamedTuple):
    times: Array  # [neurons, max_spikes]
    activity: Activity
    status: Array


def locate(
    layer: Layer,
    activity: Activity,
    incoming: Events | Queue,
    until: Array,
    max_spikes: int,
    memory: float,
) -> Located:
    """Runs up to `until`. Plain `Events` are one window for the whole stretch."""
    landmarks = find_landmarks(layer)
    rows = jnp.arange(layer.size)
    crowded = jnp.array(False)
    if isinstance(incoming, Queue):
        crowded = is_crowded(incoming.events.times, incoming.size, memory)
        until = jnp.where(crowded, -jnp.inf, until)

    Carry = tuple[Activity, Array, Array, Array]

    def advance(carry: Carry) -> Carry:
        activity, start, times, counts = carry
        if isinstance(incoming, Queue):
            start = incoming.slide(start, activity.search.clock.min(), memory)
            window, limit = incoming.window(start), jnp.minimum(until, incoming.horizon(start))
        else:
            window, limit = incoming, until
        neurons = assemble(layer, window, activity.recent, memory, landmarks)
        search = seek(neurons, activity.search, limit, _STEPS)
        fired = search.found
        place = jnp.where(fired, counts, max_spikes)
        times = times.at[rows, place].set(search.clock, mode="drop", unique_indices=True)
        activity = activity._replace(search=search).fire(layer, fired)
        counts += fired
        search = restart(activity.search, until, fired & (counts > max_spikes))
        return activity._replace(search=search), start, times, counts

    times = jnp.full((layer.size, max_spikes), jnp.inf, until.dtype)
    final, _, times, counts = lax.while_loop(
        lambda carry: batch_max(carry[0].search.clock < until),
        advance,
        (activity, jnp.int32(0), times, jnp.zeros(layer.size, jnp.int32)),
    )
    status = first_failure(
        (crowded, Status.MAX_INPUTS),
        (_forgot_an_ahp(layer, activity.recent, times, memory), Status.MAX_RECENT),
        ((counts > max_spikes).any(), Status.MAX_SPIKES),
    )
    return Located(times, final, status)


def _forgot_an_ahp(layer: Layer, earlier: Array, times: Array, memory: float) -> Array:
    """Whether a spike left `recent` while its AHP still mattered."""
    dropped = jnp.concatenate([earlier, times], 1)[:, : times.shape[1]]
    age = (times - dropped).T
    remaining = jnp.abs(layer.ahp(age))
    for peak in layer.ahp._landmarks().peaks:
        remaining = jnp.maximum(remaining, jnp.where(age < peak.age, jnp.abs(peak.height), 0))
    return ((age < memory) & (remaining > jnp.finfo(age.dtype).eps * layer.threshold)).any()


def queue_of(events: Events, max_inputs: int) -> Queue:
    return Queue.of(no_events(max_inputs, events.times.dtype), events)

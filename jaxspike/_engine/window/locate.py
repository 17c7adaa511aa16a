"""Fires the spikes of a group of neurons in order of time.

A group is one neuron, or all those that can affect each other. Each searches ahead as if nothing
more would happen. Only the earliest spike is fired, and it turns back the clocks that it can
affect. So no spike is ever undone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, put, when
from ..._xla.native import each
from ..clock import after
from ..queue import Queue
from .potential import Neuron, Seen
from .search import Search, seek

LEAD = 1.0  # ms that a neuron searches past a spike which may turn it back
RUN_AHEAD = 50.0  # ms that it searches past the slowest such neuron


class Activity(NamedTuple):
    """One entry for each neuron of a group."""

    search: Search
    ready: Array  # the end of the refractory period

    @classmethod
    def at(cls, clock: Array, ready: Array) -> "Activity":
        return cls(Search(jnp.maximum(clock, ready), jnp.zeros(ready.shape, bool)), ready)

    def seek(self, neurons: Neuron, seen: Seen, limit: Array) -> "Activity":
        def of_neuron(
            item: tuple[Array, Search], neurons: Neuron, seen: Seen, limit: Array
        ) -> Search:
            index, search = item
            is_busy = ~search.found & (search.clock < limit)
            return when(is_busy, lambda x: seek(get(neurons, index), x, seen, limit), search)

        if len(self.ready) == 1:
            search = seek(get(neurons, 0), get(self.search, 0), seen, limit)
            return self._replace(search=jax.tree.map(lambda x: x[None], search))
        indices = jnp.arange(len(self.ready), dtype=jnp.int32)
        return self._replace(search=each(of_neuron, (indices, self.search), neurons, seen, limit))

    def spikes_found(self) -> Array:
        return jnp.where(self.search.found, self.search.clock, jnp.inf)

    def horizon(self) -> Array:
        """How far it pays to search, for a neuron that this group can affect."""
        return jnp.minimum(self.spikes_found().min() + LEAD, self.search.clock.min() + RUN_AHEAD)

    def fire(self, neurons: Neuron, index: Array) -> "Activity":
        time = get(self.search.clock, index)
        ready = after(time, get(neurons.refractory, index))
        fired = put(self, index, Activity.at(ready, ready))
        for pathway in neurons.pathways[:-1]:
            if pathway.is_own:
                fired = fired.rewind(time + get(pathway.delays.T, index))
        return fired

    def rewind(self, time: Array) -> "Activity":
        """Searches again from `time`, after which the potential has changed."""
        clock = jnp.minimum(self.search.clock, jnp.maximum(time, self.ready))
        return self._replace(search=Search(clock, self.search.found & (time >= self.search.clock)))

    def shift(self, elapsed: Array) -> "Activity":
        """The same activity, counted from an origin that is `elapsed` later."""
        search = self.search._replace(clock=self.search.clock - elapsed)
        return Activity(search, self.ready - elapsed)


def locate(
    room: int, neurons: Neuron, history: Queue, incoming: Queue, start: Array, until: Array
) -> tuple[Queue, Array]:
    """The group's `history` followed by its spikes up to `until`, and whether they overflowed."""
    size, dtype = len(neurons.threshold), until.dtype
    neurons = neurons.spread(incoming, "weights", "delays", "kernel", "landmarks")
    log = history.then(history.of(jnp.full(room, jnp.inf, dtype), jnp.zeros(room, jnp.int32)))
    latest = jnp.full(size, -jnp.inf, dtype)
    if history.capacity:
        times, sources = (x[: history.capacity] for x in history)
        latest = lax.fori_loop(0, len(times), lambda i, x: put(x, sources[i], times[i]), latest)

    Carry = tuple[Activity, Queue, Array]

    def advance(carry: Carry) -> Carry:
        activity, log, count = carry
        limit = until if size == 1 else jnp.minimum(until, activity.horizon())
        activity = activity.seek(neurons, Seen(incoming, log), limit)
        found = activity.spikes_found()
        index = lax.argmin(found, 0, jnp.int32)

        def fire(carry: Carry) -> Carry:
            activity, log, count = carry
            # Each lane that is still running has fired once a turn.
            place = neurons.pathways[0].of_all_lanes(count)
            return (
                activity.fire(neurons, index),
                put(log, place, type(log)(found.min(), index)),
                count + 1,
            )

        return when(found.min() <= activity.search.clock.min(), fire, (activity, log, count))

    _, log, count = lax.while_loop(
        lambda carry: (carry[0].search.clock.min() < until) & (carry[2] <= log.capacity),
        advance,
        (
            Activity.at(start, after(latest, neurons.refractory)),
            log,
            jnp.int32(history.capacity),
        ),
    )
    return put(log, log.capacity, type(log)(jnp.array(jnp.inf), jnp.array(0))), count > log.capacity

"""Picks one neuron's next few arrivals out of the spikes that are under way."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import add_from, cut, smaller
from ..._xla.lanes import on_cpu
from ..._xla.sorting import by_time, insert
from ..queue import Queue
from .circuit import Neurons, State
from .routes import Route
from .search import Arrivals, Cursor

_KEPT = 32  # the earliest arrivals; a search that gets past them asks again
_CHUNK = 128  # spikes that an accelerator looks at together


class Listing(NamedTuple):
    """Entry 0 is the sum of all that arrives at the cursor's own time, so any tie fits."""

    times: Array  # one more than are kept, as room for an insertion
    jumps: State
    filled: Array

    @classmethod
    def empty(cls, neuron: Neurons, clock: Array) -> "Listing":
        times = jnp.where(jnp.arange(_KEPT + 1) == 0, clock, jnp.inf)
        return cls(times, neuron.at_rest(_KEPT + 1), jnp.int32(1))

    def up_to(self, end: Array) -> Arrivals:
        times, jumps = jax.tree.map(lambda x: x[:_KEPT], (self.times, self.jumps))
        return Arrivals(times, jumps, smaller(times[-1], end))

    def extend(
        self,
        route: Route,
        queue: Queue,
        places: Sequence[Array],
        index: Array,
        neuron: Neurons,
        at: Cursor,
        end: Array,
    ) -> "Listing":
        """Adds what the spikes between two `places` do to the neuron `index` before `end`."""
        first, last = places
        size = 1 if on_cpu() else _CHUNK

        def look_up(place: Array) -> tuple[Queue, Array, Array]:
            spikes = Queue(*(cut(x, place, size) for x in queue))
            times = route.landings_at(index, spikes)
            return spikes, times, at.awaits(times) & (times < end)

        def next_useful(place: Array) -> Array:
            """Most spikes land in other slabs, and a CPU passes over those in a tight loop."""
            if size > 1:
                return place
            return lax.while_loop(lambda x: (x < last) & ~look_up(x)[2][0], lambda x: x + 1, place)

        def add_spikes(carry: tuple[Array, Listing]) -> tuple[Array, Listing]:
            place, listing = carry
            spikes, times, counts = look_up(place)
            counts &= place + jnp.arange(size) < last
            jumps = route.jumps_at(index, neuron, spikes.sources)
            return next_useful(place + size), listing._with(times, jumps, counts)

        return lax.while_loop(lambda x: x[0] < last, add_spikes, (next_useful(first), self))[1]

    def _with(self, times: Array, jumps: State, counts: Array) -> "Listing":
        is_tie = counts & (times == self.times[0])
        ties = jax.tree.map(lambda x: jnp.where(is_tie, x, 0).sum(keepdims=True), jumps)
        old = self.times, jax.tree.map(lambda x, y: add_from(x, jnp.int32(0), y), self.jumps, ties)
        new = jnp.where(counts & ~is_tie, times, jnp.inf), jumps
        if len(times) > 1:
            merged = by_time(jax.tree.map(jnp.append, old, new))
            return Listing(*jax.tree.map(lambda x: x[: _KEPT + 1], merged), self.filled)
        count = jnp.minimum(self.filled + ~is_tie[0], _KEPT)
        return Listing(*insert(old, self.filled, new), count)

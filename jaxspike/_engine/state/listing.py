"""Picks one neuron's next few arrivals out of the spikes that are under way."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import add_from, cut, smaller
from ..._xla.batches import repeat
from ..._xla.lanes import width
from ..._xla.sorting import by_time, insert
from ..queue import Queue
from .circuit import Neurons, State
from .search import Arrivals

_KEPT = 32  # the earliest arrivals; a search that gets past them asks again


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
        return Arrivals(times, jumps, smaller(times[-1], end), jnp.int32(0))

    def extend(
        self,
        spikes: Queue,
        first: Array,
        last: Array,
        may_land: Callable[[Queue], Array],
        landings: Callable[[Queue], Array],
        jumps: Callable[[Queue], State],
    ) -> "Listing":
        """Adds the spikes between two places, unless their `landings` are `inf`.

        `may_land` is a quicker test, which may pass too many.
        """
        size = width(128)

        def at(place: Array) -> Queue:
            return Queue(*(cut(x, place, size) for x in spikes))

        def next_useful(place: Array) -> Array:
            """Most spikes land in other slabs, and a CPU passes over those in a tight loop."""
            if size > 1:
                return place
            return lax.while_loop(
                lambda x: (x < last) & ~may_land(at(x))[0], lambda x: x + 1, place
            )

        def add_spikes(carry: tuple[Array, Listing]) -> tuple[Array, Listing]:
            place, listing = next_useful(carry[0]), carry[1]
            times = jnp.where(place + jnp.arange(size) < last, landings(at(place)), jnp.inf)
            return place + size, listing._with(times, jumps(at(place)))

        return repeat(lambda x: x[0] < last, add_spikes, (first, self))[1]

    def _with(self, times: Array, jumps: State) -> "Listing":
        is_tie = times == self.times[0]
        ties = jax.tree.map(lambda x: jnp.where(is_tie, x, 0).sum(keepdims=True), jumps)
        old = self.times, jax.tree.map(lambda x, y: add_from(x, jnp.int32(0), y), self.jumps, ties)
        new = jnp.where(is_tie, jnp.inf, times), jumps
        if len(times) > 1:
            merged = by_time(jax.tree.map(jnp.append, old, new))
            times, jumps = jax.tree.map(lambda x: x[: _KEPT + 1], merged)
            return Listing(times, jumps, self.filled)
        times, jumps = insert(old, self.filled, new)
        return Listing(times, jumps, jnp.minimum(self.filled + (new[0][0] < jnp.inf), _KEPT))

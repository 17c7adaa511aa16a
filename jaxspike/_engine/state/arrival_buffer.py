"""Picks one neuron's next few arrivals out of the spikes that are under way, and sorts them.

`any_delay` needs this for each neuron that it searches, because with a delay on each synapse every
neuron has its own order of arrivals. An expiry counts as an arrival here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Index, Time
from ..._xla.arrays import add_to_slice, fast_min, read_slice
from ..._xla.lanes import gather_entries, lane_count
from ..._xla.sorting import by_time, insert
from ..clock import resolution
from ..queue import Queue
from .circuit import Circuit, Neurons, State
from .loops import while_index
from .routes import Route, Synapse
from .search import Arrivals, Cursor
from .shapes import LaneMask, PerLane

_CAPACITY = 32  # the earliest arrivals are kept; a search that gets past them asks again


class Receiver(NamedTuple):
    """One neuron, which awaits arrivals from its cursor until the end of the slab."""

    circuit: Circuit
    delays_per_target: Float[Array, "neurons sources"]
    target: Index
    neuron: Neurons  # the constants of that neuron alone
    cursor: Cursor
    end: Time

    def landings(self, route: Route, spikes: Queue) -> PerLane:
        """The times at which spikes land on the neuron, and `inf` for those it does not await."""
        times = route.landing(spikes.times, self._lags(route, spikes))
        return jnp.where(self.cursor.awaits(times) & (times < self.end), times, jnp.inf)

    def may_await(self, route: Route, spikes: Queue) -> LaneMask:
        """A quicker test than `landings`, which may pass too many spikes but never too few."""
        times, clock = spikes.times + self._lags(route, spikes), self.cursor.clock
        return (times < self.end) & (times >= clock - 2 * resolution(clock))

    def jumps(self, route: Route, spikes: Queue) -> State:
        """What spikes add to the neuron's state as they land."""
        synapse = Synapse.between(self.circuit, spikes.sources, self.target)
        ages, is_expiry = jnp.zeros_like(spikes.times), route.expires_in(self.circuit)
        return synapse.change(self.circuit, self.neuron, ages, is_expiry=is_expiry)

    def _lags(self, route: Route, spikes: Queue) -> PerLane:
        delays = gather_entries(self.delays_per_target, self.target, spikes.sources)
        return jnp.where(route.expires_in(self.circuit), route.shortest, delays)


class ArrivalBuffer(NamedTuple):
    """The earliest arrivals that a receiver awaits, in order of time.

    Slot 0 holds the sum of all that arrive at the cursor's own time. So any number of ties fit,
    and a search always gets past them.
    """

    times: Float[Array, " slots"]  # one slot more than the capacity, for an insertion to push into
    jumps: State
    filled: Index  # the number of slots in use; only a CPU keeps count

    @classmethod
    def empty(cls, receiver: Receiver) -> "ArrivalBuffer":
        times = jnp.where(jnp.arange(_CAPACITY + 1) == 0, receiver.cursor.clock, jnp.inf)
        return cls(times, receiver.neuron.at_rest(_CAPACITY + 1), filled=jnp.int32(1))

    def up_to(self, end: Time) -> Arrivals:
        """The arrivals for a search. If the buffer is full, their limit comes before `end`."""
        times, jumps = jax.tree.map(lambda x: x[:_CAPACITY], (self.times, self.jumps))
        return Arrivals(times, jumps, limit=fast_min(times[-1], end), first=jnp.int32(0))

    def extend(
        self, receiver: Receiver, route: Route, spikes: Queue, first: Index, stop: Index
    ) -> "ArrivalBuffer":
        """Adds those of `spikes[first:stop]` that the receiver awaits by this route."""
        lanes = lane_count(128)

        def spikes_at(index: Index) -> Queue:
            return Queue(*(read_slice(x, index, lanes) for x in spikes))

        def skip_others(index: Index) -> Index:
            """Most spikes land in other slabs, and a CPU passes over those in a tight loop."""
            if lanes > 1:
                return index
            return lax.while_loop(
                lambda index: (index < stop) & ~receiver.may_await(route, spikes_at(index))[0],
                lambda index: index + 1,
                index,
            )

        def add_some(index: Index, buffer: ArrivalBuffer) -> tuple[Index, ArrivalBuffer]:
            index = skip_others(index)
            is_real = index + jnp.arange(lanes) < stop
            times = jnp.where(is_real, receiver.landings(route, spikes_at(index)), jnp.inf)
            return index + lanes, buffer._inserted(times, receiver.jumps(route, spikes_at(index)))

        _, extended = while_index(lambda index: index < stop, add_some, first, self)
        return extended

    def _inserted(self, times: PerLane, jumps: State) -> "ArrivalBuffer":
        """Sorts some arrivals in. Those with a time of `inf` fall off the end."""
        is_tie = times == self.times[0]
        ties = jax.tree.map(lambda x: jnp.where(is_tie, x, 0).sum(keepdims=True), jumps)
        with_ties = jax.tree.map(
            lambda held, tie: add_to_slice(held, jnp.int32(0), tie), self.jumps, ties
        )
        later = jnp.where(is_tie, jnp.inf, times)
        old, new = (self.times, with_ties), (later, jumps)
        if len(times) > 1:
            merged = by_time(jax.tree.map(jnp.append, old, new))
            times, jumps = jax.tree.map(lambda x: x[: _CAPACITY + 1], merged)
            return ArrivalBuffer(times, jumps, self.filled)
        times, jumps = insert(old, self.filled, new)
        filled = jnp.minimum(self.filled + (later[0] < jnp.inf), _CAPACITY)
        return ArrivalBuffer(times, jumps, filled)

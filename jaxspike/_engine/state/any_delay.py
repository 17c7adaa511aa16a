"""The general delivery: a delay on each synapse, and responses that `memory` cuts off.

Each neuron then has its own order of arrivals. So slabs lie on a fixed grid, and a *ring* buffer
holds the shares of the next few. Once a spike begins to land, it is *sent*: for each target, its
exact share is added to the slab in which it lands there. Only a neuron that might fire looks its
single arrivals up again, in `arrival_buffer`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import fast_max, fast_min, get, put, read_slice, write_slice
from ..._xla.batches import while_any
from ..._xla.lanes import add_rows_from_columns, gather, lane_count
from ..clock import after
from ..queue import Queue
from .arrival_buffer import ArrivalBuffer, Receiver
from .circuit import Circuit
from .delivery import Boundary, Shares, extend_if_quiet, usual_length
from .loops import while_index
from .routes import Route, RouteIndices, Routes, Synapse
from .search import Arrivals, Cursor
from .shapes import Indices, Mask, PerNeuron, Values
from .traces import Trace

_RING_SLABS = 64
_USUAL_ARRIVALS = 16  # at a neuron, in one slab
_SHORTEST_SLAB = 0.1  # ms; feedback that is faster lands within its own slab

# A row for each slab and neuron, with the leaves of its `Shares` side by side.
_Rows = Float[Array, "rows leaves"]


class Ring(NamedTuple):
    """What is pending: the shares of the coming slabs, and which spikes they hold."""

    rows: _Rows
    delivered: Index  # the first row of the slab that was delivered last, and is yet to be cleared
    oldest: RouteIndices  # the first spike that may land in this slab or later
    unsent: RouteIndices  # the first spike that is not in the ring yet


class AnyDelay(NamedTuple):
    """A `Delivery`; see there for what each method does."""

    circuit: Circuit
    delays_per_target: Float[Array, "neurons sources"]  # so that one neuron reads one row
    routes: Routes
    length: Time  # the step of the grid
    start: Time  # of the run
    until: Time
    needs_log: Flag | None
    lands_within_slab: Flag | None

    @classmethod
    def for_run(
        cls, circuit: Circuit, forgets: Flag, incoming: Queue, start: Time, until: Time
    ) -> "AnyDelay":
        routes = Routes.for_circuit(circuit, forgets)
        shortest_return = jnp.where(routes.table.is_own, routes.table.shortest, jnp.inf).min()
        length = _slab_length(circuit, incoming, start, shortest_return)
        has_own_routes = circuit.is_recurrent or circuit.memory < math.inf
        return cls(
            circuit=circuit,
            delays_per_target=circuit.delays.T,
            routes=routes,
            length=length,
            start=start,
            until=until,
            needs_log=forgets | circuit.is_recurrent if has_own_routes else None,
            lands_within_slab=shortest_return < length if has_own_routes else None,
        )

    def begin(self, incoming: Queue, log: Queue, start: Time) -> Ring:
        leaves = 2 * len(self.circuit.neurons.leaks) + 1
        rows = jnp.zeros((_RING_SLABS * self.circuit.size, leaves), start.dtype)
        first = self.routes.first_under_way(incoming, log, start)
        return Ring(rows, delivered=jnp.int32(0), oldest=first, unsent=first)

    def next_slab(
        self, pending: Ring, spikes: Queue, now: Boundary, until: Time
    ) -> tuple[Ring, Time]:
        """The slab ends at the next point of the grid, or at a later one if nothing happens."""

        def look_ahead(
            row: Index, route: Route, carry: tuple[RouteIndices, Time]
        ) -> tuple[RouteIndices, Time]:
            oldest, next_arrival = carry
            index = _skip_landed(route, spikes, get(oldest, row), now.time, until)
            soonest = route.landing(get(spikes.times, index), route.shortest)
            return put(oldest, row, index), fast_min(soonest, next_arrival)

        oldest, next_arrival = self.routes.fold(look_ahead, (pending.oldest, until))
        end = self._slab_start(now.time) + self.length
        end = self._slab_start(extend_if_quiet(self.circuit.neurons, now, end, next_arrival))
        # Late in a run the grid can be finer than the clock, which must move on nonetheless.
        end = fast_min(fast_max(end, after(now.time, jnp.zeros_like(end))), until)
        return pending._replace(oldest=oldest), end

    def deliver(
        self, pending: Ring, spikes: Queue, start: Time, end: Time, is_new: Flag | bool
    ) -> tuple[Ring, Shares]:
        """Clears the rows that were read last, sends what is due, and reads this slab's rows."""
        size = self.circuit.size
        rows = write_slice(pending.rows, pending.delivered, jnp.zeros_like(pending.rows[:size]))
        send_due = partial(self._send_due, spikes, end)
        unsent, rows = self.routes.fold(send_due, (pending.unsent, rows))
        first_row = self._ring_slot(start) * size
        *leaves, bulge = read_slice(rows, first_row, size).T
        state = tuple(Trace(*pair) for pair in zip(leaves[::2], leaves[1::2]))
        return Ring(rows, first_row, pending.oldest, unsent), Shares(state, bulge)

    def head_start(self, pending: Ring, cursor: Cursor, due: PerNeuron, end: Time) -> Cursor:
        """There is none, because the neurons share no arrivals."""
        return cursor

    def arrivals(
        self, pending: Ring, spikes: Queue, end: Time, target: Index, cursor: Cursor
    ) -> Arrivals:
        neuron = gather(self.circuit.neurons, target)
        receiver = Receiver(self.circuit, self.delays_per_target, target, neuron, cursor, end)

        def add_route(row: Index, route: Route, buffer: ArrivalBuffer) -> ArrivalBuffer:
            oldest, unsent = get((pending.oldest, pending.unsent), row)
            return buffer.extend(receiver, route, spikes, first=oldest, stop=unsent)

        return self.routes.fold(add_route, ArrivalBuffer.empty(receiver)).up_to(end)

    def _slab_start(self, time: Values) -> Values:
        """The last point of the grid at or before `time`."""
        return jnp.floor(time * (1 / self.length)) * self.length

    def _ring_slot(self, time: Values) -> Indices:
        """Which of the ring's slabs holds `time`."""
        slab = jnp.floor(time * (1 / self.length))
        return (slab - _RING_SLABS * jnp.floor(slab * (1 / _RING_SLABS))).astype(jnp.int32)

    def _send_due(
        self, spikes: Queue, end: Time, row: Index, route: Route, carry: tuple[RouteIndices, _Rows]
    ) -> tuple[RouteIndices, _Rows]:
        """Sends the spikes of one route that begin to land before `end`."""
        unsent, rows = carry

        def is_due(emitted: Values) -> Mask:
            return route.landing(emitted, route.shortest) < end

        def send_some(index: Index, rows: _Rows) -> tuple[Index, _Rows]:
            some = Queue(*(read_slice(x, index, lane_count(32)) for x in spikes))
            rows = self._add_shares(rows, route, some, is_sent=is_due(some.times))
            return index + is_due(some.times).sum(dtype=jnp.int32), rows

        index, rows = while_index(
            lambda index: is_due(get(spikes.times, index)), send_some, get(unsent, row), rows
        )
        return put(unsent, row, index), rows

    def _add_shares(self, rows: _Rows, route: Route, spikes: Queue, is_sent: Mask) -> _Rows:
        """Adds the share of each spike at each neuron to the slab in which it lands there."""
        circuit, is_expiry = self.circuit, route.expires_in(self.circuit)
        synapse = Synapse.to_all(circuit, spikes.sources)
        lags = jnp.where(is_expiry, route.shortest, synapse.delays)
        times = route.landing(spikes.times[:, None], lags)
        is_real = is_sent[:, None] & (times >= self.start) & (times < self.until)
        times = jnp.where(is_real, times, self.start)
        ages = fast_min(self._slab_start(times) + self.length, self.until) - times
        state = synapse.change(circuit, circuit.neurons, ages, is_expiry=is_expiry)
        shares = Shares(state, self._bulge(synapse, ages, is_expiry))
        columns = [jnp.where(is_real, x, 0).ravel() for x in jax.tree.leaves(shares)]
        indices = (self._ring_slot(times) * circuit.size + synapse.targets).ravel()
        return add_rows_from_columns(rows, indices, columns)

    def _bulge(self, synapse: Synapse, ages: Values, is_expiry: Flag | bool) -> Values:
        """The most that landings `ages` before a slab's end lift the potential above its chord."""
        circuit, bulge = self.circuit, jnp.zeros_like(ages)
        for trace in set(circuit.fed_traces):
            unit = circuit.neurons.leaks[trace].arrival_bulge(ages, self.length)
            bulge += unit.scaled(circuit.feeding(trace, synapse.sources, synapse.weights))
        if is_expiry is False:
            return bulge
        # At an expiry the voltage jumps, so only the size of what is taken back bounds it.
        is_reset = synapse.sources == circuit.channels + synapse.targets
        reset = jnp.where(is_reset, circuit.neurons.total_drop_after(circuit.memory), 0)
        return jnp.where(is_expiry, jnp.abs(synapse.weights) * circuit.tail() + reset, bulge)


def _skip_landed(route: Route, spikes: Queue, index: Index, now: Time, until: Time) -> Index:
    """Moves `index` past the spikes that have landed everywhere. At `until` it stays."""

    def has_landed(emitted: Values) -> Mask:
        return (route.landing(emitted, route.longest) < now) & (now < until)

    def skip_some(index: Index) -> Index:
        emitted = read_slice(spikes.times, index, lane_count(128))
        return index + has_landed(emitted).sum(dtype=jnp.int32)

    return while_any(lambda index: has_landed(get(spikes.times, index)), skip_some, index)


def _slab_length(circuit: Circuit, incoming: Queue, start: Time, shortest_return: Time) -> Time:
    """The step of the grid. It is a power of two, so that the grid's points are exact.

    A slab should hold few arrivals, and end before a spike fired in it can return. But it must be
    long enough for the ring to span a projection's delays, from the shortest to the longest.
    """
    is_input = (incoming.times >= start) & (incoming.times < jnp.inf)
    duration = jnp.where(is_input, incoming.times, start).max() - start
    count = is_input.sum(dtype=duration.dtype)
    for_inputs = jnp.where(count > _USUAL_ARRIVALS, _USUAL_ARRIVALS * duration / count, jnp.inf)
    wanted = jnp.stack([for_inputs, shortest_return, usual_length(circuit)]).min()
    delay_range = (circuit.longest - circuit.shortest).max()
    needed = fast_max(delay_range / (_RING_SLABS - 4), _SHORTEST_SLAB)
    octave = jnp.maximum(jnp.floor(jnp.log2(wanted)), jnp.ceil(jnp.log2(needed)))
    return jnp.ldexp(jnp.ones_like(start), octave.astype(jnp.int32))

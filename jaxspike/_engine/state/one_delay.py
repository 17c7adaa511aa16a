"""The delivery for projections that have one delay each, so that all neurons share their arrivals.

A slab holds the next few arrivals. It is no longer than the feedback's delay, so it ends before a
spike that is fired in it can come back. An arrival has the same age at every neuron, so its share
is worked out once for a unit weight, and then scales a row of the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import fast_max, fast_min, get, put, read_slice, tree_where
from ..._xla.cpu import on_cpu
from ..._xla.lanes import gather, gather_entries, skip_unless, vector_sum
from ..._xla.sorting import by_time
from ..clock import after
from ..queue import Queue
from .circuit import Circuit, State
from .delivery import Boundary, Shares, extend_if_quiet, usual_length
from .loops import while_index
from .search import Arrivals, Cursor, Point, close_in
from .shapes import Indices, PerNeuron, Values
from .traces import ArrivalBulge, Trace, add

SHORTEST_FEEDBACK = 0.05  # ms; a shorter delay would make too many slabs
_SEARCH_COST = 16  # of one neuron alone, over that of crossing a gap in a vector lane
_ARRIVALS_PER_PASS = 4  # that a CPU adds in one pass over the neurons
_CPU_CAPACITY = 4 * _ARRIVALS_PER_PASS  # the most arrivals in a slab
_ACCELERATOR_CAPACITY = 31


class SlabQueue(NamedTuple):
    """What is pending: the arrivals of this slab, and where those of the next begin."""

    heads: tuple[Index, ...]  # for each projection, the first spike that arrives in a later slab
    arrivals: Queue  # in order, and padded with the slab's end, of which there is at least one
    filled: Index  # the number of real arrivals


class _UnitShare(NamedTuple):
    """What arrivals of unit weight add to one trace in a slab."""

    trace: Trace
    bulge: ArrivalBulge


class OneDelay(NamedTuple):
    """A `Delivery`; see there for what each method does."""

    circuit: Circuit
    length: Time  # of a slab, at most, unless nothing happens in it

    @classmethod
    def for_circuit(cls, circuit: Circuit) -> "OneDelay":
        feedback_delays = circuit.shortest[1:]
        return cls(circuit, jnp.append(feedback_delays, usual_length(circuit)).min())

    @property
    def needs_log(self) -> Flag | None:
        return jnp.array(True) if self.circuit.is_recurrent else None

    @property
    def lands_within_slab(self) -> None:
        return None

    def begin(self, incoming: Queue, log: Queue, start: Time) -> SlabQueue:
        delays = self.circuit.shortest
        heads = [incoming.count_before(start, delays[0])]
        capacity = _CPU_CAPACITY if on_cpu() else _ACCELERATOR_CAPACITY
        if self.circuit.is_recurrent:
            heads.append(len(incoming.times) + log.count_before(start, delays[1]))
        else:  # no slab can hold more than all the inputs, rounded up to whole passes
            capacity = min(capacity, incoming.capacity + -incoming.capacity % _ARRIVALS_PER_PASS)
        arrivals = Queue(jnp.full(capacity + 1, start), jnp.zeros(capacity + 1, jnp.int32))
        return SlabQueue(tuple(heads), arrivals, filled=jnp.int32(0))

    def next_slab(
        self, pending: SlabQueue, spikes: Queue, now: Boundary, until: Time
    ) -> tuple[SlabQueue, Time]:
        """The slab ends at the first arrival that it cannot hold, if that comes soon enough."""
        circuit, size = self.circuit, len(pending.arrivals.times)
        upcoming = [
            Queue(
                read_slice(spikes.times, head, size) + delay, read_slice(spikes.sources, head, size)
            )
            for head, delay in zip(pending.heads, circuit.shortest)
        ]
        times, sources = _earlier_half(*upcoming) if circuit.is_recurrent else upcoming[0]
        end = fast_min(times[-1], fast_min(after(now.time, self.length), until))
        end = extend_if_quiet(circuit.neurons, now, end, next_arrival=fast_min(times[0], until))

        is_taken = (times <= end) & (jnp.arange(size) < size - 1)
        taken = is_taken.sum(dtype=jnp.int32)
        own = (is_taken & (sources >= circuit.channels)).sum(dtype=jnp.int32)
        counts = (taken - own, own) if circuit.is_recurrent else (taken,)
        heads = tuple(head + count for head, count in zip(pending.heads, counts))
        opened = SlabQueue(heads, Queue(jnp.where(is_taken, times, end), sources), filled=taken)
        # On an accelerator, this is also called in turns that stay in their slab.
        return opened if on_cpu() else tree_where(now.time < until, opened, pending), end

    def deliver(
        self, pending: SlabQueue, spikes: Queue, start: Time, end: Time, is_new: Flag | bool
    ) -> tuple[SlabQueue, Shares]:
        circuit = self.circuit
        times, sources = (x[:-1] for x in pending.arrivals)
        ages = (end - times)[:, None]
        is_real = is_new & (jnp.arange(len(times)) < pending.filled)
        units = []
        for trace, leak in enumerate(circuit.neurons.leaks):
            decay, is_fed = leak.decay(ages), circuit.feeding(trace, sources, is_real * 1)
            bulge = leak.arrival_bulge(ages, end - start)
            units.append(_masked(_UnitShare(Trace(decay.current, decay.transfer), bulge), is_fed))
        if on_cpu():
            return pending, self._sum_in_passes(sources, units, pending.filled)
        shares = _scaled(gather(circuit.weights, sources), units)
        return pending, jax.tree.map(lambda x: x.sum(0), shares)

    def head_start(self, pending: SlabQueue, cursor: Cursor, due: PerNeuron, end: Time) -> Cursor:
        """If many neurons may fire, all cross the gaps between arrivals, as far as they get."""
        circuit, (times, sources) = self.circuit, pending.arrivals

        def cross_gap(index: Index, carry: tuple[Time, Point]) -> tuple[Time, Point]:
            gap_start, point = carry
            time, source = get(times, index), get(sources, index)
            # A neuron that did not get through an earlier gap stays where it is.
            goal = jnp.where(point.clock < gap_start, point.clock, time)
            clock, state = close_in(circuit.neurons, point, goal, due)
            weights = jnp.where((clock == time) & (time < end), get(circuit.weights, source), 0)
            return time, Point(clock, add(state, self._jumps(source, weights)))

        def cross_gaps(cursor: Cursor) -> Cursor:
            start = cursor.clock[0], Point(cursor.clock, cursor.state)
            _, (clock, state) = lax.fori_loop(jnp.int32(0), gaps, cross_gap, start)
            return Cursor(clock, state, has_ties=jnp.ones_like(cursor.has_ties))

        candidates, gaps = vector_sum((due < end).astype(jnp.int32)), pending.filled + 1
        return skip_unless(candidates * _SEARCH_COST > gaps * circuit.size, cross_gaps, cursor)

    def arrivals(
        self, pending: SlabQueue, spikes: Queue, end: Time, target: Index, cursor: Cursor
    ) -> Arrivals:
        times, sources = pending.arrivals
        weights = jnp.where(
            cursor.awaits(times), gather_entries(self.circuit.weights, sources, target), 0
        )
        first = (~cursor.awaits(times)).sum(dtype=jnp.int32)
        return Arrivals(fast_max(times, cursor.clock), self._jumps(sources, weights), end, first)

    def _jumps(self, sources: Indices, weights: Values) -> State:
        """What arrivals do at once: each adds its weight to the current of the trace it feeds."""
        return tuple(
            Trace(self.circuit.feeding(trace, sources, weights), jnp.zeros_like(weights))
            for trace in range(len(self.circuit.neurons.leaks))
        )

    def _sum_in_passes(
        self, sources: Int[Array, " arrivals"], units: list[_UnitShare], count: Index
    ) -> Shares:
        """The total share of the first `count` arrivals, on a CPU."""

        def add_some(first: Index, total: Shares) -> tuple[Index, Shares]:
            for offset in range(_ARRIVALS_PER_PASS):
                index = first + offset
                weights = get(self.circuit.weights, get(sources, index))
                total = add(total, _scaled(weights, get(units, index)))
            return first + _ARRIVALS_PER_PASS, total

        rest = self.circuit.neurons.at_rest(self.circuit.size)
        nothing = Shares(rest, bulge=rest[0].voltage)
        _, total = while_index(lambda first: first < count, add_some, jnp.int32(0), nothing)
        return total


def _masked(unit: _UnitShare, is_fed: Int[Array, " arrivals"]) -> _UnitShare:
    """Zeroes the rows of the arrivals that are not real, or that feed another trace."""
    return jax.tree.map(lambda x: jnp.where(is_fed[:, None] > 0, x, 0), unit)


def _scaled(weights: Float[Array, "*arrivals neurons"], units: list[_UnitShare]) -> Shares:
    """The shares of arrivals with these `weights`, given their unit shares in each trace."""
    state = tuple(Trace(weights * x.trace.current, weights * x.trace.voltage) for x in units)
    bulge = jax.tree.map(lambda *per_trace: sum(per_trace), *(x.bulge for x in units))
    return Shares(state, bulge.scaled(weights))


def _earlier_half(first: Queue, second: Queue) -> Queue:
    """Merges two queues of one size by time, and keeps that many entries."""
    size = len(first.times)
    if not on_cpu():
        return jax.tree.map(lambda x: x[:size], by_time(jax.tree.map(jnp.append, first, second)))

    def take_one(index: Index, carry: tuple[Index, Queue]) -> tuple[Index, Queue]:
        from_first, merged = carry
        first_head, second_head = get(first, from_first), get(second, index - from_first)
        is_first = first_head.times <= second_head.times
        from_first += is_first
        return from_first, put(merged, index, tree_where(is_first, first_head, second_head))

    start = jnp.int32(0), jax.tree.map(jnp.zeros_like, first)
    _, merged = lax.fori_loop(jnp.int32(0), jnp.int32(size), take_one, start)
    return merged

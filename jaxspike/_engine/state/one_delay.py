"""The post for projections that have one delay each, so that all neurons share their arrivals.

A slab holds the next few of them, and ends before a spike that is fired in it can come back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import cut, get, larger, put, smaller, where
from ..._xla.lanes import gather, on_cpu
from ..._xla.sorting import by_time
from ..clock import after
from ..queue import Queue
from .circuit import Circuit, Projection
from .search import Arrivals, Cursor
from .slab import Moment, Shares, across_lull, usual_length
from .traces import Trace

SHORTEST_FEEDBACK = 0.05  # ms; a shorter delay would make too many slabs


class Pending(NamedTuple):
    places: tuple[Array, ...]  # in each projection's queue, the first spike that has not arrived
    times: Array  # of this slab's arrivals, padded with its end
    rows: Array  # their places in the weights


class OneDelay(NamedTuple):
    """A `slab.Post`."""

    circuit: Circuit
    weights: Array  # of all projections, one above the other
    length: Array
    incoming: Queue
    start: Array

    @classmethod
    def of(cls, circuit: Circuit, incoming: Queue, start: Array) -> "OneDelay":
        weights = jnp.concatenate([x.weights for x in circuit.projections])
        length = usual_length(circuit)
        if circuit.feedback is not None:
            length = jnp.minimum(length, circuit.feedback.shortest)
        return cls(circuit, weights, length, incoming, start)

    @property
    def needs_log(self) -> Array | None:
        return None if self.circuit.feedback is None else jnp.array(True)

    @property
    def lands_within_slab(self) -> None:
        return None

    @property
    def _capacity(self) -> int:
        """The arrivals of a slab."""
        most = 16 if on_cpu() else 31
        return min(most, self.incoming.capacity) if self.circuit.feedback is None else most

    def begin(self, log: Queue) -> Pending:
        places = tuple(queue.count_before(self.start, x.shortest) for x, queue in self._queues(log))
        times = jnp.full(self._capacity + 1, self.start)
        return Pending(places, times, jnp.zeros(len(times), jnp.int32))

    def open(
        self, pending: Pending, log: Queue, now: Moment, until: Array
    ) -> tuple[Pending, Array, Shares]:
        times, rows = self._upcoming(pending.places, log)
        end = smaller(smaller(after(now.time, self.length), until), times[-1])
        end = across_lull(self.circuit.neurons, now, end, smaller(times[0], until))
        is_taken = (times <= end) & (jnp.arange(len(times)) < self._capacity)
        taken = [is_taken & self._is_from(x, rows) for x in self.circuit.projections]
        counts = [x.sum(dtype=jnp.int32) for x in taken]
        places = tuple(place + count for place, count in zip(pending.places, counts))
        opened = Pending(places, jnp.where(is_taken, times, end), rows)
        shares = self._shares(opened, is_taken, sum(counts), now.time, end)
        return where(now.time < until, opened, pending), end, shares

    def catch_up(self, pending: Pending, log: Queue, start: Array, end: Array) -> tuple:
        raise NotImplementedError

    def arrivals(
        self, pending: Pending, log: Queue, end: Array, index: Array, at: Cursor
    ) -> Arrivals:
        weights = gather(self.weights.ravel(), pending.rows * self.circuit.size + index)
        weights = jnp.where(at.awaits(pending.times), weights, 0)
        jumps = tuple(
            Trace(jnp.where(self._feeds(trace, pending.rows), weights, 0), jnp.zeros_like(weights))
            for trace in range(len(at.state))
        )
        return Arrivals(larger(pending.times, at.clock), jumps, end)

    def _queues(self, log: Queue) -> list[tuple[Projection, Queue]]:
        return list(zip(self.circuit.projections, (self.incoming, log)))

    def _is_from(self, projection: Projection, rows: Array) -> Array:
        return (rows < len(self.circuit.inward.weights)) == (projection is self.circuit.inward)

    def _feeds(self, trace: int, rows: Array) -> Array | bool:
        feeding = [x for x in self.circuit.projections if x.trace == trace]
        if len(feeding) in (0, len(self.circuit.projections)):
            return bool(feeding)
        return self._is_from(feeding[0], rows)

    def _upcoming(self, places: tuple[Array, ...], log: Queue) -> Queue:
        """The times and rows of the next arrivals, one more than a slab holds."""
        size, heads = self._capacity + 1, []
        first_rows = 0, len(self.circuit.inward.weights)
        for (x, queue), place, first_row in zip(self._queues(log), places, first_rows):
            times, sources = (cut(y, place, size) for y in queue)
            heads.append(Queue(times + x.shortest, sources + first_row))
        if len(heads) == 1:
            return heads[0]
        if not on_cpu():
            return jax.tree.map(lambda x: x[:size], by_time(jax.tree.map(jnp.append, *heads)))

        def merge_one(index: Array, state: tuple[Array, Queue]) -> tuple[Array, Queue]:
            from_first, merged = state
            first, second = get(heads[0], from_first), get(heads[1], index - from_first)
            is_first = first.times <= second.times
            earlier = jax.tree.map(lambda x, y: jnp.where(is_first, x, y), first, second)
            return from_first + is_first, put(merged, index, earlier)

        blank = jax.tree.map(jnp.zeros_like, heads[0])
        return lax.fori_loop(jnp.int32(0), jnp.int32(size), merge_one, (jnp.int32(0), blank))[1]

    def _shares(
        self, pending: Pending, is_taken: Array, count: Array, start: Array, end: Array
    ) -> Shares:
        neurons, ages = self.circuit.neurons, (end - pending.times)[:-1, None]
        factors = {}
        for trace in {x.trace for x in self.circuit.projections}:
            leak, counts = neurons.leaks[trace], is_taken & self._feeds(trace, pending.rows)
            decay = leak.decay(ages)
            parts = decay.current, decay.transfer, *leak.arrival_bulges(ages, end - start)
            factors[trace] = [jnp.where(counts[:-1, None], x, 0) for x in parts]

        def add_rows(first: Array | int, size: int, shares: Shares) -> Shares:
            rows = cut(pending.rows, first, size)
            state, bulge = list(shares.state), shares.bulge
            for index in range(size):
                weights = get(self.weights, rows[index])
                for trace, parts in factors.items():
                    current, voltage, rounded, kinked = (get(x, first + index) for x in parts)
                    old = state[trace]
                    state[trace] = Trace(
                        old.current + weights * current, old.voltage + weights * voltage
                    )
                    bulge += larger(weights * rounded, weights * -kinked)
            return Shares(tuple(state), bulge)

        rest = neurons.at_rest(self.circuit.size)
        shares = Shares(rest, rest[0].voltage)
        if on_cpu():
            size = 4 if self._capacity % 4 == 0 else 1
            return lax.fori_loop(
                jnp.int32(0),
                (count + size - 1) // size,
                lambda i, x: add_rows(i * size, size, x),
                shares,
            )
        weights = gather(self.weights, pending.rows[:-1])
        state, bulge = list(shares.state), shares.bulge
        for trace, (current, voltage, rounded, kinked) in factors.items():
            state[trace] = Trace((weights * current).sum(0), (weights * voltage).sum(0))
            bulge += larger(weights * rounded, weights * -kinked).sum(0)
        return Shares(tuple(state), bulge)

"""The post for projections that have one delay each, so that all neurons share their arrivals.

A slab holds the next few of them, and ends before a spike that is fired in it can come back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import cut, get, larger, put, smaller, where
from ..._xla.cpu import on_cpu
from ..._xla.lanes import entries, gather, if_needed, total
from ..._xla.sorting import by_time
from ..clock import after
from ..queue import Queue
from .circuit import Circuit, State
from .search import Arrivals, Cursor, close_in
from .slab import Moment, Shares, across_lull, usual_length
from .traces import Trace, add

SHORTEST_FEEDBACK = 0.05  # ms; a shorter delay would make too many slabs
_SEARCH_COST = 16  # of one neuron alone, over that of crossing a gap in a vector lane
_TOGETHER = 4  # arrivals that a CPU adds in one pass over the neurons


class Pending(NamedTuple):
    places: tuple[Array, ...]  # for each projection, the first spike that has not arrived
    arrivals: Queue  # of this slab, padded with its end
    taken: Array


class OneDelay(NamedTuple):
    """A `slab.Post`."""

    circuit: Circuit
    length: Array

    @classmethod
    def of(cls, circuit: Circuit) -> "OneDelay":
        return cls(circuit, jnp.append(circuit.shortest[1:], usual_length(circuit)).min())

    @property
    def needs_log(self) -> Array | None:
        return jnp.array(True) if self.circuit.is_recurrent else None

    @property
    def lands_within_slab(self) -> None:
        return None

    def begin(self, incoming: Queue, log: Queue, start: Array) -> Pending:
        places = [incoming.count_before(start, self.circuit.shortest[0])]
        capacity = 4 * _TOGETHER if on_cpu() else 31
        if self.circuit.is_recurrent:
            places.append(len(incoming.times) + log.count_before(start, self.circuit.shortest[1]))
        else:
            capacity = min(capacity, incoming.capacity + -incoming.capacity % _TOGETHER)
        arrivals = Queue(jnp.full(capacity + 1, start), jnp.zeros(capacity + 1, jnp.int32))
        return Pending(tuple(places), arrivals, jnp.int32(0))

    def next_slab(
        self, pending: Pending, spikes: Queue, now: Moment, until: Array
    ) -> tuple[Pending, Array]:
        size = len(pending.arrivals.times)
        heads = [
            Queue(cut(spikes.times, place, size) + delay, cut(spikes.sources, place, size))
            for place, delay in zip(pending.places, self.circuit.shortest)
        ]
        times, sources = _merge(*heads) if len(heads) > 1 else heads[0]
        end = smaller(times[-1], smaller(after(now.time, self.length), until))
        end = across_lull(self.circuit.neurons, now, end, smaller(times[0], until))
        is_taken = (times <= end) & (jnp.arange(size) < size - 1)
        taken = is_taken.sum(dtype=jnp.int32)
        own = (is_taken & (sources >= self.circuit.channels)).sum(dtype=jnp.int32)
        counts = (taken - own, own) if len(heads) > 1 else (taken,)
        places = tuple(place + count for place, count in zip(pending.places, counts))
        opened = Pending(places, Queue(jnp.where(is_taken, times, end), sources), taken)
        return opened if on_cpu() else where(now.time < until, opened, pending), end

    def deliver(
        self, pending: Pending, spikes: Queue, start: Array, end: Array, is_new: Array | bool
    ) -> tuple[Pending, Shares]:
        """The shares of a unit arrival are worked out once, and scale a row of the weights."""
        circuit, (times, sources) = self.circuit, (x[:-1] for x in pending.arrivals)
        ages, counts = (end - times)[:, None], is_new & (jnp.arange(len(times)) < pending.taken)
        factors = []
        for trace, leak in enumerate(circuit.neurons.leaks):
            decay, is_fed = leak.decay(ages), circuit.feeding(trace, sources, counts * 1)
            parts = decay.current, decay.transfer, *leak.arrival_bulges(ages, end - start)
            factors.append([jnp.where(is_fed[:, None] > 0, x, 0) for x in parts])

        def shares_of(weights: Array, factors: list) -> Shares:
            state = tuple(Trace(weights * x[0], weights * x[1]) for x in factors)
            rounded, kinked = (sum(x[part] for x in factors) for part in (2, 3))
            return Shares(state, larger(weights * rounded, weights * -kinked))

        def add_some(carry: tuple[Array, Shares]) -> tuple[Array, Shares]:
            first, shares = carry
            for place in (first + x for x in range(_TOGETHER)):
                weights = get(circuit.weights, get(sources, place))
                shares = add(shares, shares_of(weights, get(factors, place)))
            return first + _TOGETHER, shares

        if not on_cpu():
            shares = shares_of(gather(circuit.weights, sources), factors)
            return pending, jax.tree.map(lambda x: x.sum(0), shares)
        rest = circuit.neurons.at_rest(circuit.size)
        carry = jnp.int32(0), Shares(rest, rest[0].voltage)
        return pending, lax.while_loop(lambda x: x[0] < pending.taken, add_some, carry)[1]

    def head_start(self, pending: Pending, at: Cursor, due: Array, end: Array) -> Cursor:
        """If many neurons may fire, all cross the gaps between arrivals, as far as they get."""
        circuit, (times, sources) = self.circuit, pending.arrivals

        def cross_gap(place: Array, walk: tuple[Array, Array, State]) -> tuple:
            start, clock, state = walk
            time, source = get(times, place), get(sources, place)
            goal = jnp.where(clock < start, clock, time)  # one that fell behind stays there
            clock, state = close_in(circuit.neurons, clock, state, goal, due)
            weights = jnp.where((clock == time) & (time < end), get(circuit.weights, source), 0)
            return time, clock, add(state, self._jumps(source, weights))

        def walk(at: Cursor) -> Cursor:
            first = at.clock[0], at.clock, at.state
            _, clock, state = lax.fori_loop(jnp.int32(0), gaps, cross_gap, first)
            return Cursor(clock, state, jnp.ones_like(at.has_ties))

        candidates, gaps = total((due < end).astype(jnp.int32)), pending.taken + 1
        return if_needed(candidates * _SEARCH_COST > gaps * circuit.size, walk, at)

    def arrivals(
        self, pending: Pending, spikes: Queue, end: Array, index: Array, at: Cursor
    ) -> Arrivals:
        circuit, (times, sources) = self.circuit, pending.arrivals
        weights = jnp.where(at.awaits(times), entries(circuit.weights, sources, index), 0)
        first = (~at.awaits(times)).sum(dtype=jnp.int32)
        return Arrivals(larger(times, at.clock), self._jumps(sources, weights), end, first)

    def _jumps(self, sources: Array, weights: Array) -> State:
        return tuple(
            Trace(self.circuit.feeding(trace, sources, weights), jnp.zeros_like(weights))
            for trace in range(len(self.circuit.neurons.leaks))
        )


def _merge(first: Queue, second: Queue) -> Queue:
    """The earlier half of two queues of one size."""
    size = len(first.times)
    if not on_cpu():
        return jax.tree.map(lambda x: x[:size], by_time(jax.tree.map(jnp.append, first, second)))

    def take_one(index: Array, state: tuple[Array, Queue]) -> tuple[Array, Queue]:
        from_first, merged = state
        heads = get(first, from_first), get(second, index - from_first)
        is_first = heads[0].times <= heads[1].times
        return from_first + is_first, put(merged, index, where(is_first, *heads))

    state = jnp.int32(0), jax.tree.map(jnp.zeros_like, first)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), take_one, state)[1]

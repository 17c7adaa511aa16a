"""The general post: a delay on each synapse, and responses that `memory` cuts off.

Each neuron then has its own order of arrivals. Slabs lie on a grid, and each arrival adds its exact
share to its slab in a ring. Only a neuron that might fire looks its single arrivals up again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import add_from, cut, get, larger, paste, smaller, when, where
from ..._xla.batches import repeat
from ..._xla.lanes import add_rows, gather, on_cpu, width
from ..clock import after
from ..queue import Queue
from .circuit import Circuit, State
from .listing import Listing
from .routes import Route, routes_of
from .search import Arrivals, Cursor
from .slab import Moment, Shares, across_lull, usual_length

_RING = 64  # slabs
_SHARED = 16  # arrivals at a neuron that a slab should hold, on average
_SHORTEST = 0.1  # ms; feedback that is much faster lands within its own slab


class Pending(NamedTuple):
    ring: Shares  # flat, from `[slabs, neurons]`
    oldest: tuple[Array, ...]  # for each route, the first spike that may land in this slab or later
    sent: tuple[Array, ...]  # the first spike that is not in the ring yet


class AnyDelay(NamedTuple):
    """A `slab.Post`."""

    circuit: Circuit
    routes: tuple[Route, ...]
    length: Array
    incoming: Queue
    start: Array
    until: Array
    needs_log: Array | None
    lands_within_slab: Array | None

    @classmethod
    def of(
        cls, circuit: Circuit, forgets: Array, incoming: Queue, start: Array, until: Array
    ) -> "AnyDelay":
        routes = routes_of(circuit, forgets)
        feedback = [x.shortest for x in routes if x.is_own]
        soonest = jnp.array([jnp.inf, *feedback], start.dtype).min()
        length = _slab_length(circuit, incoming, start, soonest)
        needs_log = forgets | (circuit.feedback is not None) if feedback else None
        lands_within_slab = soonest < length if feedback else None
        return cls(circuit, routes, length, incoming, start, until, needs_log, lands_within_slab)

    def begin(self, log: Queue) -> Pending:
        rest = self.circuit.neurons.at_rest(_RING * self.circuit.size)
        places = tuple(
            x.queue(self.incoming, log).count_before(self.start, x.longest) for x in self.routes
        )
        return Pending(Shares(rest, rest[0].voltage), places, places)

    def open(
        self, pending: Pending, log: Queue, now: Moment, until: Array
    ) -> tuple[Pending, Array, Shares]:
        oldest, next_arrival = [], until
        for route, place in zip(self.routes, pending.oldest):
            times = route.queue(self.incoming, log).times
            place = _first_under_way(route, times, place, now.time)
            next_arrival = smaller(route.landing(get(times, place), route.shortest), next_arrival)
            oldest.append(place)
        end = across_lull(
            self.circuit.neurons, now, self._slab_of(now.time) + self.length, next_arrival
        )
        end = smaller(larger(self._slab_of(end), after(now.time, jnp.zeros_like(end))), until)
        pending = pending._replace(oldest=where(now.time < until, tuple(oldest), pending.oldest))
        pending, shares = self.catch_up(pending, log, now.time, end)
        return pending, end, shares

    def catch_up(
        self, pending: Pending, log: Queue, start: Array, end: Array
    ) -> tuple[Pending, Shares]:
        ring, sent, size = pending.ring, [], self.circuit.size
        for route, place in zip(self.routes, pending.sent):
            place, ring = self._send(route, route.queue(self.incoming, log), place, ring, end)
            sent.append(place)
        first = self._row_of(start) * size
        rows = lax.optimization_barrier(jax.tree.map(lambda x: cut(x, first, size), ring))
        ring = jax.tree.map(lambda x, y: paste(x, first, jnp.where(start < end, 0, y)), ring, rows)
        shares = jax.tree.map(lambda x: jnp.where(start < end, x, 0), rows)
        return Pending(ring, pending.oldest, tuple(sent)), shares

    def arrivals(
        self, pending: Pending, log: Queue, end: Array, index: Array, at: Cursor
    ) -> Arrivals:
        neuron = gather(self.circuit.neurons, index)
        listing = Listing.empty(neuron, at.clock)
        for route, *places in zip(self.routes, pending.oldest, pending.sent):
            queue = route.queue(self.incoming, log)
            listing = listing.extend(route, queue, places, index, neuron, at, end)
        return listing.up_to(end)

    def _slab_of(self, time: Array) -> Array:
        return jnp.floor(time * (1 / self.length)) * self.length

    def _row_of(self, time: Array) -> Array:
        slab = jnp.floor(time * (1 / self.length))
        return (slab - _RING * jnp.floor(slab * (1 / _RING))).astype(jnp.int32)

    def _send(
        self, route: Route, queue: Queue, place: Array, ring: Shares, end: Array
    ) -> tuple[Array, Shares]:
        """Adds to the ring all that the spikes will do which begin to land before `end`."""
        size, neurons = self.circuit.size, self.circuit.neurons

        def is_due(times: Array) -> Array:
            return route.landing(times, route.shortest) < end

        def send(carry: tuple[Array, Shares]) -> tuple[Array, Shares]:
            place, ring = carry
            spikes = Queue(*(cut(x, place, width(32)) for x in queue))
            times, jumps = route.to_all(self.circuit, spikes)
            counts = is_due(spikes.times)[:, None] & (times >= self.start) & (times < self.until)
            times = jnp.where(counts, times, self.start) if not on_cpu() else times
            ages = larger(smaller(self._slab_of(times) + self.length, self.until) - times, 0)
            jumps = jax.tree.map(lambda x: jnp.where(counts, x, 0), jumps)
            shares = Shares(neurons.advance(jumps, ages), self._bulge(route, jumps, ages))
            firsts = (self._row_of(times) * size).ravel()
            shares = jax.tree.map(jnp.ravel, shares)

            def scatter(ring: Shares) -> Shares:
                targets = jnp.tile(jnp.arange(size, dtype=jnp.int32), len(times))
                return add_rows(ring, firsts + targets, shares)

            def add_row(ring: Shares) -> Shares:
                return jax.tree.map(lambda x, y: add_from(x, firsts[0], y), ring, shares)

            place += is_due(spikes.times).sum(dtype=jnp.int32)
            if not on_cpu():
                return place, scatter(ring)
            if route.is_expiry:
                return place, add_row(ring)
            is_one_row = route.shortest == route.longest
            return place, when(is_one_row, add_row, when(~is_one_row, scatter, ring))

        return repeat(lambda carry: is_due(get(queue.times, carry[0])), send, (place, ring))

    def _bulge(self, route: Route, jumps: State, ages: Array) -> Array:
        leaks = self.circuit.neurons.leaks
        if route.is_expiry:  # the voltage jumps, so only its size bounds it
            sizes = (
                jnp.abs(x.voltage) + jnp.abs(x.current) * ages * leak.membrane
                for leak, x in zip(leaks, jumps)
            )
            return 2 * sum(sizes, jnp.zeros_like(ages))
        assert route.projection is not None
        trace = route.projection.trace
        rounded, kinked = leaks[trace].arrival_bulges(ages, self.length)
        return larger(jumps[trace].current * rounded, jumps[trace].current * -kinked)


def _first_under_way(route: Route, times: Array, place: Array, now: Array) -> Array:
    """Skips the spikes from `place` on that have landed everywhere before `now`."""

    def has_landed(times: Array) -> Array:
        return route.landing(times, route.longest) < now

    return repeat(
        lambda place: has_landed(get(times, place)),
        lambda place: place + has_landed(cut(times, place, width(128))).sum(dtype=jnp.int32),
        place,
    )


def _slab_length(circuit: Circuit, incoming: Queue, start: Array, feedback: Array) -> Array:
    """A power of two, so that the grid is exact. The ring must span the spread of the delays."""
    first, count = incoming.count_before(start), incoming.count_before(jnp.inf)
    busy = get(incoming.times, count - 1) - get(incoming.times, first)
    for_inputs = jnp.where(count > first + _SHARED, _SHARED * busy / (count - first), jnp.inf)
    wanted = jnp.minimum(jnp.minimum(for_inputs, feedback), usual_length(circuit))
    spread = jnp.stack([x.longest - x.shortest for x in circuit.projections]).max()
    needed = larger(spread / (_RING - 3), _SHORTEST)
    octave = jnp.maximum(jnp.frexp(larger(wanted, _SHORTEST))[1] - 1, jnp.frexp(needed)[1])
    return jnp.ldexp(jnp.ones_like(start), octave)

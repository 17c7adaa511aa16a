"""The general post: a delay on each synapse, and responses that `memory` cuts off.

Each neuron then has its own order of arrivals. Slabs lie on a grid, and each arrival adds its exact
share to its slab in a ring. Only a neuron that might fire looks its single arrivals up again.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._xla.arrays import cut, get, larger, paste, put, smaller
from ..._xla.batches import repeat
from ..._xla.lanes import add_side_by_side, entries, gather, width
from ..clock import after, resolution
from ..queue import Queue
from .circuit import Circuit, State
from .listing import Listing
from .routes import Route, Routes, Synapse
from .search import Arrivals, Cursor
from .slab import Moment, Shares, across_lull, usual_length
from .traces import Trace

_RING = 64  # slabs
_USUAL_ARRIVALS = 16  # at a neuron, in one slab
_SHORTEST = 0.1  # ms, for a slab; feedback that is faster lands within its own


class Pending(NamedTuple):
    ring: Array  # `[slabs * neurons, parts]`, with the parts of the `Shares` side by side
    taken: Array  # the place of the row that was delivered last, and is yet to be cleared
    oldest: Array  # for each route, the first spike that may land in this slab or later
    sent: Array  # the first spike that is not in the ring yet


class AnyDelay(NamedTuple):
    """A `slab.Post`."""

    circuit: Circuit
    by_target: Array  # the delays as `[neurons, sources]`
    routes: Routes
    length: Array
    start: Array
    until: Array
    needs_log: Array | None
    lands_within_slab: Array | None

    @classmethod
    def of(
        cls, circuit: Circuit, forgets: Array, incoming: Queue, start: Array, until: Array
    ) -> "AnyDelay":
        routes = Routes.of(circuit, forgets)
        feedback = jnp.where(routes.table.is_own, routes.table.shortest, jnp.inf).min()
        length = _slab_length(circuit, incoming, start, feedback)
        flags = forgets | circuit.is_recurrent, feedback < length
        if not circuit.is_recurrent and circuit.memory == math.inf:
            return cls(circuit, circuit.delays.T, routes, length, start, until, None, None)
        return cls(circuit, circuit.delays.T, routes, length, start, until, *flags)

    def begin(self, incoming: Queue, log: Queue, start: Array) -> Pending:
        parts = 2 * len(self.circuit.neurons.leaks) + 1
        ring = jnp.zeros((_RING * self.circuit.size, parts), start.dtype)
        places = self.routes.first_under_way(incoming, log, start)
        return Pending(ring, jnp.int32(0), places, places)

    def next_slab(
        self, pending: Pending, spikes: Queue, now: Moment, until: Array
    ) -> tuple[Pending, Array]:
        def look_ahead(index: Array, route: Route, carry: tuple[Array, Array]) -> tuple:
            def has_landed(times: Array) -> Array:
                return (route.landing(times, route.longest) < now.time) & (now.time < until)

            def skip(place: Array) -> Array:
                return place + has_landed(cut(spikes.times, place, width(128))).sum(dtype=jnp.int32)

            place = repeat(lambda x: has_landed(get(spikes.times, x)), skip, get(carry[0], index))
            soonest = route.landing(get(spikes.times, place), route.shortest)
            return put(carry[0], index, place), smaller(soonest, carry[1])

        oldest, next_arrival = self.routes.fold(look_ahead, (pending.oldest, until))
        end = self._slab_of(now.time) + self.length
        end = self._slab_of(across_lull(self.circuit.neurons, now, end, next_arrival))
        end = smaller(larger(end, after(now.time, jnp.zeros_like(end))), until)
        return pending._replace(oldest=oldest), end

    def deliver(
        self, pending: Pending, spikes: Queue, start: Array, end: Array, is_new: Array | bool
    ) -> tuple[Pending, Shares]:
        size = self.circuit.size
        ring = paste(pending.ring, pending.taken, jnp.zeros_like(pending.ring[:size]))
        sent, ring = self.routes.fold(partial(self._send, spikes, end), (pending.sent, ring))
        row = self._row_of(start) * size
        *parts, bulge = cut(ring, row, size).T
        shares = Shares(tuple(Trace(*x) for x in zip(parts[::2], parts[1::2])), bulge)
        return Pending(ring, row, pending.oldest, sent), shares

    def head_start(self, pending: Pending, at: Cursor, due: Array, end: Array) -> Cursor:
        return at  # the neurons share no arrivals

    def arrivals(
        self, pending: Pending, spikes: Queue, end: Array, index: Array, at: Cursor
    ) -> Arrivals:
        circuit, neuron = self.circuit, gather(self.circuit.neurons, index)

        def add_route(place: Array, route: Route, listing: Listing) -> Listing:
            def lags(spikes: Queue) -> Array:
                delays = entries(self.by_target, index, spikes.sources)
                return jnp.where(self._expires(route), route.shortest, delays)

            def may_land(spikes: Queue) -> Array:
                times = spikes.times + lags(spikes)
                return (times < end) & (times >= at.clock - 2 * resolution(at.clock))

            def landings(spikes: Queue) -> Array:
                times = route.landing(spikes.times, lags(spikes))
                return jnp.where(at.awaits(times) & (times < end), times, jnp.inf)

            def jumps(spikes: Queue) -> State:
                synapse = Synapse.to_one(circuit, spikes.sources, index)
                at_once = jnp.zeros_like(spikes.times)
                return synapse.change(circuit, neuron, self._expires(route), at_once)

            first, last = get((pending.oldest, pending.sent), place)
            return listing.extend(spikes, first, last, may_land, landings, jumps)

        return self.routes.fold(add_route, Listing.empty(neuron, at.clock)).up_to(end)

    def _expires(self, route: Route) -> Array | bool:
        return self.circuit.memory < math.inf and route.is_expiry

    def _slab_of(self, time: Array) -> Array:
        return jnp.floor(time * (1 / self.length)) * self.length

    def _row_of(self, time: Array) -> Array:
        slab = jnp.floor(time * (1 / self.length))
        return (slab - _RING * jnp.floor(slab * (1 / _RING))).astype(jnp.int32)

    def _send(
        self, spikes: Queue, end: Array, index: Array, route: Route, carry: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """Adds to the ring all that the spikes will do which begin to land before `end`."""
        circuit, is_expiry = self.circuit, self._expires(route)

        def is_due(times: Array) -> Array:
            return route.landing(times, route.shortest) < end

        def send(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            place, ring = carry
            emitted, sources = (cut(x, place, width(32)) for x in spikes)
            synapse = Synapse.to_all(circuit, sources)
            lags = jnp.where(is_expiry, route.shortest, synapse.delays)
            times = route.landing(emitted[:, None], lags)
            counts = is_due(emitted)[:, None] & (times >= self.start) & (times < self.until)
            times = jnp.where(counts, times, self.start)
            ages = smaller(self._slab_of(times) + self.length, self.until) - times
            state = synapse.change(circuit, circuit.neurons, is_expiry, ages)
            parts = jax.tree.leaves(Shares(state, self._bulge(synapse, is_expiry, ages)))
            shares = [jnp.where(counts, x, 0).ravel() for x in parts]
            places = (self._row_of(times) * circuit.size + synapse.targets).ravel()
            sent = is_due(emitted).sum(dtype=jnp.int32)
            return place + sent, add_side_by_side(ring, places, shares)

        state = get(carry[0], index), carry[1]
        place, ring = repeat(lambda x: is_due(get(spikes.times, x[0])), send, state)
        return put(carry[0], index, place), ring

    def _bulge(self, synapse: Synapse, is_expiry: Array | bool, ages: Array) -> Array:
        circuit, bulge = self.circuit, jnp.zeros_like(ages)
        for trace in set(circuit.traces):
            rounded, kinked = circuit.neurons.leaks[trace].arrival_bulges(ages, self.length)
            weights = circuit.feeding(trace, synapse.sources, synapse.weights)
            bulge += larger(weights * rounded, weights * -kinked)
        if is_expiry is False:
            return bulge
        # The voltage jumps, so only its size bounds it.
        is_reset = synapse.sources == circuit.channels + synapse.targets
        reset = jnp.where(is_reset, circuit.neurons.total_drop_after(circuit.memory), 0)
        return jnp.where(is_expiry, jnp.abs(synapse.weights) * circuit.tail() + reset, bulge)


def _slab_length(circuit: Circuit, incoming: Queue, start: Array, feedback: Array) -> Array:
    """A power of two, so that the grid is exact. The ring must span the spread of the delays."""
    is_input = (incoming.times >= start) & (incoming.times < jnp.inf)
    busy = jnp.where(is_input, incoming.times, start).max() - start
    count = is_input.sum(dtype=busy.dtype)
    for_inputs = jnp.where(count > _USUAL_ARRIVALS, _USUAL_ARRIVALS * busy / count, jnp.inf)
    wanted = jnp.stack([for_inputs, feedback, usual_length(circuit)]).min()
    needed = larger((circuit.longest - circuit.shortest).max() / (_RING - 4), _SHORTEST)
    octave = jnp.maximum(jnp.floor(jnp.log2(wanted)), jnp.ceil(jnp.log2(needed)))
    return jnp.ldexp(jnp.ones_like(start), octave.astype(jnp.int32))

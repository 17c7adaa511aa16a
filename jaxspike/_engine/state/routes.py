"""The ways in which a spike changes a neuron's state: it arrives, and later it is forgotten."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import first_from, get, larger
from ..._xla.batches import largest_in_batch
from ..._xla.cpu import on_cpu
from ..._xla.lanes import entries, gather
from ..clock import after
from ..queue import Queue
from .circuit import Circuit, Neurons, State
from .traces import Trace

Carry = TypeVar("Carry")


class Route(NamedTuple):
    """One such change, of the inputs or of the layer's own spikes.

    Loops take the routes from a table, so that their code is compiled once.
    """

    is_own: Array
    is_expiry: Array | bool
    shortest: Array  # lag after the spike
    longest: Array

    def landing(self, emitted: Array, lag: Array) -> Array:
        return jnp.where(self.is_own, after(emitted, lag), emitted + lag)


class Routes(NamedTuple):
    table: Route  # the arrivals of each projection, and then the two expiries
    used: Array

    @classmethod
    def of(cls, circuit: Circuit, forgets: Array) -> "Routes":
        """Unless the circuit `forgets`, the time to forget never comes."""
        arrivals, dtype = len(circuit.traces), circuit.weights.dtype
        expiries = 2 * (circuit.memory < math.inf)
        lags = jnp.full(
            expiries, jnp.where(forgets, circuit.memory, jnp.finfo(dtype).max / 4), dtype
        )
        table = Route(
            jnp.array([False, True][:arrivals] + [False, True][:expiries]),
            jnp.array([False] * arrivals + [True] * expiries),
            jnp.append(circuit.shortest, lags),
            jnp.append(circuit.longest, lags),
        )
        needed = forgets if on_cpu() else largest_in_batch(forgets)
        return cls(table, arrivals + expiries * needed.astype(jnp.int32))

    def fold(self, visit: Callable[[Array, Route, Carry], Carry], carry: Carry) -> Carry:
        """Visits each route that is in use, with its index."""
        if len(self.table.is_own) == 1:
            return visit(jnp.int32(0), get(self.table, 0)._replace(is_expiry=False), carry)
        return lax.fori_loop(
            jnp.int32(0), self.used, lambda index, x: visit(index, get(self.table, index), x), carry
        )

    def first_under_way(self, incoming: Queue, log: Queue, time: Array) -> Array:
        """For each route, the first of the joined spikes that may still land from `time` on."""
        spikes = jnp.concatenate([incoming.times, log.times])

        def of_route(route: Route) -> Array:
            low = jnp.where(route.is_own, len(incoming.times), 0).astype(jnp.int32)
            high = jnp.where(route.is_own, len(spikes), len(incoming.times)).astype(jnp.int32)
            return first_from(spikes, low, high, lambda x: route.landing(x, route.longest) >= time)

        return lax.map(of_route, self.table)


class Synapse(NamedTuple):
    """What some spikes meet at some neurons. The arrays broadcast against each other."""

    sources: Array
    targets: Array
    weights: Array
    delays: Array

    @classmethod
    def to_all(cls, circuit: Circuit, sources: Array) -> "Synapse":
        """`[spikes, neurons]`."""
        rows = gather((circuit.weights, circuit.delays), sources)
        return cls(sources[:, None], jnp.arange(circuit.size, dtype=jnp.int32), *rows)

    @classmethod
    def to_one(cls, circuit: Circuit, sources: Array, target: Array) -> "Synapse":
        found = (entries(x, sources, target) for x in (circuit.weights, circuit.delays))
        return cls(sources, target, *found)

    def change(
        self, circuit: Circuit, neurons: Neurons, is_expiry: Array | bool, age: Array
    ) -> State:
        """What the arrivals, or the expiries, have added to the state `age` after they land."""
        state = self.psp(circuit, neurons, is_expiry, age)
        if is_expiry is False:
            return state
        is_reset = is_expiry & (self.sources == circuit.channels + self.targets)
        left = neurons.drops_after(circuit.memory + age, is_reset)
        return neurons.lower(state, (-x for x in left))

    def psp(self, circuit: Circuit, neurons: Neurons, is_expiry: Array | bool, age: Array) -> State:
        """`change`, without the expiry of a neuron's own reset."""
        weights, since_arrival = self.weights, age
        if is_expiry is not False:
            has_synapse = self.sources < len(circuit.weights)
            weights = jnp.where(is_expiry, jnp.where(has_synapse, -weights, 0), weights)
            since_arrival += jnp.where(is_expiry, larger(circuit.memory - self.delays, 0), 0)
        state = []
        for trace, leak in enumerate(neurons.leaks):
            decay, fed = leak.decay(since_arrival), circuit.feeding(trace, self.sources, weights)
            state.append(Trace(fed * decay.current, fed * decay.transfer))
        return tuple(state)

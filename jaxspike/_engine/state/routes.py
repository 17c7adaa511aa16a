"""The ways in which a spike changes a neuron's state: it arrives, and later it expires.

A spike that is emitted at time s adds its weight w to a current at s + delay. At s + memory it
stops acting, as in the paper. A trace cannot single one spike out, so the expiry is one more jump,
which takes back what is left of the response. With u = memory - delay,

    ΔI = -w·exp(-b·u)
    ΔV = -w·K(u)

The expiry of a neuron's own spike also gives back what is left of its reset. A *route* is one of
these kinds of event: arrivals or expiries, of the inputs or of the layer's own spikes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import bisect_first, fast_max, get
from ..._xla.batches import largest_in_batch
from ..._xla.cpu import on_cpu
from ..._xla.lanes import gather, gather_entries
from ..clock import after
from ..queue import Queue
from .circuit import Circuit, Neurons, State
from .shapes import Indices, Mask, Values
from .traces import Trace

Carry = TypeVar("Carry")

RouteIndices = Int[Array, " routes"]  # for each route, an index into the joined spikes


class Route(NamedTuple):
    """One route, whose fields are scalars, or a table of them, whose fields are vectors."""

    is_own: Mask
    is_expiry: Mask | bool
    shortest: Values  # the least lag from a spike to its landing
    longest: Values

    def landing(self, emitted: Values, lag: Values) -> Values:
        """The time at which a spike lands. One of the layer's own never does so at once."""
        return jnp.where(self.is_own, after(emitted, lag), emitted + lag)

    def expires_in(self, circuit: Circuit) -> Mask | bool:
        """`is_expiry`, or a plain False if nothing can expire, which keeps that code untraced."""
        return circuit.memory < math.inf and self.is_expiry


class Routes(NamedTuple):
    """A circuit's routes. Loops take them from a table, so that their code is compiled once."""

    table: Route  # the arrivals of each projection, then the expiries of inputs and of own spikes
    used: Index  # how many rows of the table are needed

    @classmethod
    def for_circuit(cls, circuit: Circuit, forgets: Flag) -> "Routes":
        """The routes of a circuit. Unless it `forgets`, the time of an expiry never comes."""
        arrivals, dtype = len(circuit.fed_traces), circuit.weights.dtype
        expiries = 2 if circuit.memory < math.inf else 0
        never = jnp.finfo(dtype).max / 4  # finite, and still so with a time added
        lags = jnp.full(expiries, jnp.where(forgets, circuit.memory, never), dtype)
        table = Route(
            is_own=jnp.array([False, True][:arrivals] + [False, True][:expiries]),
            is_expiry=jnp.array([False] * arrivals + [True] * expiries),
            shortest=jnp.append(circuit.shortest, lags),
            longest=jnp.append(circuit.longest, lags),
        )
        needs_expiries = forgets if on_cpu() else largest_in_batch(forgets)
        return cls(table, used=arrivals + expiries * needs_expiries.astype(jnp.int32))

    def own(self) -> "Routes":
        """The routes of a recurrent layer's own spikes, which are every second one."""
        return Routes(jax.tree.map(lambda x: x[1::2], self.table), self.used >> 1)

    def fold(self, visit: Callable[[Index, Route, Carry], Carry], carry: Carry) -> Carry:
        """Repeats `carry = visit(row, route, carry)` for each route that is in use."""
        if len(self.table.is_own) == 1:
            return visit(jnp.int32(0), get(self.table, 0)._replace(is_expiry=False), carry)

        def visit_row(row: Index, carry: Carry) -> Carry:
            return visit(row, get(self.table, row), carry)

        return lax.fori_loop(jnp.int32(0), self.used, visit_row, carry)

    def first_under_way(self, incoming: Queue, log: Queue, time: Time) -> RouteIndices:
        """For each route, the first of the joined spikes that may still land from `time` on."""
        times, inputs = jnp.concatenate([incoming.times, log.times]), len(incoming.times)

        def first_on(route: Route) -> Index:
            low = jnp.where(route.is_own, inputs, 0).astype(jnp.int32)
            high = jnp.where(route.is_own, len(times), inputs).astype(jnp.int32)
            return bisect_first(
                times, low, high, lambda emitted: route.landing(emitted, route.longest) >= time
            )

        return lax.map(first_on, self.table)


class Synapse(NamedTuple):
    """The synapses that some spikes cross to some neurons. The arrays broadcast together."""

    sources: Indices
    targets: Indices
    weights: Values
    delays: Values

    @classmethod
    def to_all(cls, circuit: Circuit, sources: Int[Array, " spikes"]) -> "Synapse":
        """From each of the `sources` to every neuron, as `[spikes, neurons]`."""
        weights, delays = gather((circuit.weights, circuit.delays), sources)
        return cls(sources[:, None], jnp.arange(circuit.size, dtype=jnp.int32), weights, delays)

    @classmethod
    def between(cls, circuit: Circuit, sources: Indices, targets: Indices) -> "Synapse":
        """From `sources` to `targets`, which broadcast together."""
        weights = gather_entries(circuit.weights, sources, targets)
        return cls(sources, targets, weights, gather_entries(circuit.delays, sources, targets))

    def change(
        self, circuit: Circuit, neurons: Neurons, age: Values, *, is_expiry: Flag | bool
    ) -> State:
        """What the arrivals, or the expiries, have added to the state `age` after they land.

        `neurons` are the targets.
        """
        state = self.psp(circuit, neurons, age, is_expiry=is_expiry)
        if is_expiry is False:
            return state
        is_reset = is_expiry & (self.sources == circuit.channels + self.targets)
        drops = neurons.drops_after(circuit.memory + age, where=is_reset)
        return neurons.lower(state, (-drop for drop in drops))

    def psp(
        self, circuit: Circuit, neurons: Neurons, age: Values, *, is_expiry: Flag | bool
    ) -> State:
        """The part of `change` that goes through the synapse, without the expiry of a reset."""
        weights, since_arrival = self.weights, age
        if is_expiry is not False:
            # In a layer without feedback, own spikes expire too, but have no row of weights.
            has_synapse = self.sources < len(circuit.weights)
            weights = jnp.where(is_expiry, jnp.where(has_synapse, -weights, 0), weights)
            since_arrival += jnp.where(is_expiry, fast_max(circuit.memory - self.delays, 0), 0)
        state = []
        for trace, leak in enumerate(neurons.leaks):
            decay, fed = leak.decay(since_arrival), circuit.feeding(trace, self.sources, weights)
            state.append(Trace(fed * decay.current, fed * decay.transfer))
        return tuple(state)

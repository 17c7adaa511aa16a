"""The ways in which a spike changes a neuron's state: it arrives, and later it is forgotten."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import cut, larger
from ..._xla.lanes import add_rows, gather, width
from ..clock import after
from ..queue import Queue
from .circuit import Circuit, Neurons, Projection, State
from .traces import Trace, add


class Route(eqx.Module):
    """One such change, for the inputs or for the layer's own spikes."""

    projection: Projection | None  # without feedback, a spike has only its reset to be forgotten
    by_target: Array | None  # the delays as `[post, pre]`; forgetting has the same lag for all
    shortest: Array  # lag after the spike
    longest: Array
    is_own: bool = eqx.field(static=True)
    memory: float = eqx.field(static=True)

    @property
    def is_expiry(self) -> bool:
        return self.by_target is None

    def queue(self, incoming: Queue, log: Queue) -> Queue:
        return log if self.is_own else incoming

    def landing(self, emitted: Array, lag: Array) -> Array:
        return after(emitted, lag) if self.is_own else emitted + lag

    def landings_at(self, index: Array, spikes: Queue) -> Array:
        """When some spikes change one neuron."""
        if self.by_target is None:
            return self.landing(spikes.times, self.shortest)
        places = index * self.by_target.shape[1] + spikes.sources
        return self.landing(spikes.times, gather(self.by_target.ravel(), places))

    def jumps_at(self, index: Array, neuron: Neurons, sources: Array) -> State:
        """By how much they change it."""
        if (x := self.projection) is None:
            return self._jumps(neuron, None, sources == index)
        places = sources * x.weights.shape[1] + index
        synapses = gather((x.weights.ravel(), x.delays.ravel()), places)
        return self._jumps(neuron, synapses, sources == index)

    def to_all(self, circuit: Circuit, spikes: Queue) -> tuple[Array, State]:
        """Both, for every neuron: `[spikes, neurons]`."""
        x, is_self = self.projection, spikes.sources[:, None] == jnp.arange(circuit.size)
        synapses = None if x is None else gather((x.weights, x.delays), spikes.sources)
        lags = self.shortest if synapses is None or self.is_expiry else synapses[1]
        times = jnp.broadcast_to(self.landing(spikes.times[:, None], lags), is_self.shape)
        return times, self._jumps(circuit.neurons, synapses, is_self)

    def _jumps(
        self, neurons: Neurons, synapses: tuple[Array, Array] | None, is_self: Array
    ) -> State:
        jumps = list(neurons.at_rest(*is_self.shape))
        if self.projection is not None and synapses is not None:
            (weights, delays), trace = synapses, self.projection.trace
            jump = Trace(jnp.where(delays < self.memory, weights, 0), jnp.zeros_like(weights))
            if self.is_expiry:
                decay = neurons.leaks[trace].decay(larger(self.memory - delays, 0))
                jump = jax.tree.map(jnp.negative, decay.of(jump))
            jumps[trace] = jump
        if not (self.is_expiry and self.is_own):
            return tuple(jumps)
        return neurons.lower(tuple(jumps), jnp.where(is_self, -neurons.drop_after(self.memory), 0))


def routes_of(circuit: Circuit, forgets: Array) -> tuple[Route, ...]:
    """Unless the circuit `forgets`, the time to forget never comes."""
    memory, dtype = circuit.memory, circuit.inward.weights.dtype
    sides = (circuit.inward, False), (circuit.feedback, True)
    routes = [
        Route(x, x.delays.T, x.shortest, x.longest, is_own, memory)
        for x, is_own in sides
        if x is not None
    ]
    if memory < math.inf:
        lag = jnp.where(forgets, memory, jnp.finfo(dtype).max / 4).astype(dtype)
        routes += [Route(x, None, lag, lag, is_own, memory) for x, is_own in sides]
    return tuple(routes)


def state_at(circuit: Circuit, forgets: Array, incoming: Queue, log: Queue, time: Array) -> State:
    """What the changes before `time` have left in each neuron."""
    neurons, size = circuit.neurons, width(128)
    state = neurons.at_rest(circuit.size)
    for route in routes_of(circuit, forgets):

        def add_spikes(carry: tuple[Array, State], route: Route = route) -> tuple[Array, State]:
            spikes = Queue(*(cut(x, carry[0], size) for x in route.queue(incoming, log)))
            landings, jumps = route.to_all(circuit, spikes)
            left = neurons.advance(jumps, jnp.where(landings < time, time - landings, 0))
            added = jax.tree.map(lambda x: jnp.where(landings < time, x, 0).sum(0), left)
            return carry[0] + size, add(carry[1], added)

        queue = route.queue(incoming, log)
        first, end = (
            queue.count_before(jnp.finfo(time.dtype).min),
            queue.count_before(time, route.shortest),
        )
        state = lax.while_loop(lambda x, end=end: x[0] < end, add_spikes, (first, state))[1]
    drops = gather(neurons, log.sources).drop_after(larger(time - log.times, 0))
    drops = jnp.where(log.times < time, drops, 0)
    return neurons.lower(state, add_rows(jnp.zeros_like(state[0].voltage), log.sources, drops))

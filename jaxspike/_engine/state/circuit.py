"""A layer as the state form sees it."""

import math
from collections.abc import Iterable
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.arrays import larger
from ...kernels._base import Kernel
from ..queue import Queue
from .traces import Leak, Trace, by_neuron

State = tuple[Trace, ...]  # one trace for each leak of the neurons


class Neurons(eqx.Module):
    """Each array is a scalar or has one value a neuron. A plain LIF neuron has a single leak."""

    leaks: tuple[Leak, ...]
    threshold: Array
    refractory: Array
    bias: Array | None
    drops: tuple[Array, ...]  # of the voltage at a spike, one for each exponential of the AHP
    ahp_traces: tuple[int, ...] = eqx.field(static=True)  # that each of those lowers
    filtered_bias: bool = eqx.field(static=True)

    def at_rest(self, *shape: int) -> State:
        zeros = jnp.zeros(shape, self.threshold.dtype)
        return (Trace(zeros, zeros),) * len(self.leaks)

    def advance(self, state: State, age: Array) -> State:
        return tuple(leak.decay(age).of(trace) for leak, trace in zip(self.leaks, state))

    def slope(self, state: State) -> Array:
        return summed(leak.slope(trace) for leak, trace in zip(self.leaks, state))

    def curvature(self, state: State) -> Array:
        return summed(leak.curvature(trace) for leak, trace in zip(self.leaks, state))

    def convexity(self, state: State) -> Array:
        return summed(leak.convexity(trace) for leak, trace in zip(self.leaks, state))

    def bulge(self, state: State, length: Array) -> Array:
        return summed(leak.bulge(trace, length) for leak, trace in zip(self.leaks, state))

    @property
    def ahp_rates(self) -> tuple[Array, ...]:
        return tuple(self.leaks[index].membrane for index in self.ahp_traces)

    def drops_after(self, age: Array | float, where: Array | bool = True) -> tuple[Array, ...]:
        """What is left of each of the drops of a spike."""
        left = (drop * jnp.exp(age * -rate) for drop, rate in zip(self.drops, self.ahp_rates))
        return tuple(x if where is True else jnp.where(where, x, 0) for x in left)

    def total_drop_after(self, age: Array | float) -> Array:
        """What is left of them all."""
        return summed(self.drops_after(age))

    def lower(self, state: State, drops: Iterable[Array]) -> State:
        by_trace = dict(zip(self.ahp_traces, drops, strict=True))
        return tuple(
            trace._replace(voltage=trace.voltage - by_trace[index]) if index in by_trace else trace
            for index, trace in enumerate(state)
        )

    def biased(self, state: State, is_on: Array | bool = True) -> State:
        """A bias is the current of the last trace, which does not decay. Twice is as once.

        If it is filtered, the total current does not jump: the first trace takes the opposite
        step, and that decays.
        """
        if self.bias is None:
            return state
        first, *others, last = state
        bias = jnp.broadcast_to(jnp.where(is_on, self.bias, 0), last.current.shape)
        if self.filtered_bias:
            first = first._replace(current=first.current + (last.current - bias))
        return first, *others, last._replace(current=bias)


def potential(state: State) -> Array:
    return summed(trace.voltage for trace in state)


def summed(values: Iterable[Array]) -> Array:
    """`sum`, without adding a zero."""
    first, *others = values
    return sum(others, first)


class Circuit(eqx.Module):
    """Its projections are the synapses from the inputs, and any from its own neurons.

    Sources are numbered through both: the input channels first, and then the neurons.
    """

    neurons: Neurons
    weights: Array  # [sources, neurons], so that an arrival reads one row
    delays: Array
    shortest: Array  # delay of each projection
    longest: Array
    traces: tuple[int, ...] = eqx.field(static=True)  # that each projection feeds
    channels: int = eqx.field(static=True)
    memory: float = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    @property
    def is_recurrent(self) -> bool:
        return len(self.traces) > 1

    def has_many_delays(self) -> Array:
        return (self.shortest < self.longest).any()

    def feeding(self, trace: int, sources: Array, values: Array) -> Array:
        """`values` where their sources feed this trace, and zero elsewhere."""
        feeds = [x == trace for x in self.traces]
        if all(feeds) or not any(feeds):
            return values if all(feeds) else jnp.zeros_like(values)
        return jnp.where((sources < self.channels) == feeds[0], values, 0)

    def tail(self) -> Array:
        """The most that is left of a unit PSP when `memory` cuts it off."""
        ages = larger(self.memory - self.longest, 0)
        tails = (self.neurons.leaks[x].envelope(age) for x, age in zip(self.traces, ages))
        return reduce(jnp.maximum, tails)

    def forgets(self) -> Array:
        """Whether cutting responses off at `memory` changes more than rounding does."""
        if self.memory == math.inf:
            return jnp.array(False)
        cut = larger(
            jnp.abs(self.weights).max() * self.tail(), self.neurons.total_drop_after(self.memory)
        )
        return (cut > 4 * jnp.finfo(cut.dtype).eps * self.neurons.threshold).any()

    def joined(self, incoming: Queue, own: Queue) -> Queue:
        """The spikes of all sources: one queue after the other."""
        own = own._replace(sources=own.sources + self.channels)
        return Queue(*(jnp.concatenate(x) for x in zip(incoming, own)))


def assemble(layer: Layer, memory: float) -> Circuit:
    """Kernels that are tied to the layer's PSP share its trace."""
    layer = layer._tied()
    leaks, is_lif = [Leak.of_kernel(layer.psp)], layer._tau_mem() is not None

    def trace_for(kernel: Kernel) -> int:
        if is_lif and kernel._is_implied:
            return 0
        leaks.append(Leak.of_kernel(kernel))
        return len(leaks) - 1

    parts, ahps = layer._synapses, layer.ahp._exponentials()
    traces = (0, *(trace_for(x.psp) for x in parts[1:]))
    ahp_traces = tuple(map(trace_for, ahps))
    if layer.bias is not None:
        leaks.append(Leak.with_rates(leaks[0].membrane, jnp.zeros_like(leaks[0].membrane)))
    constants = layer.threshold, layer.refractory, layer.bias, tuple(x.amplitude for x in ahps)
    threshold, refractory, bias, drops = jax.tree.map(by_neuron, constants)
    neurons = Neurons(
        tuple(leaks), threshold, refractory, bias, drops, ahp_traces, layer.filtered_bias
    )
    weights = jnp.concatenate([x.weights.T for x in parts])
    delays = jnp.concatenate([x._each_delay.T for x in parts])
    if memory < math.inf:
        weights = jnp.where(delays < memory, weights, 0)
    fixed = [lax.stop_gradient(x.delays) for x in parts]
    shortest, longest = jnp.stack([x.min() for x in fixed]), jnp.stack([x.max() for x in fixed])
    channels = layer.weights.shape[1]
    return Circuit(neurons, weights, delays, shortest, longest, traces, channels, memory)

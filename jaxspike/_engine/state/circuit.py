"""A layer as the state form sees it."""

import math
from collections.abc import Iterable
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer, Synapses
from ..._xla.arrays import larger
from ...kernels import ExponentialAHP
from ...kernels._base import Kernel
from ..queue import Queue
from .traces import Leak, Trace, by_neuron

State = tuple[Trace, ...]  # one trace for each leak of the neurons


class Neurons(eqx.Module):
    """Each array is a scalar or has one value a neuron. A LIF neuron has a single leak."""

    leaks: tuple[Leak, ...]
    threshold: Array
    refractory: Array
    drop: Array  # of the voltage at a spike
    reset_trace: int = eqx.field(static=True)

    def at_rest(self, *shape: int) -> State:
        zeros = jnp.zeros(shape, self.threshold.dtype)
        return (Trace(zeros, zeros),) * len(self.leaks)

    def advance(self, state: State, age: Array) -> State:
        return tuple(leak.decay(age).of(trace) for leak, trace in zip(self.leaks, state))

    def slope(self, state: State) -> Array:
        return _sum(leak.slope(trace) for leak, trace in zip(self.leaks, state))

    def curvature(self, state: State) -> Array:
        return _sum(leak.curvature(trace) for leak, trace in zip(self.leaks, state))

    def convexity(self, state: State) -> Array:
        return _sum(leak.convexity(trace) for leak, trace in zip(self.leaks, state))

    def bulge(self, state: State, length: Array) -> Array:
        return _sum(leak.bulge(trace, length) for leak, trace in zip(self.leaks, state))

    def drop_after(self, age: Array | float) -> Array:
        """What is left of the drop of a spike."""
        return self.drop * jnp.exp(age * -self.leaks[self.reset_trace].membrane)

    def lower(self, state: State, drop: Array) -> State:
        return tuple(
            trace._replace(voltage=trace.voltage - drop) if index == self.reset_trace else trace
            for index, trace in enumerate(state)
        )


def potential(state: State) -> Array:
    return _sum(trace.voltage for trace in state)


def _sum(values: Iterable[Array]) -> Array:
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
            jnp.abs(self.weights).max() * self.tail(), self.neurons.drop_after(self.memory)
        )
        return (cut > 4 * jnp.finfo(cut.dtype).eps * self.neurons.threshold).any()

    def joined(self, incoming: Queue, own: Queue) -> Queue:
        """The spikes of all sources: one queue after the other."""
        own = own._replace(sources=own.sources + self.channels)
        return Queue(*(jnp.concatenate(x) for x in zip(incoming, own)))


def has_state_form(layer: Layer) -> bool:
    """Whether the kernels are sums of exponentials, which a neuron's synapses share."""
    psps = (x.psp for x in synapses_of(layer))
    return layer._is_exponential and all(
        tau.shape[-1:] in ((), (1,)) for psp in psps for tau in psp._time_constants() or ()
    )


def synapses_of(layer: Layer) -> list[Synapses]:
    return [layer] if layer.recurrent is None else [layer, layer.recurrent]


def assemble(layer: Layer, memory: float) -> Circuit:
    """Kernels that are tied to the layer's PSP share its trace."""
    layer = layer._tied()
    leaks, is_lif = [Leak.of_kernel(layer.psp)], layer._tau_mem() is not None

    def trace_for(kernel: Kernel) -> int:
        if is_lif and kernel._is_implied:
            return 0
        leaks.append(Leak.of_kernel(kernel))
        return len(leaks) - 1

    parts = synapses_of(layer)
    traces = (0, *(trace_for(x.psp) for x in parts[1:]))
    reset_trace = trace_for(layer.ahp)
    assert isinstance(layer.ahp, ExponentialAHP)
    threshold, refractory, drop = map(
        by_neuron, (layer.threshold, layer.refractory, layer.ahp.amplitude)
    )
    neurons = Neurons(tuple(leaks), threshold, refractory, drop, reset_trace)
    weights = jnp.concatenate([x.weights.T for x in parts])
    delays = jnp.concatenate([x.delays.T for x in parts])
    if memory < math.inf:
        weights = jnp.where(delays < memory, weights, 0)
    fixed = [lax.stop_gradient(x.delays) for x in parts]
    shortest, longest = jnp.stack([x.min() for x in fixed]), jnp.stack([x.max() for x in fixed])
    channels = layer.weights.shape[1]
    return Circuit(neurons, weights, delays, shortest, longest, traces, channels, memory)

"""A layer as the state form sees it."""

import math
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._model.layer import Layer, Synapses
from ..._xla.arrays import larger
from ...kernels import ExponentialAHP
from ...kernels._base import Kernel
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


class Projection(eqx.Module):
    """The synapses from the inputs, or from the layer's own neurons. An arrival reads one row."""

    weights: Array  # [pre, post]
    delays: Array
    shortest: Array  # delay
    longest: Array
    trace: int = eqx.field(static=True)


class Circuit(eqx.Module):
    neurons: Neurons
    inward: Projection
    feedback: Projection | None
    memory: float = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.inward.weights.shape[1]

    @property
    def projections(self) -> tuple[Projection, ...]:
        return (self.inward,) if self.feedback is None else (self.inward, self.feedback)

    def forgets(self, memory: float) -> Array:
        """Whether cutting responses off at this `memory` changes more than rounding does."""
        if memory == math.inf:
            return jnp.array(False)
        neurons = self.neurons
        cut = neurons.drop_after(memory)
        for x in self.projections:
            tail = neurons.leaks[x.trace].envelope(larger(memory - x.longest, 0))
            cut = jnp.maximum(cut, jnp.abs(x.weights).max() * tail)
        return (cut > 4 * jnp.finfo(cut.dtype).eps * neurons.threshold).any()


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
    layer, leaks = layer._tied(), [Leak.of_kernel(layer.psp)]
    is_lif = layer._tau_mem() is not None

    def trace_for(kernel: Kernel) -> int:
        if kernel is layer.psp or (is_lif and kernel._is_implied):
            return 0
        leaks.append(Leak.of_kernel(kernel))
        return len(leaks) - 1

    def projection(synapses: Synapses) -> Projection:
        delays, trace = synapses.delays, trace_for(synapses.psp)
        return Projection(synapses.weights.T, delays.T, delays.min(), delays.max(), trace)

    inward = projection(layer)
    feedback = None if layer.recurrent is None else projection(layer.recurrent)
    assert isinstance(layer.ahp, ExponentialAHP)
    reset_trace = trace_for(layer.ahp)
    constants = (by_neuron(x) for x in (layer.threshold, layer.refractory, layer.ahp.amplitude))
    return Circuit(Neurons(tuple(leaks), *constants, reset_trace), inward, feedback, memory)

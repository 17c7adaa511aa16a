"""A layer as the state form sees it: plain arrays in place of kernels.

A neuron's state is a few traces (see `traces`), and its potential is the sum of their voltages:

    P = V₁ + V₂ + ...

Each *projection*, which is the synapses from the inputs or those from the layer's own neurons,
feeds one trace. A spike lowers one trace by a *drop* D for each exponential of the AHP, so that

    η(t) = -Σ D·exp(-a·t)

where a is the membrane rate of the trace that is lowered. In a plain LIF neuron all of these are
the same trace. A bias is the current of one more trace, in which the current does not decay.
"""

import math
from collections.abc import Iterable
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Shaped

from ..._common.types import Flag
from ..._model.layer import Layer
from ..._xla.arrays import fast_max
from ...kernels._base import Kernel
from ...kernels._derived import Derived
from ..queue import Queue
from .shapes import Constant, Indices, Mask, PerSynapse, Values
from .traces import Leak, Trace, as_constant

State = tuple[Trace, ...]  # one trace for each leak of the neurons
PerDrop = tuple[Values, ...]  # one array for each exponential of the AHP


class Neurons(eqx.Module):
    """The constants of a layer's neurons, and what they do to a `State`."""

    leaks: tuple[Leak, ...]
    threshold: Constant
    refractory: Constant
    bias: Constant | None
    drops: PerDrop
    ahp_traces: tuple[int, ...] = eqx.field(static=True)  # the trace that each drop lowers
    filtered_bias: bool = eqx.field(static=True)

    def at_rest(self, *shape: int) -> State:
        zeros = jnp.zeros(shape, self.threshold.dtype)
        return (Trace(zeros, zeros),) * len(self.leaks)

    def advance(self, state: State, age: Values) -> State:
        """The state after a time `age` in which nothing arrives and no neuron fires."""
        return tuple(leak.decay(age).apply(trace) for leak, trace in zip(self.leaks, state))

    @property
    def ahp_rates(self) -> PerDrop:
        """The rate at which each drop decays."""
        return tuple(self.leaks[index].membrane for index in self.ahp_traces)

    def drops_after(self, age: Values | float, where: Mask | bool = True) -> PerDrop:
        """What is left of each drop `age` after a spike, and zero outside `where`."""
        left = (drop * jnp.exp(age * -rate) for drop, rate in zip(self.drops, self.ahp_rates))
        return tuple(x if where is True else jnp.where(where, x, 0) for x in left)

    def total_drop_after(self, age: Values | float) -> Values:
        """The depth of the whole AHP, `age` after a spike."""
        return summed(self.drops_after(age))

    def lower(self, state: State, drops: Iterable[Values]) -> State:
        """Takes each of the `drops` from the voltage of its trace."""
        drop_of = dict(zip(self.ahp_traces, drops, strict=True))
        return tuple(
            trace._replace(voltage=trace.voltage - drop_of[index]) if index in drop_of else trace
            for index, trace in enumerate(state)
        )

    def biased(self, state: State) -> State:
        """Sets the current of the last trace to the bias. Doing so again changes nothing.

        If the bias is filtered, the total current does not jump: the first trace takes the
        opposite step, and that decays.
        """
        if self.bias is None:
            return state
        first, *others, last = state
        bias = jnp.broadcast_to(self.bias, last.current.shape)
        if self.filtered_bias:
            first = first._replace(current=first.current + (last.current - bias))
        return first, *others, last._replace(current=bias)


def potential(state: State) -> Values:
    return summed(trace.voltage for trace in state)


def summed(values: Iterable[Values]) -> Values:
    """`sum`, without the addition of a zero that it would trace."""
    first, *others = values
    return sum(others, first)


class Circuit(eqx.Module):
    """A layer's neurons and synapses. The first projection is the inputs', and any second feedback.

    Sources are numbered through both: the input channels first, and then the neurons.
    """

    neurons: Neurons
    weights: PerSynapse  # transposed from the layer's, so that an arrival reads one row
    delays: PerSynapse
    shortest: Float[Array, " projections"]  # the shortest delay in each projection
    longest: Float[Array, " projections"]
    fed_traces: tuple[int, ...] = eqx.field(static=True)  # the trace that each projection feeds
    channels: int = eqx.field(static=True)  # the number of inputs
    memory: float = eqx.field(static=True)  # the age at which a spike stops acting

    @property
    def size(self) -> int:
        """The number of neurons."""
        return self.weights.shape[1]

    @property
    def is_recurrent(self) -> bool:
        return len(self.fed_traces) > 1

    def has_many_delays(self) -> Flag:
        """Whether the synapses within some projection differ in their delays."""
        return (self.shortest < self.longest).any()

    def feeding(
        self, trace: int, sources: Indices, values: Shaped[Array, "..."]
    ) -> Shaped[Array, "..."]:
        """`values` where their `sources` feed the trace of this index, and zero elsewhere."""
        feeds = [fed == trace for fed in self.fed_traces]
        if all(feeds):
            return values
        if not any(feeds):
            return jnp.zeros_like(values)
        inputs_feed, _ = feeds
        return jnp.where((sources < self.channels) == inputs_feed, values, 0)

    def tail(self) -> Constant:
        """The most that is left of a unit PSP when `memory` cuts it off."""
        ages = fast_max(self.memory - self.longest, 0)
        leaks = (self.neurons.leaks[trace] for trace in self.fed_traces)
        return reduce(jnp.maximum, (leak.envelope(age) for leak, age in zip(leaks, ages)))

    def forgets(self) -> Flag:
        """Whether cutting responses off at `memory` changes more than rounding does."""
        if self.memory == math.inf:
            return jnp.array(False)
        cut = fast_max(
            jnp.abs(self.weights).max() * self.tail(), self.neurons.total_drop_after(self.memory)
        )
        return (cut > 4 * jnp.finfo(cut.dtype).eps * self.neurons.threshold).any()

    def joined(self, incoming: Queue, own: Queue) -> Queue:
        """The spikes of all sources, one queue after the other. They are not merged by time."""
        own = own._replace(sources=own.sources + self.channels)
        return Queue(*(jnp.concatenate(pair) for pair in zip(incoming, own)))


def assemble(layer: Layer, memory: float) -> Circuit:
    """Turns a layer into a `Circuit`, differentiably."""
    neurons, fed_traces = _assemble_neurons(layer)
    projections = layer._effective()._synapses
    weights = jnp.concatenate([x.weights.T for x in projections])
    delays = jnp.concatenate([x._delay_matrix.T for x in projections])
    if memory < math.inf:  # a spike that expires before it lands has no effect
        weights = jnp.where(delays < memory, weights, 0)
    fixed_delays = [lax.stop_gradient(x.delays) for x in projections]
    return Circuit(
        neurons=neurons,
        weights=weights,
        delays=delays,
        shortest=jnp.stack([x.min() for x in fixed_delays]),
        longest=jnp.stack([x.max() for x in fixed_delays]),
        fed_traces=fed_traces,
        channels=layer.weights.shape[1],
        memory=memory,
    )


def _assemble_neurons(layer: Layer) -> tuple[Neurons, tuple[int, ...]]:
    """The layer's neurons, and the index of the trace that each projection feeds.

    Trace 0 is that of the layer's PSP, and kernels that are derived from the PSP share it. Every
    other kernel gets a trace of its own, and the bias gets the last.
    """
    effective, psp_leak = layer._effective(), Leak.from_kernel(layer.psp)
    leaks = [psp_leak]

    def trace_for(kernel: Kernel, is_derived: bool) -> int:
        if is_derived:
            return 0
        leaks.append(Leak.from_kernel(kernel))
        return len(leaks) - 1

    feedback = zip(effective._synapses[1:], layer._synapses[1:])
    fed_traces = (0, *(trace_for(x.psp, isinstance(held.psp, Derived)) for x, held in feedback))
    reset, *adaptation = ahps = effective.ahp._exponentials()
    ahp_traces = (
        trace_for(reset, layer._has_derived_reset),
        *(trace_for(x, False) for x in adaptation),
    )
    if layer.bias is not None:
        leaks.append(psp_leak._replace(tau_syn=jnp.full((), jnp.inf, layer.weights.dtype)))
    neurons = Neurons(
        leaks=tuple(leaks),
        threshold=as_constant(layer.threshold),
        refractory=as_constant(layer.refractory),
        bias=None if layer.bias is None else as_constant(layer.bias),
        drops=tuple(as_constant(ahp.amplitude) for ahp in ahps),
        ahp_traces=ahp_traces,
        filtered_bias=layer.filtered_bias,
    )
    return neurons, fed_traces

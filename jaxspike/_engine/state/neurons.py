"""The neurons of a group as the state form sees them: plain arrays in place of kernels.

A neuron's state is a few traces (see `traces`), and its potential is the sum of their voltages:

    P = V₁ + V₂ + ...

Each projection feeds one trace. A spike lowers one trace by a *drop* D for each exponential of the
AHP, so that

    η(t) = -Σ D·exp(-a·t)

where a is the membrane rate of the trace that is lowered. In a plain LIF neuron all of these are
the same trace. A bias is the current of one more trace, in which the current does not decay.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._model.current import Currents
from ..._model.layer import Layer
from ...kernels import Delta
from ...kernels._derived import Derived
from .shapes import Constant, Mask, Values
from .traces import Leak, Trace, accumulate, add, as_constant

State = tuple[Trace, ...]  # one trace for each leak of the neurons
PerDrop = tuple[Values, ...]  # one array for each exponential of the AHP


class Population(NamedTuple):
    """The neurons of one layer; see `kernel/layout.h`."""

    first: int
    end: int
    shared: int
    membrane: int
    leaks: bool
    sets: bool
    holds: bool


class Neurons(eqx.Module):
    """The constants of a group's neurons, and what they do to a `State`."""

    leaks: tuple[Leak, ...]
    threshold: Constant
    refractory: Constant
    reset: Constant
    bias: Constant | None
    filtered: Constant | None  # one where the bias enters through the current, and otherwise zero
    drops: PerDrop
    ahp_traces: tuple[int, ...] = eqx.field(static=True)  # the trace that each drop lowers
    populations: tuple[Population, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.populations[-1].end

    def by_neuron(self, of_population: Callable[[Population], object]) -> np.ndarray:
        sizes = [x.end - x.first for x in self.populations]
        return np.repeat(np.array(list(map(of_population, self.populations))), sizes)

    def at_rest(self, *shape: int) -> State:
        zeros = jnp.zeros(shape, self.threshold.dtype)
        return (Trace(zeros, zeros),) * len(self.leaks)

    def advance(self, state: State, age: Values) -> State:
        """The state after a time `age` in which nothing arrives and no neuron fires."""
        return tuple(leak.decay(age).apply(trace) for leak, trace in zip(self.leaks, state))

    def drops_after(self, age: Values | float, where: Mask | bool = True) -> PerDrop:
        """What is left of each drop `age` after a spike, and zero outside `where`."""
        rates = (self.leaks[index].membrane for index in self.ahp_traces)
        left = (drop * jnp.exp(age * -rate) for drop, rate in zip(self.drops, rates))
        return tuple(x if where is True else jnp.where(where, x, 0) for x in left)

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
        opposite step, and that decays. A state without a trace for the bias gets one.
        """
        if self.bias is None:
            return state
        first, *others, last = *state, *self.at_rest(*state[0].current.shape)[len(state) :]
        bias = jnp.broadcast_to(self.bias, last.current.shape)
        if self.filtered is not None:
            first = first._replace(current=first.current + self.filtered * (last.current - bias))
        return first, *others, last._replace(current=bias)

    def unbiased(self, state: State) -> State:
        """The same potentials without the bias's trace, once that has been switched off."""
        first, *others, last = state
        current = first.current + (0 if self.filtered is None else self.filtered * last.current)
        return Trace(current, first.voltage + last.voltage), *others

    def driven(self, state: State, currents: Currents, times: Float[Array, " times"]) -> State:
        """Adds the response to each layer's `Current`, which changes its bias, at these times."""
        traces = list(state)
        for population, current in zip(self.populations, currents):
            if current is None:
                continue
            changes = current._changes(population.end - population.first)
            changes = jnp.pad(changes, [(0, 0), (population.first, self.size - population.end)])
            traces[-1] = add(traces[-1], _response(self.leaks[-1], current._edges, changes, times))
            if self.filtered is not None:
                opposite = -self.filtered * changes
                traces[0] = add(
                    traces[0], _response(self.leaks[0], current._edges, opposite, times)
                )
        return tuple(traces)


def _response(leak: Leak, edges: Values, changes: Values, times: Values) -> Trace:
    """The trace at `times`, if its current has these `changes` at the `edges`."""
    after_edges = accumulate(leak, edges[:, None], Trace(changes, jnp.zeros_like(changes)))
    latest = jnp.searchsorted(edges, times) - 1
    has_begun = (latest >= 0)[:, None]
    trace = Trace(*(jnp.where(has_begun, x[latest], 0) for x in after_edges))
    return leak.decay(jnp.where(has_begun, (times - edges[latest])[:, None], 0)).apply(trace)


def potential(state: State) -> Values:
    return summed(trace.voltage for trace in state)


def summed(values: Iterable[Values]) -> Values:
    """`sum`, without the addition of a zero that it would trace."""
    first, *others = values
    return sum(others, first)


class Part(NamedTuple):
    """One trace of one layer."""

    leak: Leak
    drop: Constant | None = None
    is_membrane: bool = True


def parts_of(layer: Layer) -> tuple[list[Part], list[int]]:
    """The layer's traces, without the bias's, and the index of the one that each projection feeds.

    Trace 0 is that of the layer's PSP, and kernels that are derived from the PSP share it. Every
    other kernel gets a trace of its own.
    """
    effective = layer._effective()
    parts: list[Part] = []
    fed = []
    for synapses in layer._synapses:
        fed.append(0 if isinstance(synapses.psp, Derived) else len(parts))
        if not isinstance(synapses.psp, Derived):
            parts.append(Part(Leak.from_kernel(synapses.psp, layer.leak)))
    for index, ahp in enumerate(effective.ahp._exponentials()):
        if index == 0 and layer._has_derived_reset:
            parts[0] = parts[0]._replace(drop=as_constant(ahp.amplitude))
        else:
            parts.append(Part(Leak.from_kernel(ahp), as_constant(ahp.amplitude), index == 0))
    return parts, fed


def filters_bias(layer: Layer) -> bool:
    return layer.filtered_bias and not isinstance(layer.psp, Delta)


def neurons_of(layers: Sequence[Layer], parts: list[list[Part]], is_driven: bool) -> Neurons:
    """Joins the layers, with their `parts`. Those with fewer traces get some that stay zero."""
    zero = jnp.zeros((), layers[0].weights.dtype)
    endless, count = zero + jnp.inf, max(map(len, parts))
    parts = [
        x + [Part(Leak(endless, endless), is_membrane=False)] * (count - len(x)) for x in parts
    ]
    has_bias = is_driven or any(layer.bias is not None for layer in layers)
    if has_bias:
        parts = [[*x, Part(x[0].leak._replace(tau_syn=endless))] for x in parts]

    def join(values: Iterable[Constant | float | None], default: float = 0.0) -> Constant:
        filled = [as_constant(zero + (default if x is None else x)) for x in values]
        if len(layers) == 1:
            return filled[0]
        return jnp.concatenate([jnp.broadcast_to(x, y.size) for x, y in zip(filled, layers)])

    def leak_of(of_layers: Sequence[Part]) -> Leak:
        tau_mem, tau_syn, is_leaky = zip(*(part.leak for part in of_layers))
        all_leak = all(x is None for x in is_leaky)
        return Leak(join(tau_mem), join(tau_syn), None if all_leak else join(is_leaky, default=1))

    def bits(flags: Iterable[bool]) -> int:
        return sum(flag << index for index, flag in enumerate(flags))

    ends = np.cumsum([layer.size for layer in layers]).tolist()
    populations = [
        Population(
            first=end - layer.size,
            end=end,
            shared=bits(part.leak.is_shared for part in its_parts),
            membrane=bits(part.is_membrane for part in its_parts),
            leaks=layer.leak,
            sets=layer.reset is not None,
            holds=layer.hold,
        )
        for layer, its_parts, end in zip(layers, parts, ends)
    ]
    drops = {index: [part.drop for part in x] for index, x in enumerate(zip(*parts))}
    drops = {index: x for index, x in drops.items() if any(drop is not None for drop in x)}
    is_filtered = list(map(filters_bias, layers))
    return Neurons(
        leaks=tuple(map(leak_of, zip(*parts))),
        threshold=join(layer.threshold for layer in layers),
        refractory=join(layer.refractory for layer in layers),
        reset=join(layer.reset for layer in layers),
        bias=join(layer.bias for layer in layers) if has_bias else None,
        filtered=join(map(float, is_filtered)) if has_bias and any(is_filtered) else None,
        drops=tuple(map(join, drops.values())),
        ahp_traces=tuple(drops),
        populations=tuple(populations),
    )

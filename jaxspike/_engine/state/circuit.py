"""A group as the state form sees it: `Neurons`, and the projections into them."""

import math
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Flag, Time
from ..._model.connectivity.wiring import Wiring
from ..._model.current import Currents
from ..._xla.arrays import fast_max
from ...kernels import Delta
from ..groups import Group
from ..queue import Queue
from .neurons import Neurons, neurons_of, parts_of, summed
from .shapes import Values
from .traces import Leak, Trace


class Projection(eqx.Module):
    """From some of a group's sources to one trace of one of its populations."""

    weights: Float[Array, " parameters"]  # as `Wiring.arranged`
    delays: Float[Array, "*parameters"]  # or one for all
    leak: Leak  # of its trace, for its own targets alone
    wiring: Wiring = eqx.field(static=True)
    sources: range = eqx.field(static=True)
    targets: range = eqx.field(static=True)
    population: int = eqx.field(static=True)
    trace: int = eqx.field(static=True)
    is_delta: bool = eqx.field(static=True)

    @property
    def is_dense(self) -> bool:
        return self.wiring.fan_out is None

    def jump(self, weights: Values) -> Trace:
        """What arrivals with these weights add to the trace."""
        zeros = jnp.zeros_like(weights)
        return Trace(zeros, weights) if self.is_delta else Trace(weights, zeros)

    def of_its_sources(self, spikes: Queue) -> Queue:
        """The spikes with their sources counted from its first. All others become padding."""
        sources = spikes.sources - self.sources.start
        is_its = (sources >= 0) & (sources < len(self.sources)) & (spikes.times > -jnp.inf)
        return Queue(jnp.where(is_its, spikes.times, jnp.inf), jnp.where(is_its, sources, 0))

    def reach(self, sources: Int[Array, " spikes"]) -> tuple[Array, Values, Values, Leak]:
        """The targets, weights, delays and leaks of their synapses, as `[spikes, width]`.

        The targets count from its first. Padding has a weight of zero.
        """
        targets, parameters, exists = self.wiring.reach(sources)

        def at_synapses(values: Values) -> Values:
            if not values.ndim:
                return values
            if self.is_dense:  # whole rows are faster
                return values.reshape(-1, len(self.targets))[parameters[:, 0] // len(self.targets)]
            return values[parameters]

        leak = self.leak
        if not self.is_dense:
            leak = jax.tree.map(lambda x: x[targets] if x.ndim else x, leak)
        weights = jnp.where(exists, at_synapses(self.weights), 0)
        return targets, weights, at_synapses(self.delays), leak


class Circuit(eqx.Module):
    neurons: Neurons
    projections: tuple[Projection, ...]
    channels: int = eqx.field(static=True)
    is_recurrent: bool = eqx.field(static=True)
    memory: float = eqx.field(static=True)  # the age at which a spike stops acting

    @property
    def size(self) -> int:
        """The number of neurons."""
        return self.neurons.size

    @property
    def dtype(self) -> jnp.dtype:
        return self.neurons.threshold.dtype

    def reading(self, own: bool) -> list[Projection]:
        """The projections from its own neurons, or those from its channels."""
        return [x for x in self.projections if (x.sources.start >= self.channels) == own]

    def as_sources(self, own: Queue) -> Queue:
        """The spikes of its neurons, numbered as sources."""
        return own._replace(sources=own.sources + self.channels)

    def longest(self, own: bool) -> Time:
        delays = (lax.stop_gradient(x.delays).max() for x in self.reading(own))
        return reduce(jnp.maximum, delays, jnp.zeros((), self.dtype))

    def forgets(self) -> Flag:
        """Whether cutting responses off at `memory` changes more than rounding does."""
        if self.memory == math.inf:
            return jnp.array(False)
        tails = (
            jnp.abs(x.weights).max() * x.leak.envelope(fast_max(self.memory - x.delays.max(), 0))
            for x in self.projections
        )
        cut = reduce(fast_max, tails, summed(self.neurons.drops_after(self.memory)))
        return (cut > 4 * jnp.finfo(cut.dtype).eps * self.neurons.threshold).any()


def assemble(group: Group, memory: float, currents: Currents = ()) -> Circuit:
    """Turns a group into a `Circuit`, differentiably."""
    if memory < math.inf:  # only the paper's neurons and matrices can forget
        group = Group.alone(group.for_window_form(currents))
    parts, fed_traces = zip(*map(parts_of, group.layers))
    projections = []
    for index, (layer, targets) in enumerate(zip(group.layers, group.neurons)):
        acting = layer._effective()._synapses
        for synapses, first, trace in zip(acting, group.links.firsts[index], fed_traces[index]):
            connectivity = synapses._connectivity
            wiring, delays = connectivity._wiring, synapses.delays
            if not wiring.width:
                continue
            weights = wiring.arranged(connectivity._parameters)
            if delays.size > 1:
                delays = wiring.arranged(connectivity._per_parameter(delays))
            else:
                delays = delays.reshape(())
            if memory < math.inf:  # a spike that expires before it lands has no effect
                weights = jnp.where(delays < memory, weights, 0)
            projection = Projection(
                weights=weights,
                delays=delays,
                leak=parts[index][trace].leak,
                wiring=wiring,
                sources=range(first, first + connectivity.shape[1]),
                targets=targets,
                population=index,
                trace=trace,
                is_delta=isinstance(synapses.psp, Delta),
            )
            projections.append(projection)
    neurons = neurons_of(group.layers, list(parts), is_driven=any(currents))
    return Circuit(neurons, tuple(projections), group.links.channels, group.is_recurrent, memory)

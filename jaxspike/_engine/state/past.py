"""What a layer brings to time zero: its bias, and all that an earlier run has left in it.

A spike that has landed on all its targets lives on in the traces alone. One that is still under way
is kept as a spike, and the next run works out its whole effect. So every arrival counts exactly
once, even if training changes the delays in between.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Flag, Time
from ..._xla.arrays import read_slice
from ..._xla.lanes import gather
from ..queue import Queue, flatten, in_order
from .circuit import Circuit, State
from .shapes import PerSynapse, Values
from .traces import Leak, Trace, add


class Past(NamedTuple):
    """A layer at time zero, from which its times count.

    It lacks the inputs that are still under way, which go into the next run's incoming queue.
    """

    traces: State
    latest: Float[Array, "*trials neurons"]  # each neuron's last spike, or -inf
    feedback: Queue  # the history of the layer's own spikes that are still under way

    @classmethod
    def at_rest(cls, circuit: Circuit, capacity: int = 0) -> "Past":
        """A past in which nothing has happened, with slots for `capacity` spikes under way."""
        dtype = circuit.weights.dtype
        never = jnp.full(circuit.size, -jnp.inf, dtype)
        return cls(
            circuit.neurons.at_rest(circuit.size), never, Queue.blank_history(capacity, dtype)
        )

    @classmethod
    def from_history(cls, circuit: Circuit, own: Queue, elapsed: Time | None) -> "Past":
        """The past of a layer, given all its `own` spikes that still act.

        The traces get their resets, and what a bias has built up in `elapsed` ms. The spikes all
        count as under way, so that the run works out their feedback and their expiries.
        """
        neurons, rest = circuit.neurons, cls.at_rest(circuit)
        acts = jnp.isfinite(own.times)
        drops = gather(neurons, own.sources).drops_after(jnp.where(acts, -own.times, 0), acts)
        per_neuron = tuple(jnp.zeros_like(rest.latest).at[own.sources].add(x) for x in drops)
        traces = rest.traces
        if elapsed is not None:
            traces = neurons.advance(neurons.biased(traces), elapsed)
        times = jnp.where(own.times < jnp.inf, own.times, -jnp.inf)
        latest = rest.latest.at[own.sources].max(times)
        return cls(neurons.lower(traces, per_neuron), latest, own)

    @classmethod
    def if_any(cls, circuit: Circuit, past: "Past | None") -> "Past | None":
        """`past` with the present bias switched on, or None if the layer has neither."""
        if circuit.neurons.bias is None:
            return past
        past = cls.at_rest(circuit) if past is None else past
        return past._replace(traces=circuit.neurons.biased(past.traces))


class Handover(NamedTuple):
    """What the end of one run leaves for the next."""

    past: Past
    inputs: Queue  # the history of the inputs that are still under way
    overflowed: Flag  # whether more spikes were under way than could be kept


def hand_over(
    circuit: Circuit,
    past: Past,
    incoming: Queue,
    own: Float[Array, "neurons max_spikes"],
    duration: Time,
    capacity: int,
    simplified: bool = False,
) -> Handover:
    """The layer at the end of a run, given all its spikes. Plain autodiff applies.

    Up to `capacity` inputs may still be under way. The `simplified` rule stops the gradient that
    would go through a neuron's resets and its last spike.
    """
    neurons, channels = circuit.neurons, circuit.channels
    traces = list(neurons.advance(neurons.biased(past.traces), duration))
    projections = [(incoming, slice(channels), capacity)]
    if circuit.is_recurrent:
        feedback = past.feedback.followed_by(in_order(*flatten(own)))
        projections.append((feedback, slice(channels, None), past.feedback.capacity))

    histories, overflowed = [], jnp.array(False)
    for index, (spikes, rows, slots) in enumerate(projections):
        trace, longest = circuit.fed_traces[index], circuit.longest[index]
        spikes = spikes._replace(times=spikes.times - duration)
        weights, delays = circuit.weights[rows], circuit.delays[rows]
        landed = _trace_of_landed(neurons.leaks[trace], weights, delays, longest, spikes)
        traces[trace] = add(traces[trace], landed)
        history, is_full = _under_way(spikes, longest, slots)
        histories.append(history)
        overflowed |= is_full

    own = (lax.stop_gradient(own) if simplified else own).T - duration
    is_spike = own < jnp.inf
    drops = neurons.drops_after(jnp.where(is_spike, -own, 0), where=is_spike)
    last = jnp.take_along_axis(own, jnp.maximum(is_spike.sum(0, keepdims=True) - 1, 0), 0)[0]
    next_past = Past(
        traces=neurons.lower(tuple(traces), tuple(drop.sum(0) for drop in drops)),
        latest=jnp.where(is_spike[0], last, past.latest - duration),
        feedback=histories[-1] if circuit.is_recurrent else past.feedback,
    )
    return Handover(next_past, inputs=histories[0], overflowed=overflowed)


def _trace_of_landed(
    leak: Leak, weights: PerSynapse, delays: PerSynapse, longest: Time, spikes: Queue
) -> Trace:
    """What the spikes that have landed everywhere by time zero have left in each neuron.

    Each source gets one trace, as if all its delays were the `longest`. A synapse then lets that
    trace decay for as long as its own delay is shorter. So a spike costs no row of the weights.
    """
    landings = spikes.times[:, None] + longest
    has_landed = (landings < 0) & (landings > -jnp.inf)
    decay = leak.decay(jnp.where(has_landed, -landings, 0))

    def per_source(shares: Values) -> Values:
        return jax.ops.segment_sum(jnp.where(has_landed, shares, 0), spikes.sources, len(weights))

    of_sources = Trace(per_source(decay.current), per_source(decay.transfer))
    of_synapses = leak.decay(longest - delays).apply(of_sources)
    return jax.tree.map(lambda x: (weights * x).sum(0), of_synapses)


def _under_way(spikes: Queue, longest: Time, capacity: int) -> tuple[Queue, Flag]:
    """The history of the spikes that have not landed everywhere, and whether it overflowed."""
    spikes = Queue.blank_history(capacity, spikes.times.dtype).followed_by(spikes)
    has_landed, end = spikes.times + longest < 0, (spikes.times < jnp.inf).sum(dtype=jnp.int32)
    spikes = spikes._replace(times=jnp.where(has_landed, -jnp.inf, spikes.times))
    times, sources = (read_slice(x, end - capacity, capacity) for x in spikes)
    return Queue.padded(times, sources), end - has_landed.sum(dtype=jnp.int32) > capacity

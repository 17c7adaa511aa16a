"""What a layer brings to time zero: its bias, and all that an earlier run has left in it.

A spike that has landed on all its targets lives on in the traces alone. One that is still under way
is kept as a spike, and the next run works out its whole effect. So no arrival counts twice or
never, even if training changes the delays in between.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import cut
from ..._xla.lanes import gather
from ..clock import after
from ..queue import Queue, flatten, in_order
from .circuit import Circuit, State
from .traces import Leak, Trace, add


class Past(NamedTuple):
    """Times count from zero. Inputs that are still under way go into the incoming queue."""

    traces: State
    latest: Array  # each neuron's last spike, or -inf
    feedback: Queue  # the history of the layer's own spikes that are still under way

    @classmethod
    def at_rest(cls, circuit: Circuit, capacity: int = 0) -> "Past":
        dtype = circuit.weights.dtype
        never = jnp.full(circuit.size, -jnp.inf, dtype)
        return cls(circuit.neurons.at_rest(circuit.size), never, Queue.none(capacity, dtype))

    @classmethod
    def of_history(cls, circuit: Circuit, own: Queue, elapsed: Array | None) -> "Past":
        """From all of its `own` spikes that count, and the time for which the bias has been on."""
        neurons, (rest, never, _) = circuit.neurons, cls.at_rest(circuit)
        is_forgotten = circuit.forgets() & (own.times + circuit.memory < 0)
        counts = jnp.isfinite(own.times) & ~is_forgotten
        drops = gather(neurons, own.sources).drops_after(jnp.where(counts, -own.times, 0), counts)
        by_neuron = tuple(jnp.zeros_like(never).at[own.sources].add(x) for x in drops)
        charged = rest if elapsed is None else neurons.advance(neurons.biased(rest), elapsed)
        latest = never.at[own.sources].max(jnp.where(own.times < jnp.inf, own.times, -jnp.inf))
        return cls(neurons.lower(charged, by_neuron), latest, own)

    @classmethod
    def if_any(cls, circuit: Circuit, past: "Past | None") -> "Past | None":
        """With the present bias switched on. None for a layer at rest that has none."""
        if circuit.neurons.bias is None:
            return past
        past = cls.at_rest(circuit) if past is None else past
        return past._replace(traces=circuit.neurons.biased(past.traces))

    def ready(self, circuit: Circuit) -> Array:
        """The end of each neuron's refractory period."""
        return after(self.latest, circuit.neurons.refractory)


class Handover(NamedTuple):
    """From the end of one run to the next."""

    past: Past
    inputs: Queue  # the history of those that are still under way
    overflowed: Array


def hand_over(
    circuit: Circuit,
    past: Past,
    incoming: Queue,
    own: Array,
    duration: Array,
    capacity: int,
    simplified: bool = False,
) -> Handover:
    """Given all spikes of a run; `own` is `[neurons, room]`. Plain autodiff applies."""
    neurons = circuit.neurons
    traces = list(neurons.advance(neurons.biased(past.traces), duration))
    queues, rooms = [incoming], [capacity, past.feedback.capacity]
    if circuit.is_recurrent:
        queues.append(past.feedback.then(in_order(*flatten(own), quickly=True)))

    kept, overflowed = [], jnp.array(False)
    for index, (queue, trace) in enumerate(zip(queues, circuit.traces)):
        rows = slice(circuit.channels, None) if index else slice(circuit.channels)
        queue, longest = queue._replace(times=queue.times - duration), circuit.longest[index]
        landed = _of_landed(
            neurons.leaks[trace], circuit.weights[rows], circuit.delays[rows], longest, queue
        )
        traces[trace] = add(traces[trace], landed)
        under_way, is_full = _under_way(queue, longest, rooms[index])
        kept.append(under_way)
        overflowed |= is_full

    own = (lax.stop_gradient(own) if simplified else own).T - duration
    is_spike = own < jnp.inf
    drops = neurons.drops_after(jnp.where(is_spike, -own, 0), is_spike)
    last = jnp.take_along_axis(own, jnp.maximum(is_spike.sum(0, keepdims=True) - 1, 0), 0)[0]
    left = Past(
        neurons.lower(tuple(traces), tuple(x.sum(0) for x in drops)),
        jnp.where(is_spike[0], last, past.latest - duration),
        kept[1] if circuit.is_recurrent else past.feedback,
    )
    return Handover(left, kept[0], overflowed)


def _of_landed(leak: Leak, weights: Array, delays: Array, longest: Array, spikes: Queue) -> Trace:
    """What the spikes that have landed everywhere by time zero have left in each neuron.

    Each source gets one trace, as if all its delays were the `longest`. A synapse then lets that
    trace decay for as long as its own delay is shorter. So a spike costs no row of the weights.
    """
    landings = spikes.times[:, None] + longest
    counts = (landings < 0) & (landings > -jnp.inf)
    decay = leak.decay(jnp.where(counts, -landings, 0))

    def by_source(shares: Array) -> Array:
        return jax.ops.segment_sum(jnp.where(counts, shares, 0), spikes.sources, len(weights))

    sent = Trace(by_source(decay.current), by_source(decay.transfer))
    return jax.tree.map(lambda x: (weights * x).sum(0), leak.decay(longest - delays).of(sent))


def _under_way(spikes: Queue, longest: Array, capacity: int) -> tuple[Queue, Array]:
    """The history of all other spikes, and whether they are too many for it."""
    spikes = Queue.none(capacity, spikes.times.dtype).then(spikes)
    has_landed, end = spikes.times + longest < 0, (spikes.times < jnp.inf).sum(dtype=jnp.int32)
    last = Queue(jnp.where(has_landed, -jnp.inf, spikes.times), spikes.sources)
    kept = Queue.of(*(cut(x, end - capacity, capacity) for x in last))
    return kept, end - has_landed.sum(dtype=jnp.int32) > capacity

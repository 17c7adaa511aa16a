"""What a group brings to time zero: its bias, and all that an earlier run has left in it.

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
from ..._model.current import Currents
from ..._xla.arrays import read_slice
from ..._xla.blocks import over_blocks
from ..._xla.lanes import gather
from ..queue import Queue, flatten, in_order
from .circuit import Circuit, Projection
from .neurons import Neurons, State
from .shapes import Mask, Values
from .traces import Trace, add

# The most values that a spike counts as in a block. Each block costs a gradient all the weights,
# so a wide layer must not make the blocks short.
WORK_PER_SPIKE = 16


class Past(NamedTuple):
    """A group at time zero, from which its times count.

    It lacks the inputs that are still under way, which go into the next run's incoming queue.
    """

    traces: State
    latest: Float[Array, "*trials neurons"]  # each neuron's last spike, or -inf
    feedback: Queue  # the history of its own spikes that are still under way
    held: Float[Array, "*trials neurons"] | None = None  # the voltage, or inf; see `Releases`

    @classmethod
    def at_rest(cls, circuit: Circuit, capacity: int = 0) -> "Past":
        """A past in which nothing has happened, with slots for `capacity` spikes under way."""
        never = jnp.full(circuit.size, -jnp.inf, circuit.dtype)
        feedback = Queue.blank_history(capacity, circuit.dtype)
        held = -never if any(x.holds for x in circuit.neurons.populations) else None
        return cls(circuit.neurons.at_rest(circuit.size), never, feedback, held)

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


class Releases(NamedTuple):
    """What a `reset` to a value, or a `hold`, adds to the potential of a spike-response neuron.

    After such a spike the traces go on as usual. At the *release*, which is at once or when the
    hold ends, their voltages jump, so that together they have the *held* value. Until then that
    value stands in for them. The jumps depend on every earlier arrival, so the kernel gives them.

    Each array has a column for the past's last spike, and then one for each spike of the run.
    """

    spikes: Float[Array, "neurons slots"]
    times: Float[Array, "neurons slots"]
    held: Float[Array, "neurons slots"]
    has_come: Mask
    jumps: Float[Array, "traces neurons slots"]

    @classmethod
    def of(cls, neurons: Neurons, past: Past | None, own: Values, found: Values) -> "Releases":
        """From the group's `own` spikes, and the releases that the kernel `found`."""
        held, has_come, jumps = found[0], found[1] > 0, found[2:]
        earlier = jnp.full(neurons.size, jnp.inf, own.dtype)
        if past is not None and past.held is not None:
            is_held = past.held < jnp.inf
            earlier = jnp.where(is_held, past.latest, jnp.inf)
            held = held.at[:, 0].set(jnp.where(is_held, past.held, 0))
        spikes = jnp.column_stack([earlier, own])
        holds = neurons.by_neuron(lambda x: x.holds)
        times = spikes + jnp.where(holds, neurons.refractory, 0)[:, None]
        spikes = jnp.where(holds[:, None], spikes, jnp.inf)
        return cls(spikes, jnp.where(has_come, times, jnp.inf), held, has_come, jumps)

    def left_after(self, neurons: Neurons, ages: Values) -> list[Values]:
        """What is left of each trace's jumps at these ages, as `[slots, neurons]`."""
        ages = jnp.where(self.has_come.T, ages, 0)
        return [x.T * jnp.exp(-ages * leak.membrane) for x, leak in zip(self.jumps, neurons.leaks)]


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
    currents: Currents = (),
    found: Values | None = None,
) -> Handover:
    """The group at the end of a run, given all its spikes and the releases that were `found`.

    Up to `capacity` inputs may still be under way. The `simplified` rule stops the gradient that
    would go through a neuron's resets and its last spike. Plain autodiff applies.
    """
    neurons = circuit.neurons
    state = neurons.advance(neurons.biased(past.traces), duration)
    driven = neurons.driven(state, currents, duration[None])
    traces = list(jax.tree.map(lambda x: x.reshape(neurons.size), driven))
    queues = [(incoming, capacity)]
    if circuit.is_recurrent:
        queues.append((past.feedback.followed_by(in_order(*flatten(own))), past.feedback.capacity))

    histories, overflowed = [], jnp.array(False)
    for is_own, (spikes, slots) in zip((False, True), queues):
        spikes, longest = spikes._replace(times=spikes.times - duration), circuit.longest(is_own)
        for projection in circuit.reading(is_own):
            its = projection.of_its_sources(circuit.as_sources(spikes) if is_own else spikes)
            traces[projection.trace] = _with_landed(
                traces[projection.trace], projection, its, longest
            )
        history, is_full = _under_way(spikes, longest, slots)
        histories.append(history)
        overflowed |= is_full

    own, held = lax.stop_gradient(own) if simplified else own, past.held
    if found is not None:
        releases = Releases.of(neurons, past, own, found)
        for index, left in enumerate(releases.left_after(neurons, duration - releases.times.T)):
            traces[index] = add(traces[index], Trace(0 * left[0], left.sum(0)))
        if held is not None:
            is_held = (releases.spikes < jnp.inf) & ~releases.has_come
            held = jnp.where(is_held, releases.held, jnp.inf).min(1)
    own = own.T - duration
    is_spike = own < jnp.inf
    drops = neurons.drops_after(jnp.where(is_spike, -own, 0), where=is_spike)
    state = neurons.lower(tuple(traces), tuple(drop.sum(0) for drop in drops))
    last = jnp.take_along_axis(own, jnp.maximum(is_spike.sum(0, keepdims=True) - 1, 0), 0)[0]
    next_past = Past(
        traces=state if len(state) == len(past.traces) else neurons.unbiased(state),
        latest=jnp.where(is_spike[0], last, past.latest - duration),
        feedback=histories[-1] if circuit.is_recurrent else past.feedback,
        held=held,
    )
    return Handover(next_past, inputs=histories[0], overflowed=overflowed)


def _with_landed(trace: Trace, projection: Projection, spikes: Queue, longest: Time) -> Trace:
    """Adds what the spikes that have landed everywhere by time zero have left in each neuron.

    If the neurons share their leak, each source gets one trace, as if all its delays were the
    `longest`. A synapse then lets that decay for as long as its own delay is shorter. So a spike
    costs no row of the weights.
    """
    landings, sources = spikes.times + longest, spikes.sources
    has_landed = landings < 0
    units = projection.jump(has_landed.astype(landings.dtype))
    if projection.leak.is_shared:
        count = len(projection.sources)
        left = projection.leak.decay(jnp.where(has_landed, -landings, 0)).apply(units)
        units = jax.tree.map(lambda x: jax.ops.segment_sum(x, sources, count), left)
        landings, sources = jnp.zeros(count, landings.dtype), jnp.arange(count, dtype=jnp.int32)

    def add_block(trace: Trace, block: tuple[Values, Array, Trace]) -> Trace:
        landings, sources, units = block
        is_spike, first = (landings <= 0)[:, None], projection.targets.start
        targets, weights, delays, leak = projection.reach(sources)
        ages = jnp.where(is_spike, -landings[:, None], 0) + (longest - delays)
        shares = leak.decay(ages).apply(Trace(*(jnp.where(is_spike, x[:, None], 0) for x in units)))
        if projection.is_dense:
            places = slice(first, projection.targets.stop)
            return Trace(*(x.at[places].add((weights * y).sum(0)) for x, y in zip(trace, shares)))
        return Trace(*(x.at[first + targets].add(weights * y) for x, y in zip(trace, shares)))

    work = min(projection.wiring.width, WORK_PER_SPIKE)
    return over_blocks(add_block, trace, (landings, sources, units), work)


def _under_way(spikes: Queue, longest: Time, capacity: int) -> tuple[Queue, Flag]:
    """The history of the spikes that have not landed everywhere, and whether it overflowed."""
    spikes = Queue.blank_history(capacity, spikes.times.dtype).followed_by(spikes)
    has_landed, end = spikes.times + longest < 0, (spikes.times < jnp.inf).sum(dtype=jnp.int32)
    spikes = spikes._replace(times=jnp.where(has_landed, -jnp.inf, spikes.times))
    times, sources = (read_slice(x, end - capacity, capacity) for x in spikes)
    return Queue.padded(times, sources), end - has_landed.sum(dtype=jnp.int32) > capacity

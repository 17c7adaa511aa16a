"""The state form's backward pass (Eq 12 and 13 in reverse), in two steps.

The first finds each spike's multiplier, from the last spike to the first. The second gives every
array its gradient: the sum over spikes of multiplier times the potential's derivative by it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import add_from, get, larger
from ..._xla.batches import repeat
from ..._xla.lanes import add_rows, assign, gather, if_any, total, width
from ..clock import after
from ..implicit import time_per_potential
from ..queue import Queue
from .adjoint import Adjoint, Duals, Log, Response, at_arrivals, before, move_back
from .circuit import Circuit, Projection
from .locate import Spiking
from .traces import Trace


class Trial(NamedTuple):
    """What the forward pass leaves."""

    incoming: Queue
    spiking: Spiking  # flat
    log: Log
    count: Array  # of the spikes
    forgets: Array


class Sweep(NamedTuple):
    """Reads the adjoint at the arrivals of a projection's spikes, from the last to the first."""

    projection: Projection
    response: Response
    trial: Trial
    memory: float

    def begin(self) -> tuple[Adjoint, Adjoint]:
        """The adjoint of all later spikes, and of those that have forgotten the arrival."""
        size = self.projection.weights.shape[1]
        return (self.response.at_rest(self.trial.log, self.trial.count, size),) * 2

    def read(
        self, adjoints: tuple[Adjoint, Adjoint], multipliers: Array, spikes: Queue, is_real: Array
    ) -> tuple[tuple[Adjoint, Adjoint], Duals]:
        """Rows of spikes that are not real are zero."""
        x, log, response = self.projection, self.trial.log, self.response
        latest = jnp.where(is_real, spikes.times, -jnp.inf).max()
        latest = jnp.where(is_real.any(), latest, jnp.finfo(latest.dtype).max / 4)
        emitted = jnp.where(is_real, spikes.times, latest)
        delays = gather(x.delays, spikes.sources)
        arrivals, is_shared = emitted[:, None] + delays, x.shortest == x.longest
        later = move_back(response, adjoints[0], log, multipliers, latest + x.longest, False)
        earliest = emitted.min() + x.shortest
        duals = at_arrivals(response, later, log, multipliers, arrivals, earliest, is_shared)

        def forget(carry: tuple[Adjoint, Duals]) -> tuple[Adjoint, Duals]:
            expiry = jnp.where(self.trial.forgets, emitted + self.memory, jnp.inf)
            past = move_back(response, carry[0], log, multipliers, latest + self.memory, True)
            lost = at_arrivals(
                response, past, log, multipliers, arrivals, expiry.min(), jnp.array(False), expiry
            )
            kept = jax.tree.map(
                lambda x, y: jnp.where(delays < self.memory, x - y, 0), carry[1], lost
            )
            return jax.tree.map(
                lambda x, y: jnp.where(self.trial.forgets, x, y), (past, kept), carry
            )

        past = adjoints[1]
        if self.memory < math.inf:
            past, duals = if_any(self.trial.forgets, forget, (past, duals))
        return (later, past), jax.tree.map(lambda x: jnp.where(is_real[:, None], x, 0), duals)

    def by_arrival(self, adjoint: Trace, sources: Array) -> Array:
        """The derivative by the time of each arrival."""
        leak, weights = self.response.leak, gather(self.projection.weights, sources)
        return weights * (leak.synapse * adjoint.current - leak.membrane * adjoint.voltage)


class BySynapses(NamedTuple):
    """A projection's gradient. What is not wanted is None."""

    weights: Array | None  # [pre, post]
    delays: Array | None
    constants: tuple[Array, ...]  # by neuron, for each of the response's changes


def through_synapses(
    sweep: Sweep, multipliers: Array, spikes: Queue, sums: BySynapses, by_times: Array | None
) -> tuple[BySynapses, Array | None]:
    """Adds to the gradient of a projection, and to that of the times of the `spikes` through it."""
    size = width(128)

    def step(carry: tuple) -> tuple:
        end, adjoints, sums, by_times = carry
        some, is_real = before(spikes, end, size)
        adjoints, (adjoint, *changes) = sweep.read(adjoints, multipliers, some, is_real)
        by_arrival = sweep.by_arrival(adjoint, some.sources)
        weights = gather(sweep.projection.weights, some.sources)
        by_rows = (
            None if x is None else add_rows(x, some.sources, rows)
            for x, rows in ((sums.weights, adjoint.current), (sums.delays, by_arrival))
        )
        constants = (x + (weights * y.current).sum(0) for x, y in zip(sums.constants, changes))
        start = larger(end - size, 0)
        if by_times is not None:
            by_times = add_from(by_times, start, total(by_arrival))
        return start, adjoints, BySynapses(*by_rows, tuple(constants)), by_times

    log, count = sweep.trial.log, sweep.trial.count
    end = spikes.count_before(jnp.where(count > 0, get(log.times, count - 1), -jnp.inf))
    return repeat(lambda x: x[0] > 0, step, (end, sweep.begin(), sums, by_times))[2:]


def over_later_spikes(
    circuit: Circuit, trial: Trial, multipliers: Array, spikes: Log, is_real: Array
) -> tuple[Array, Array]:
    """For some spikes, sums over the later ones of the same neuron that their resets reach.

    The terms are `multiplier · exp(-age / tau)`, and that times the age.
    """
    room, size = len(multipliers) // circuit.size, width(16)
    rate = gather(circuit.neurons.leaks[circuit.neurons.reset_trace].membrane, spikes.neurons)
    reach = (8 - math.log(jnp.finfo(rate.dtype).eps)) / rate
    expiry = spikes.times + jnp.where(trial.forgets, jnp.minimum(reach, circuit.memory), reach)
    ends = (spikes.neurons + 1) * room

    def look_up(ahead: Array) -> tuple[Array, Array, Array]:
        places = spikes.places + ahead[:, None]
        times = gather(trial.spiking.times, places)
        return places, times, is_real & (places < ends) & (times < expiry)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        places, times, counts = look_up(carry[0] + jnp.arange(size, dtype=jnp.int32))
        ages = jnp.where(counts, times - spikes.times, 0)
        terms = jnp.where(counts, gather(multipliers, places) * jnp.exp(-ages * rate), 0)
        return carry[0] + size, carry[1] + terms.sum(0), carry[2] + (terms * ages).sum(0)

    zeros = jnp.zeros_like(spikes.times)
    return repeat(lambda x: look_up(x[0][None])[2].any(), step, (jnp.int32(1), zeros, zeros))[1:]


class ByNeurons(NamedTuple):
    threshold: Array
    refractory: Array
    drop: Array
    reset_rate: Array


class Solution(NamedTuple):
    """All but the last are flat `[neurons, max_spikes]`."""

    multipliers: Array
    by_times: Array  # the whole derivative of the loss by each spike time
    by_inputs: Array | None  # what spikes that are tied to an input's expiry pass on to it


def solve(
    circuit: Circuit, trial: Trial, cotangent: Array, by_inputs: Array | None, simplified: bool
) -> Solution:
    """Eq 12 and 13, transposed: a spike's time matters to the loss and to every later spike."""
    size, feedback = width(32), circuit.feedback
    sweep = None
    if feedback is not None:
        response = Response(circuit.neurons.leaks[feedback.trace], ())
        sweep = Sweep(feedback, response, trial, circuit.memory)

    def step(carry: tuple[Array, Any, Solution]) -> tuple[Array, Any, Solution]:
        end, adjoints, (multipliers, by_times, by_inputs) = carry
        spikes, is_real = before(trial.log, end, size)
        neurons = gather(circuit.neurons, spikes.neurons)
        slopes, is_released = (
            gather(trial.spiking.slopes, spikes.places),
            _is_released(circuit, trial, spikes),
        )
        has_jumped = is_real & ~is_released & (slopes == jnp.inf)
        if size > 1:  # what a jump passes on is added below, so it must be the earliest here
            is_real &= lax.cumsum(has_jumped.astype(jnp.int32), reverse=True) <= has_jumped
            has_jumped &= is_real
        factors = jnp.where(is_released, 0, time_per_potential(slopes, neurons.threshold))
        factors = jnp.where(is_real, factors, 0)

        moved = gather(by_times, spikes.places)
        if not simplified:
            rate = neurons.leaks[neurons.reset_trace].membrane
            resets, _ = over_later_spikes(circuit, trial, multipliers, spikes, is_real)
            moved -= neurons.drop * rate * resets
        if sweep is not None:
            own = Queue(spikes.times, spikes.neurons)
            adjoints, (adjoint,) = sweep.read(adjoints, multipliers, own, is_real)
            moved += total(sweep.by_arrival(adjoint, spikes.neurons))
        moved = jnp.where(is_real, moved, 0)
        if size > 1:
            links = _links(circuit, trial, spikes, is_real, factors, is_released, simplified)
            moved = _follow_chains(links, moved)

        multipliers = assign(multipliers, spikes.places, factors * moved, is_real)
        if not simplified:
            passed = jnp.where(is_real & is_released, moved, 0)
            by_times = add_rows(by_times, larger(spikes.places - 1, 0), passed)
        by_times = assign(by_times, spikes.places, moved, is_real)
        if circuit.memory < math.inf:
            spike = get(spikes, jnp.argmax(has_jumped))
            share = jnp.where(has_jumped, moved, 0).sum()
            by_times, by_inputs = if_any(
                has_jumped.any(),
                lambda x: _pass_on_jump(circuit, trial, spike, share, simplified, *x),
                (by_times, by_inputs),
            )
        solution = Solution(multipliers, by_times, by_inputs)
        return end - is_real.sum(dtype=jnp.int32), adjoints, solution

    carry = (
        trial.count,
        sweep and sweep.begin(),
        Solution(jnp.zeros_like(cotangent), cotangent, by_inputs),
    )
    return repeat(lambda x: x[0] > 0, step, carry)[2]


def through_neurons(
    circuit: Circuit, trial: Trial, solution: Solution, sums: ByNeurons
) -> ByNeurons:
    size = width(128)

    def step(carry: tuple[Array, ByNeurons]) -> tuple[Array, ByNeurons]:
        spikes, is_real = before(trial.log, carry[0], size)
        multipliers, moved = gather(solution[:2], spikes.places)
        resets, aged = over_later_spikes(circuit, trial, solution.multipliers, spikes, is_real)
        parts = ByNeurons(
            -multipliers,
            jnp.where(_is_released(circuit, trial, spikes), moved, 0),
            -resets,
            gather(circuit.neurons.drop, spikes.neurons) * aged,
        )
        parts = jax.tree.map(lambda x: jnp.where(is_real, x, 0), parts)
        return larger(carry[0] - size, 0), add_rows(carry[1], spikes.neurons, parts)

    return repeat(lambda x: x[0] > 0, step, (trial.count, sums))[1]


def _is_released(circuit: Circuit, trial: Trial, spikes: Log) -> Array:
    """Whether spikes came as soon as the refractory period was over."""
    room = len(trial.spiking.times) // circuit.size
    earlier = gather(trial.spiking.times, larger(spikes.places - 1, 0))
    ready = after(earlier, gather(circuit.neurons.refractory, spikes.neurons))
    return (spikes.places > spikes.neurons * room) & (spikes.times <= ready)


def _links(
    circuit: Circuit,
    trial: Trial,
    spikes: Log,
    is_real: Array,
    factors: Array,
    is_released: Array,
    simplified: bool,
) -> Array:
    """How each of some spikes (a column) moves with each other one (a row)."""
    neurons, pairs = gather(circuit.neurons, spikes.neurons), is_real[:, None] & is_real
    times = jnp.where(is_real, spikes.times, 0)
    is_remembered = pairs & (~trial.forgets | (times < times[:, None] + circuit.memory))
    by_time = jnp.zeros(pairs.shape, times.dtype)
    if (x := circuit.feedback) is not None:
        synapses = spikes.neurons[:, None] * circuit.size + spikes.neurons
        weights, delays = gather((x.weights.ravel(), x.delays.ravel()), synapses)
        leak, ages = neurons.leaks[x.trace], times - (times[:, None] + delays)
        psp = leak.decay(larger(ages, 0)).of(Trace(weights, jnp.zeros_like(weights)))
        by_time -= jnp.where(ages > 0, leak.slope(psp), 0)
    if simplified:
        return jnp.where(is_remembered, by_time, 0) * factors
    ages, rate = times - times[:, None], neurons.leaks[neurons.reset_trace].membrane
    is_reset = (spikes.neurons[:, None] == spikes.neurons) & (ages > 0)
    by_time -= jnp.where(is_reset, rate * neurons.drop_after(larger(ages, 0)), 0)
    follows = pairs & is_released & (spikes.places == spikes.places[:, None] + 1)
    return jnp.where(is_remembered, by_time, 0) * factors + follows


def _follow_chains(links: Array, direct: Array) -> Array:
    """Solves `x = direct + links @ x`, for triangular links, by doubling the length of a chain."""
    for _ in range((len(links) - 1).bit_length()):
        direct += jnp.matmul(links, direct, precision="highest")
        links = jnp.matmul(links, links, precision="highest")
    return direct


def _pass_on_jump(
    circuit: Circuit,
    trial: Trial,
    spike: Log,
    moved: Array,
    simplified: bool,
    by_times: Array,
    by_inputs: Array | None,
) -> tuple[Array, Array | None]:
    """A spike that comes as a response is forgotten moves with the spike of that response."""

    def is_cause(times: Array, weights: Array) -> Array:
        return ((times + circuit.memory == spike.times) & (weights != 0)).astype(times.dtype)

    def column(projection: Projection) -> Array:
        return lax.dynamic_index_in_dim(projection.weights, spike.neurons, 1, keepdims=False)

    inputs = is_cause(trial.incoming.times, gather(column(circuit.inward), trial.incoming.sources))
    own = trial.spiking.times.reshape(circuit.size, -1)
    resets = is_cause(own, (jnp.arange(circuit.size) == spike.neurons)[:, None]).ravel()
    feedback = jnp.zeros_like(resets)
    if circuit.feedback is not None:
        feedback = is_cause(own, column(circuit.feedback)[:, None]).ravel()
    share = moved / jnp.maximum(total(inputs) + total(resets + feedback), 1)
    by_times += share * (feedback if simplified else feedback + resets)
    return by_times, None if by_inputs is None else by_inputs + share * inputs

"""The first step of the backward pass: Eq 12 and 13 transposed, from the last spike to the first.

A spike's time matters to the loss, and to every later spike that it reaches. Divided by the slope,
that gives its multiplier: the derivative of the loss by the potential at the spike.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, larger, put
from ..._xla.batches import repeat
from ..._xla.lanes import add_rows, assign, gather, if_any, if_needed, total, width
from ..implicit import time_per_potential
from ..queue import Queue
from .adjoint import Adjoint, Log, Response, Sweep, before
from .circuit import Circuit
from .routes import Route, Routes, Synapse
from .traces import Trace
from .trial import Trial, are_first, are_released, over_later_spikes


class Solution(NamedTuple):
    """All but the last are flat, from `[neurons, max_spikes]`."""

    multipliers: Array
    by_times: Array  # of a spike that is tied to an instant, the whole derivative by its time
    by_inputs: Array | None  # what spikes that are tied to an input's expiry pass on to it


def solve(
    circuit: Circuit, trial: Trial, cotangent: Array, by_inputs: Array | None, simplified: bool
) -> Solution:
    """A CPU takes one spike a turn, and an accelerator a few dozen that may reach each other."""
    size = width(32)

    def step(carry: tuple[Array, Adjoint | None, Solution]) -> tuple:
        end, adjoints, (multipliers, by_times, by_inputs) = carry
        spikes, is_real = before(trial.log, end, size)
        neurons, slopes = (
            gather(circuit.neurons, spikes.neurons),
            gather(trial.spiking.slopes, spikes.places),
        )
        is_released = are_released(circuit, trial, spikes)
        has_jumped = is_real & ~is_released & (slopes == jnp.inf)
        if size > 1:  # what a jump passes on is added last, so it must be the earliest here
            is_real &= lax.cumsum(has_jumped.astype(jnp.int32), reverse=True) <= has_jumped
        has_jumped, is_released = has_jumped & is_real, is_released & is_real
        is_crossing = is_real & ~is_released
        factors = jnp.where(is_crossing, time_per_potential(slopes, neurons.threshold), 0)

        moved = gather(by_times, spikes.places)
        if not simplified:
            by_drops, _ = over_later_spikes(circuit, trial, multipliers, spikes, is_real)
            for drop, rate, by_drop in zip(neurons.drops, neurons.ahp_rates, by_drops):
                moved -= drop * rate * by_drop
        if adjoints is not None:
            adjoints, fed_back = _through_feedback(
                circuit, trial, multipliers, spikes, is_real, adjoints
            )
            moved += fed_back
        moved = jnp.where(is_real, moved, 0)
        if size > 1:
            links = _links(circuit, trial, spikes, is_real, factors, is_released, simplified)
            moved = _follow_chains(links, moved)

        def pass_on_release(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            by_times, moved = carry
            if not simplified:
                passed = jnp.where(is_released & ~are_first(circuit, trial, spikes), moved, 0)
                by_times = add_rows(by_times, larger(spikes.places - 1, 0), passed)
            return assign(by_times, spikes.places, moved, is_real), moved

        by_times, moved = if_needed(is_released.any(), pass_on_release, (by_times, moved))
        if circuit.memory < math.inf:
            spike, share = (
                get(spikes, jnp.argmax(has_jumped)),
                jnp.where(has_jumped, moved, 0).sum(),
            )
            pass_on = partial(_pass_on_jump, circuit, trial, simplified)
            by_times, by_inputs, *_ = if_any(
                has_jumped.any(), pass_on, (by_times, by_inputs, spike, share)
            )
        multipliers = assign(multipliers, spikes.places, factors * moved, is_real)
        return (
            end - is_real.sum(dtype=jnp.int32),
            adjoints,
            Solution(multipliers, by_times, by_inputs),
        )

    adjoints = None
    if circuit.is_recurrent:
        at_rest = _feedback(circuit).at_rest(trial.log, trial.total, circuit.size)
        adjoints = jax.tree.map(
            lambda x: jnp.stack([x] * len(_own_routes(trial).table.is_own)), at_rest
        )
    solution = Solution(jnp.zeros_like(cotangent), cotangent, by_inputs)
    return repeat(lambda x: x[0] > 0, step, (trial.total, adjoints, solution))[2]


def _feedback(circuit: Circuit) -> Response:
    return Response(circuit.neurons.leaks[circuit.traces[1]], ())


def _own_routes(trial: Trial) -> Routes:
    return Routes(jax.tree.map(lambda x: x[1::2], trial.routes.table), trial.routes.used >> 1)


def _through_feedback(
    circuit: Circuit,
    trial: Trial,
    multipliers: Array,
    spikes: Log,
    is_real: Array,
    adjoints: Adjoint,
) -> tuple[Adjoint, Array]:
    """What the times of some spikes do to later ones. There is an adjoint for each route."""
    own = Queue(spikes.times, spikes.neurons + circuit.channels)

    def add_route(index: Array, route: Route, carry: tuple[Adjoint, Array]) -> tuple:
        sweep = Sweep(circuit, route, _feedback(circuit), trial.log, multipliers)
        adjoint, (at_arrivals,) = sweep.read(get(carry[0], index), own, is_real)
        return put(carry[0], index, adjoint), carry[1] + total(
            sweep.by_arrival(at_arrivals, own.sources)
        )

    return _own_routes(trial).fold(add_route, (adjoints, jnp.zeros_like(spikes.times)))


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
    if circuit.is_recurrent:
        sources = circuit.channels + spikes.neurons[:, None]
        _, _, weights, delays = Synapse.to_one(circuit, sources, spikes.neurons)
        leak, ages = neurons.leaks[circuit.traces[1]], times - (times[:, None] + delays)
        psp = leak.decay(larger(ages, 0)).of(Trace(weights, jnp.zeros_like(weights)))
        by_time -= jnp.where(ages > 0, leak.slope(psp), 0)
    if simplified:
        return jnp.where(is_remembered, by_time, 0) * factors
    ages = times - times[:, None]
    is_reset = (spikes.neurons[:, None] == spikes.neurons) & (ages > 0)
    for rate, left in zip(neurons.ahp_rates, neurons.drops_after(larger(ages, 0), is_reset)):
        by_time -= rate * left
    follows = pairs & is_reset & is_released & (spikes.places == spikes.places[:, None] + 1)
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
    simplified: bool,
    carry: tuple[Array, Array | None, Log, Array],
) -> tuple[Array, Array | None, Log, Array]:
    """A spike that comes as a response is forgotten moves with the spike of that response."""
    by_times, by_inputs, spike, moved = carry
    weights = lax.dynamic_index_in_dim(circuit.weights, spike.neurons, 1, keepdims=False)
    own = trial.spiking.times.reshape(circuit.size, -1)

    def is_cause(times: Array, reaches: Array) -> Array:
        return ((times + circuit.memory == spike.times) & reaches).astype(times.dtype).ravel()

    inputs = is_cause(trial.incoming.times, gather(weights, trial.incoming.sources) != 0)
    resets = is_cause(own, (jnp.arange(circuit.size) == spike.neurons)[:, None])
    feedback = jnp.zeros_like(resets)
    if circuit.is_recurrent:
        feedback = is_cause(own, weights[circuit.channels :, None] != 0)
    share = moved / jnp.maximum(total(jnp.append(inputs, resets + feedback)), 1)
    by_times += share * (feedback if simplified else feedback + resets)
    by_inputs = None if by_inputs is None else by_inputs + share * inputs
    # If the spike stayed the same, XLA would do all this before it knows whether it is needed.
    return by_times, by_inputs, jax.tree.map(jnp.zeros_like, spike), moved

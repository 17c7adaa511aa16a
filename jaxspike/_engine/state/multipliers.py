"""The first step of the backward pass: the paper's Eq 11 to 13 in reverse mode.

Let Pₖ be the potential of spike k's neuron at the spike's time tₖ, and P'ₖ its slope there. A
change dθ of any parameter or input time must leave Pₖ at the threshold, which is Eq 11:

    dtₖ = -(∂Pₖ/∂θ·dθ + Σⱼ ∂Pₖ/∂tⱼ·dtⱼ) / P'ₖ        over earlier spikes j

Eq 12 and 13 solve this for one weight or one input time, from the first spike to the last. For the
gradient of a single loss L, it is cheaper to solve the transposed system once, from the last spike
to the first:

    gⱼ = ∂L/∂tⱼ + Σₖ λₖ·∂Pₖ/∂tⱼ                       over later spikes k
    λⱼ = -gⱼ / P'ⱼ

Here gⱼ is the *total* derivative of the loss by a spike's time. The *multiplier* λⱼ is the
derivative of the loss by the potential at that spike. The chain rule over Eq 12 or 13 is then

    dL/dθ = Σₖ λₖ·∂Pₖ/∂θ

for every θ at once, which `gradients` works out.

A spike j acts on a later one through its neuron's AHP, as in the paper, and in a recurrent layer
also through a synapse of weight w. In the notation of `traces` and `circuit`, with u = tₖ - tⱼ,

    ∂Pₖ/∂tⱼ = -Σ D·a·exp(-a·u)        if both are spikes of one neuron
              -w·K'(u - delay)

Summed over k, these terms are adjoints; see `adjoint`. The `simplified` rule (Eq 19 and 20) drops
the first. Spikes that are no crossings follow `overshoots` instead.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Index
from ..._xla.arrays import fast_max, get, put
from ..._xla.lanes import gather, lane_count, set_rows, vector_sum
from ..implicit import time_per_potential
from ..queue import Queue
from .adjoint import AdjointLeak
from .circuit import Circuit, Neurons
from .loops import entries_before, while_index
from .overshoots import ByInputs, are_released, pass_on_jump, pass_on_releases
from .residuals import Log, Residuals
from .routes import Route, Synapse
from .shapes import LaneMask, PerLane, PerSlot
from .sweep import Sweep, Tail, sum_over_later_spikes
from .traces import Trace

_LANES = 32  # spikes that an accelerator takes in one turn

_Links = Float[Array, "lanes lanes"]


class Solution(NamedTuple):
    """The multipliers, and what spikes that are no crossings leave in their stead."""

    multipliers: PerSlot  # λ
    by_times: PerSlot  # g for a released spike; for others it may lack the sum over later spikes
    by_inputs: ByInputs  # what spikes at the expiry of an input pass on to that input


class _Turn(NamedTuple):
    """The spikes that one turn of the loop solves for. Each mask is false in a lane of filler."""

    spikes: Log
    neurons: Neurons  # the constants of each spike's neuron
    is_real: LaneMask
    is_released: LaneMask
    has_jumped: LaneMask
    time_per_potential: PerLane  # -1/P' for a crossing, and zero for any other spike


def solve(
    circuit: Circuit, trial: Residuals, cotangent: PerSlot, by_inputs: ByInputs, simplified: bool
) -> Solution:
    """Finds the multipliers of a trial's spikes, given ∂L/∂t as the `cotangent`.

    A CPU takes one spike a turn. An accelerator takes a few dozen, which may act on each other.
    """
    lanes = lane_count(_LANES)

    def step(
        end: Index, carry: tuple[Tail | None, Solution]
    ) -> tuple[Index, tuple[Tail | None, Solution]]:
        tails, solution = carry
        turn = _turn_before(circuit, trial, end, lanes)
        totals = gather(solution.by_times, turn.spikes.slots)
        if not simplified:
            totals = _add_through_ahp(circuit, trial, turn, solution.multipliers, totals)
        if tails is not None:
            tails, fed_back = _through_feedback(circuit, trial, turn, solution.multipliers, tails)
            totals += fed_back
        totals = jnp.where(turn.is_real, totals, 0)
        if lanes > 1:
            totals = _solve_triangular(_links_within(circuit, trial, turn, simplified), totals)
        solution = _store(circuit, trial, turn, totals, solution, simplified)
        return end - turn.is_real.sum(dtype=jnp.int32), (tails, solution)

    tails = _empty_tails(circuit, trial) if circuit.is_recurrent else None
    solution = Solution(jnp.zeros_like(cotangent), by_times=cotangent, by_inputs=by_inputs)
    _, (_, solution) = while_index(lambda end: end > 0, step, trial.total, (tails, solution))
    return solution


def _turn_before(circuit: Circuit, trial: Residuals, end: Index, lanes: int) -> _Turn:
    """Takes the last spikes before index `end` of the log, and says of what kind each is."""
    spikes, is_real = entries_before(trial.log, end, lanes)
    neurons = gather(circuit.neurons, spikes.neurons)
    slopes = gather(trial.spiking.slopes, spikes.slots)
    is_released = are_released(circuit, trial, spikes)
    has_jumped = is_real & ~is_released & (slopes == jnp.inf)
    if lanes > 1:  # what a jump passes on is added last, so earlier spikes wait for the next turn
        is_real &= lax.cumsum(has_jumped.astype(jnp.int32), reverse=True) <= has_jumped
    has_jumped, is_released = has_jumped & is_real, is_released & is_real
    # The slope at a jump is infinite, so that gives zero too.
    factors = jnp.where(is_real & ~is_released, time_per_potential(slopes, neurons.threshold), 0)
    return _Turn(spikes, neurons, is_real, is_released, has_jumped, factors)


def _add_through_ahp(
    circuit: Circuit, trial: Residuals, turn: _Turn, multipliers: PerSlot, totals: PerLane
) -> PerLane:
    """Adds the terms of g that go through the AHP: -Σ D·a·Σₖ λₖ·exp(-a·u)."""
    later = sum_over_later_spikes(circuit, trial, multipliers, turn.spikes, turn.is_real)
    for drop, rate, decayed in zip(turn.neurons.drops, turn.neurons.ahp_rates, later.decayed):
        totals -= drop * rate * decayed
    return totals


def _feedback_leak(circuit: Circuit) -> AdjointLeak:
    _, feedback_trace = circuit.fed_traces
    return AdjointLeak(circuit.neurons.leaks[feedback_trace], tangents=())


def _empty_tails(circuit: Circuit, trial: Residuals) -> Tail:
    """A tail for each route of the layer's own spikes, stacked along a first axis."""
    tail = Tail.empty(circuit, trial, _feedback_leak(circuit))
    return jax.tree.map(lambda x: jnp.stack([x] * len(trial.routes.own().table.is_own)), tail)


def _through_feedback(
    circuit: Circuit, trial: Residuals, turn: _Turn, multipliers: PerSlot, tails: Tail
) -> tuple[Tail, PerLane]:
    """Moves the tails back to the turn's spikes, and gives the terms of g through synapses."""
    own = Queue(turn.spikes.times, turn.spikes.neurons + circuit.channels)

    def add_route(row: Index, route: Route, carry: tuple[Tail, PerLane]) -> tuple[Tail, PerLane]:
        tails, fed_back = carry
        sweep = Sweep(circuit, route, _feedback_leak(circuit), trial.log, multipliers)
        tail, adjoint = sweep.read(get(tails, row), own, turn.is_real)
        tails = put(tails, row, tail)
        return tails, fed_back + vector_sum(sweep.by_arrival(adjoint.value, own.sources))

    return trial.routes.own().fold(add_route, (tails, jnp.zeros_like(own.times)))


def _links_within(circuit: Circuit, trial: Residuals, turn: _Turn, simplified: bool) -> _Links:
    """dtₖ/dtⱼ between the spikes of one turn, with the earlier spike j as the row.

    The sums over later spikes lack these terms, because their multipliers are not yet stored.
    """
    spikes = turn.spikes
    neurons, pairs = gather(circuit.neurons, spikes.neurons), turn.is_real[:, None] & turn.is_real
    times = jnp.where(turn.is_real, spikes.times, 0)
    is_remembered = pairs & (~trial.forgets | (times < times[:, None] + circuit.memory))

    effects = jnp.zeros(pairs.shape, times.dtype)  # ∂Pₖ/∂tⱼ
    if circuit.is_recurrent:
        sources = circuit.channels + spikes.neurons[:, None]
        synapse = Synapse.between(circuit, sources, spikes.neurons)
        leak = neurons.leaks[circuit.fed_traces[-1]]
        ages = times - (times[:, None] + synapse.delays)
        decay = leak.decay(fast_max(ages, 0))
        psp = decay.apply(Trace(synapse.weights, jnp.zeros_like(synapse.weights)))
        effects -= jnp.where(ages > 0, leak.slope(psp), 0)
    if simplified:
        return jnp.where(is_remembered, effects, 0) * turn.time_per_potential

    ages = times - times[:, None]
    is_reset = (spikes.neurons[:, None] == spikes.neurons) & (ages > 0)
    for rate, drop in zip(neurons.ahp_rates, neurons.drops_after(fast_max(ages, 0), is_reset)):
        effects -= rate * drop
    releases = pairs & is_reset & turn.is_released & (spikes.slots == spikes.slots[:, None] + 1)
    return jnp.where(is_remembered, effects, 0) * turn.time_per_potential + releases


def _solve_triangular(links: _Links, direct: PerLane) -> PerLane:
    """Solves `x = direct + links @ x` for strictly triangular links M, without a loop.

    A high enough power of M is zero, so x = ...(1 + M⁴)(1 + M²)(1 + M)·direct.
    """
    for _ in range((len(links) - 1).bit_length()):
        direct += jnp.matmul(links, direct, precision="highest")
        links = jnp.matmul(links, links, precision="highest")
    return direct


def _store(
    circuit: Circuit,
    trial: Residuals,
    turn: _Turn,
    totals: PerLane,
    solution: Solution,
    simplified: bool,
) -> Solution:
    """Stores λ = -g/P' for the turn's spikes. Those that overshoot pass their g on instead."""
    multipliers, by_times, by_inputs = solution
    by_times, totals = pass_on_releases(
        circuit,
        trial,
        turn.spikes,
        totals,
        by_times,
        is_real=turn.is_real,
        is_released=turn.is_released,
        simplified=simplified,
    )
    if circuit.memory < math.inf:
        by_times, by_inputs = pass_on_jump(
            circuit,
            trial,
            turn.spikes,
            totals,
            by_times,
            by_inputs,
            has_jumped=turn.has_jumped,
            simplified=simplified,
        )
    new = turn.time_per_potential * totals
    return Solution(
        set_rows(multipliers, turn.spikes.slots, new, turn.is_real), by_times, by_inputs
    )

"""How a spike moves when anything that caused it moves: the paper's Eq 11 to 13.

The paper's spikes all cross the threshold. Ours may also overshoot it, and are then *pinned* to the
instant that let them fire. So a spike at `t` meets one of three conditions `F = 0`:

    crossing   F = P(t) - threshold
    release    F = t - (the end of its refractory period)
    jump       F = t - (the instant at which a response begins with a step, or is forgotten)

In each case Δt = -ΔF / (∂F/∂t); see `implicit`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._common.types import Scalar, Time
from ..clock import resolution
from ..implicit import time_per_potential
from .potential import BySummand, Neuron, Pathway, Summands
from .windows import SeenSpikes, sum_over_windows


class Conditions(NamedTuple):
    """One value for each of the three conditions."""

    crossing: Float[Array, "..."]
    release: Float[Array, "..."]
    jump: Float[Array, "..."]


class Spike(NamedTuple):
    """A located spike, ready to be differentiated."""

    neuron: Neuron
    time: Time
    factors: Conditions  # -1 / (∂F/∂t) for the condition that it meets, and zero for the others


def spike_shift(spike: Spike, pathway: Pathway, causes: Summands) -> Time:
    """Eq 11 to 13, as a function whose derivatives by `causes` are those of the spike's time.

    A spike at t has P(t) = threshold. If weights and earlier spikes change a little, it moves by

        Δt = ( -Σ Δwᵢⱼ ξᵢ + Σ wᵢⱼ ξᵢ′ Δtᵢⱼ + Σₖ η′ Δtₖ ) / P′                  (Eq 11)
        P′ = Σ wᵢⱼ ξᵢ′ + Σₖ η′

    Each kernel is taken at the age of its spike at t. To change just one weight or input gives

        ∂t/∂wᵢⱼ = ( -ξᵢ     + Σₖ η′ ∂tₖ/∂wᵢⱼ ) / P′                           (Eq 12)
        ∂t/∂tᵢⱼ = ( wᵢⱼ ξᵢ′ + Σₖ η′ ∂tₖ/∂tᵢⱼ ) / P′                           (Eq 13)

    The paper counts time backward, so it has +ξ in Eq 11 and 12. Its Eq 13 is the same.

    Every term is a derivative of -P / P′ with P′ held fixed, so that is what this returns, for
    some summands of P. JAX then takes -ξ/P′ by `causes.weight`, and wξ′/P′ or η′/P′ by
    `causes.emitted`. `one_spike` adds up all summands, and `derivatives` runs the sums over k.
    In reverse mode, `simulate` of a LIF layer takes a faster route: `state/kernel/backward.h`.
    """
    potential = causes.values(spike.time, spike.neuron.memory)
    shift = spike.factors.crossing * potential.sum()  # the factor is -1 / P′

    release, jump = _pins(spike.neuron, pathway, causes, spike.time, spike.time)
    return shift + spike.factors.release * release.sum() + spike.factors.jump * jump.sum()


def shift_by_neuron(spike: Spike) -> Time:
    """`spike_shift` for the causes that are no summands: the threshold, and any `Extra`."""
    extra = _conditions_of_extra(spike.neuron, spike.time, spike.time)
    by_extra = sum(factor * condition for factor, condition in zip(spike.factors, extra))
    return by_extra - spike.factors.crossing * spike.neuron.threshold


def linearise(neuron: Neuron, seen: SeenSpikes, time: Time) -> Spike:
    """Finds which condition the spike at `time` meets, and the denominator P′ of Eq 11 to 13."""
    potential, slopes = _potential_and_slopes(neuron, seen, time)
    is_released = slopes.release > 0
    overshoots = potential - neuron.threshold > jnp.abs(slopes.crossing) * _tolerance(time)
    has_jumped = ~is_released & overshoots & (slopes.jump > 0)
    # A bias over the threshold fires as the run begins, before anything has a slope.
    is_pinned = is_released | has_jumped | ((neuron.threshold <= 0) & (slopes.crossing == 0))
    at_crossing = time_per_potential(slopes.crossing, jnp.abs(neuron.threshold))
    # Where several instants coincide, the slope counts them, so the spike moves with their mean.
    factors = Conditions(
        crossing=jnp.where(is_pinned, 0, at_crossing),
        release=jnp.where(is_released, -1 / jnp.maximum(slopes.release, 1), 0),
        jump=jnp.where(has_jumped, -1 / jnp.maximum(slopes.jump, 1), 0),
    )
    return Spike(neuron, time, factors)


def _potential_and_slopes(
    neuron: Neuron, seen: SeenSpikes, spike: Time
) -> tuple[Scalar, Conditions]:
    """P at the `spike`, and ∂F/∂t for each condition."""

    def of_summands(pathway: Pathway, summands: Summands) -> tuple[BySummand, Conditions]:
        def conditions(time: Time) -> Conditions:
            pins = _pins(neuron, pathway, summands, spike, time)
            return Conditions(summands.values(time, neuron.memory), *pins)

        values, slopes = jax.jvp(conditions, (spike,), (jnp.ones_like(spike),))
        return values.crossing, slopes

    of_extra = partial(_conditions_of_extra, neuron, spike)
    extra, slopes = jax.jvp(of_extra, (spike,), (jnp.ones_like(spike),))
    return sum_over_windows(neuron, seen, spike, of_summands, start=(extra.crossing, slopes))


def _pins(
    neuron: Neuron, pathway: Pathway, summands: Summands, spike: Time, time: Time
) -> tuple[BySummand, BySummand]:
    """Each summand's F for a release and for a jump, at a `time` near the `spike`.

    That is `time - instant` if the summand has such an instant at the spike, and otherwise zero.
    """

    def since(instant: BySummand, may_follow_by: Time | float = 0.0) -> BySummand:
        is_now = (instant <= spike + may_follow_by) & (instant >= spike - _tolerance(spike))
        return jnp.where(is_now & (summands.weight != 0), time - instant, 0)

    jump = since(summands.expiry(neuron.memory))
    if pathway.kind == "ahp":
        (earlier,) = summands.emitted
        release = since(earlier + neuron.refractory, may_follow_by=_tolerance(spike))
        return jnp.where(earlier < spike, release, 0), jump
    for emitted, delay in zip(summands.emitted, summands.delays):
        jump += since(emitted + delay)
    return jnp.zeros_like(time), jump


def _conditions_of_extra(neuron: Neuron, spike: Time, time: Time) -> Conditions:
    """What the neuron's `Extra` adds to each F. It begins with a jump, at time zero."""
    if neuron.extra is None:
        zero = jnp.zeros_like(time)
        return Conditions(zero, zero, zero)
    ready = neuron.extra.latest + neuron.refractory
    return Conditions(
        crossing=neuron.extra.potential(time),
        release=jnp.where(jnp.abs(spike - ready) <= _tolerance(spike), time - ready, 0),
        jump=jnp.where(spike == 0, time, 0),
    )


def _tolerance(time: Time) -> Time:
    """Two instants that are closer than this count as one."""
    return 4 * resolution(time)

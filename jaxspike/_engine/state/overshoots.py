"""The derivatives of spikes that overshoot the threshold, and so are tied to an instant.

Such a spike is no crossing: a small change of the potential does not move it, and its multiplier
is zero. It moves with the earlier spike that sets the instant, in one of two ways:

    t = t_previous + refractory     it is *released*, as its neuron's refractory period ends
    t = t_cause + memory            the potential *jumps* up, as an inhibitory response expires

In both cases dt/dt_earlier = 1, so the spike passes its whole derivative on to the earlier one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Scalar
from ..._xla.arrays import fast_max, get
from ..._xla.lanes import add_rows, gather, set_rows, skip_unless, skip_unless_any, vector_sum
from ..clock import after
from .circuit import Circuit
from .residuals import Log, Residuals
from .shapes import LaneMask, Mask, PerLane, PerSlot, Values

ByInputs = Float[Array, " inputs"] | None  # None if no gradient by the input times is wanted


def are_first(circuit: Circuit, trial: Residuals, spikes: Log) -> Mask:
    """Whether spikes are the first of their neurons in this run."""
    return spikes.slots <= spikes.neurons * trial.max_spikes(circuit)


def are_released(circuit: Circuit, trial: Residuals, spikes: Log) -> Mask:
    """Whether spikes came as soon as the refractory period was over."""
    previous = gather(trial.spiking.times, fast_max(spikes.slots - 1, 0))
    before_run = -jnp.inf if trial.past is None else gather(trial.past.latest, spikes.neurons)
    previous = jnp.where(are_first(circuit, trial, spikes), before_run, previous)
    return spikes.times <= after(previous, gather(circuit.neurons.refractory, spikes.neurons))


def pass_on_releases(
    circuit: Circuit,
    trial: Residuals,
    spikes: Log,
    totals: PerLane,
    by_times: PerSlot,
    *,
    is_real: LaneMask,
    is_released: LaneMask,
    simplified: bool,
) -> tuple[PerSlot, PerLane]:
    """Adds the total derivative of each released spike to `by_times` of the spike before it.

    The totals are also stored, for the gradient of the refractory period. They come back unchanged,
    so that later code does not read the old `by_times`, which XLA would then have to copy.
    """

    def pass_on(carry: tuple[PerSlot, PerLane]) -> tuple[PerSlot, PerLane]:
        by_times, totals = carry
        if not simplified:
            passed = jnp.where(is_released & ~are_first(circuit, trial, spikes), totals, 0)
            by_times = add_rows(by_times, fast_max(spikes.slots - 1, 0), passed)
        return set_rows(by_times, spikes.slots, totals, is_real), totals

    return skip_unless(is_released.any(), pass_on, (by_times, totals))


class _Jump(NamedTuple):
    """A spike at a jump, with the derivatives to which it adds its own."""

    by_times: PerSlot
    by_inputs: ByInputs
    spike: Log
    total: Scalar


def pass_on_jump(
    circuit: Circuit,
    trial: Residuals,
    spikes: Log,
    totals: PerLane,
    by_times: PerSlot,
    by_inputs: ByInputs,
    *,
    has_jumped: LaneMask,
    simplified: bool,
) -> tuple[PerSlot, ByInputs]:
    """If one of the spikes `has_jumped`, adds its total derivative to those of its causes."""
    spike = get(spikes, jnp.argmax(has_jumped))
    jump = _Jump(by_times, by_inputs, spike, total=jnp.where(has_jumped, totals, 0).sum())
    jump = skip_unless_any(
        has_jumped.any(), lambda jump: _share_among_causes(circuit, trial, jump, simplified), jump
    )
    return jump.by_times, jump.by_inputs


def _share_among_causes(circuit: Circuit, trial: Residuals, jump: _Jump, simplified: bool) -> _Jump:
    """The causes are all spikes that expire at the neuron at that instant. They share equally."""
    by_times, by_inputs, spike, total = jump
    weights = lax.dynamic_index_in_dim(circuit.weights, spike.neurons, 1, keepdims=False)
    own = trial.spiking.times.reshape(circuit.size, -1)

    def ones_at_causes(times: Values, reaches: Mask) -> Values:
        return ((times + circuit.memory == spike.times) & reaches).astype(times.dtype).ravel()

    inputs = ones_at_causes(trial.incoming.times, gather(weights, trial.incoming.sources) != 0)
    resets = ones_at_causes(own, (jnp.arange(circuit.size) == spike.neurons)[:, None])
    feedback = jnp.zeros_like(resets)
    if circuit.is_recurrent:
        feedback = ones_at_causes(own, weights[circuit.channels :, None] != 0)
    share = total / jnp.maximum(vector_sum(jnp.append(inputs, resets + feedback)), 1)
    by_times += share * (feedback if simplified else feedback + resets)
    by_inputs = None if by_inputs is None else by_inputs + share * inputs
    # If the spike stayed the same, XLA would do all this before it knows whether it is needed.
    return _Jump(by_times, by_inputs, jax.tree.map(jnp.zeros_like, spike), total)

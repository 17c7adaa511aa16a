import math

import jax.numpy as jnp
from jax import Array, lax

from .._common.checks import is_traced
from .._common.times import hertz, time_parameter
from .._model.spikes import Spikes, as_spikes

_SHIFT = 10.0  # ms by which a spike must be put off to count as gone


def rate_penalty(
    spikes: Spikes, duration: float | Array, *, low: float = 0.0, high: float = math.inf
) -> Array:
    """The mean, over neurons, of the square of how far each one's rate is outside a range.

    A count of spikes has no gradient, so this gives it one: a neuron that fires too much puts
    all its spikes off, which lowers its potential at them, and one that fires too little brings
    them forward. A silent neuron has no spike to move; see `shortfall`.

    Args:
        spikes: A layer's spikes. For a batch of trials, a neuron's rate is its mean over them.
        duration: Of a trial, in ms.
        low: In Hz.
        high: In Hz. For a target rate, give it as both.
    """
    low, high = hertz(low, "low"), hertz(high, "high")
    if not is_traced((low, high)) and not (0 <= low <= high and (low > 0 or high < math.inf)):
        raise ValueError(f"give rates in Hz with 0 <= low <= high, but got {low} and {high}")
    times = as_spikes(spikes, "spikes").times
    is_spike = times < jnp.inf
    times = jnp.where(is_spike, times, 0)
    counts = (is_spike - (times - lax.stop_gradient(times)) / _SHIFT).sum(-1)
    seconds = time_parameter(duration, "duration") / 1000
    rates = counts.reshape(-1, counts.shape[-1]).mean(0) / seconds
    return ((jnp.maximum(rates - high, 0) + jnp.maximum(low - rates, 0)) ** 2).mean()

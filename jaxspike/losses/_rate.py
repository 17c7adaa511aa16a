"""A penalty on firing rates, with a surrogate gradient since a count of spikes has none."""

import math

import jax.numpy as jnp
from jax import lax

from .._common.checks import is_traced, require_number
from .._common.times import finite_time, hertz, positive_time
from .._common.types import Scalar, Time
from .._model.spikes import Inputs, as_spikes

_SHIFT = 10.0  # ms by which a spike must be put off to count as gone


def rate_penalty(
    spikes: Inputs, duration: float | Time, *, low: float = 0.0, high: float = math.inf
) -> Scalar:
    """A penalty on the neurons whose firing rates are outside a range.

    For a neuron with the rate `r`, it is

        (max(r − high, 0) + max(low − r, 0))²

    A count of spikes has no gradient, so this gives it one: a neuron that fires too much puts
    all its spikes off, which lowers its potential at them, and one that fires too little brings
    them forward. A silent neuron has no spike to move; see `shortfall`.

    Args:
        spikes: A layer's spikes. For a batch of trials, a neuron's rate is its mean over them.
        duration: The length of a trial, in ms.
        low: The lowest rate without a penalty, in Hz.
        high: The highest rate without a penalty, in Hz. For a target rate, give it as both.

    Returns:
        The mean of the penalty over the neurons, in Hz².

    Examples:
        The first neuron fires at 30 Hz, which is 10 Hz too fast. The second is within the range.

        >>> import jaxspike as js
        >>> spikes = js.Spikes.from_trains([[10.0, 40.0, 70.0], [50.0]])
        >>> round(float(js.losses.rate_penalty(spikes, 100.0, low=5.0, high=20.0)), 1)
        50.0
    """
    low, high = hertz(low, "low"), hertz(high, "high")
    if not is_traced((low, high)):
        if not (0 <= low <= high and (low > 0 or high < math.inf)):
            raise ValueError(f"give rates in Hz with 0 <= low <= high, but got {low} and {high}")
        require_number(low, "low")
    times = as_spikes(spikes, "spikes").times
    is_spike = times < jnp.inf
    times = jnp.where(is_spike, times, 0)
    # `shifts` is zero, but has the derivative 1 by each spike time. So the counts are exact, and
    # fall by `1 / _SHIFT` for each ms by which a spike is put off.
    shifts = times - lax.stop_gradient(times)
    counts = (is_spike - shifts / _SHIFT).sum(-1)
    seconds = positive_time(finite_time(duration, "duration"), "duration") / 1000
    rates = counts.reshape(-1, counts.shape[-1]).mean(0) / seconds
    return ((jnp.maximum(rates - high, 0) + jnp.maximum(low - rates, 0)) ** 2).mean()

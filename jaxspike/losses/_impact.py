from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._common.checks import is_traced
from .._common.times import one_time, positive_time
from .._model.spikes import Spikes, as_pair
from ._impact_spectrum import NEWBORN, error_after_each_spike, error_of_ages

HORIZON = 150.0  # ms
_MOST_FOR_PAIRS = 128  # spikes a train; up to here the sum over pairs is the faster way


def impact_error(
    output: Spikes,
    desired: Spikes,
    now: float | Array,
    *,
    horizon: float = HORIZON,
    memory: float = 500.0,
) -> Array:
    """The paper's error (Eq 7), summed over channels.

    It is the squared difference between the impacts of two trains on a downstream neuron,
    integrated over the shapes that its PSP could have. With `x` and `y` the ages of spikes and
    `k = x y / (x + y)² · exp(-(x + y) / horizon)`, it is `Σ_OO k + Σ_DD k - 2 Σ_OD k`.
    For long trains, the cost is linear in the spikes that count.

    Args:
        output: The spikes fired.
        desired: The spikes wanted, on as many channels.
        now: The time from which ages are counted, in ms. Only earlier spikes count.
        horizon: The longest PSP time constant, in ms (the paper's 𝒯).
        memory: The age from which spikes no longer count, in ms.
    """
    output, desired = as_pair(output, desired)
    now = now if is_traced(now) else one_time(now, "now")
    horizon, memory = positive_time(horizon, "horizon"), positive_time(memory, "memory")
    if max(output.times.shape[-1], desired.times.shape[-1]) > _MOST_FOR_PAIRS:
        return error_of_ages(now - output.times, now - desired.times, horizon, memory)

    fired, wanted = (ages_and_fades(x.times, now, horizon, memory) for x in (output, desired))
    error = (_overlap(fired, fired) + _overlap(wanted, wanted) - 2 * _overlap(fired, wanted)).sum()
    # Rounding can take the sum below zero, where its gradient is still right.
    return error - lax.stop_gradient(jnp.minimum(error, 0))


def summed_impact_error(
    output: Spikes,
    desired: Spikes,
    *,
    lag: float = 1.0,
    horizon: float = HORIZON,
    memory: float = 500.0,
) -> Array:
    """The paper's error over a whole trial, at a cost that is linear in the spikes.

    The paper updates shortly after each output or desired spike. This is the sum of each channel's
    `impact_error` at those times: `lag` after each of its spikes, fired or wanted. Its gradient is
    exact, so the time of a term moves with its spike.

    The gradient only moves spikes. To create and remove them, add `jaxspike.threshold_error`.

    Args:
        output: The spikes fired. For a batch, the errors of all trials are summed.
        desired: The spikes wanted, on as many channels.
        lag: In ms. A spike that is off by much less has a quadratic error.
        horizon: As for `impact_error`.
        memory: Likewise.
    """
    output, desired = as_pair(output, desired)
    horizon, memory = positive_time(horizon, "horizon"), positive_time(memory, "memory")
    lag = positive_time(lag, "lag")
    return error_after_each_spike(output.times, desired.times, lag, horizon, memory)


def ages_and_fades(times: Array, now: Any, horizon: float, memory: float) -> tuple[Array, Array]:
    """`x` and `exp(-x / horizon)` for each spike. One that does not count has faded to zero."""
    age = now - times
    absent = (age <= NEWBORN) | (age >= memory)
    age = jnp.where(absent, 1, age)
    return age, jnp.where(absent, 0, jnp.exp(-age / horizon))


def _overlap(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    (x, fade_x), (y, fade_y) = first, second
    closeness = (1 / (x[..., None, :] + y[..., :, None])) ** 2
    return (x * fade_x * ((y * fade_y)[..., None] * closeness).sum(-2)).sum(-1)

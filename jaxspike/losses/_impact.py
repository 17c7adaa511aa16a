"""The paper's error (Eq 4 to 7), at one time or summed over a trial.

For short trains this file sums over all pairs of spikes, as Eq 7 does. For long trains and whole
trials, `_impact_spectrum.py` gives the same numbers at a cost that is linear in the spikes.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._common.checks import is_traced
from .._common.times import finite_time, positive_time
from .._common.types import Scalar, Time
from .._model.spikes import Inputs, as_pair
from ._impact_spectrum import NEWBORN, error_after_each_spike, error_of_ages

HORIZON = 150.0  # ms; the paper's 𝒯
_MOST_FOR_PAIRS = 128  # spikes a train; up to here the sum over pairs is the faster way

_AgesAndFades = tuple[Float[Array, "*channels _capacity"], Float[Array, "*channels _capacity"]]


def impact_error(
    output: Inputs,
    desired: Inputs,
    now: float | Time,
    *,
    horizon: float = HORIZON,
    memory: float = 500.0,
) -> Scalar:
    """The paper's error between two sets of spike trains, at the time `now`.

    It is the squared difference between the impacts of two trains on a downstream neuron,
    integrated over the shapes that its PSP could have (Eq 5). Let `x` and `y` be the ages of
    spikes, and let the sums run over all pairs from the output train O and the desired train D:

        k(x, y) = x · y / (x + y)² · exp(−(x + y) / horizon)        (Eq 6)
        E = Σ_DD k + Σ_OO k − 2 Σ_DO k                              (Eq 7)

    Recent spikes count most. For long trains, the cost is linear in the spikes that count.

    Args:
        output: The spikes fired.
        desired: The spikes wanted, on as many channels.
        now: The time from which ages are counted, in ms. Only earlier spikes count.
        horizon: The longest PSP time constant, in ms (the paper's 𝒯).
        memory: The age from which spikes no longer count, in ms (the paper's Υ).

    Returns:
        The error `E`, summed over channels.

    Examples:
        A spike that is 2 ms late matters much just afterwards, and little later on.

        >>> import jaxspike as js
        >>> output, desired = js.Spikes([[12.0]]), js.Spikes([[10.0]])
        >>> [round(float(js.losses.impact_error(output, desired, now)), 3) for now in (13.0, 20.0)]
        [0.122, 0.006]
    """
    output, desired = as_pair(output, desired)
    now = now if is_traced(now) else finite_time(now, "now")
    horizon, memory = positive_time(horizon, "horizon"), positive_time(memory, "memory")
    if max(output.times.shape[-1], desired.times.shape[-1]) > _MOST_FOR_PAIRS:
        return error_of_ages(now - output.times, now - desired.times, horizon, memory)

    fired = ages_and_fades(output.times, now, horizon, memory)
    wanted = ages_and_fades(desired.times, now, horizon, memory)
    error = (_overlap(fired, fired) + _overlap(wanted, wanted) - 2 * _overlap(fired, wanted)).sum()
    # Rounding can take the sum below zero, where its gradient is still right.
    return error - lax.stop_gradient(jnp.minimum(error, 0))


def summed_impact_error(
    output: Inputs,
    desired: Inputs,
    *,
    lag: float = 1.0,
    horizon: float = HORIZON,
    memory: float = 500.0,
) -> Scalar:
    """The paper's error over a whole trial, at a cost that is linear in the spikes.

    The paper updates shortly after each output or desired spike. This sums each channel's
    `impact_error` (Eq 7) at those times, over its spikes `t`, fired or wanted:

        Σₜ E(now = t + lag)

    Its gradient is exact, so the time of a term moves with its spike. The gradient only moves
    spikes. To create and remove them, add `jaxspike.threshold_error`.

    Args:
        output: The spikes fired, in one trial or a batch.
        desired: The spikes wanted, on as many channels.
        lag: How long after each spike the error is taken, in ms. A spike that is off by much less
            has a quadratic error.
        horizon: The longest PSP time constant, in ms (the paper's 𝒯).
        memory: The age from which spikes no longer count, in ms (the paper's Υ).

    Returns:
        The sum over all channels and trials.

    Examples:
        The error falls as the second spike comes closer to its desired time.

        >>> import jaxspike as js
        >>> desired = js.Spikes([[10.0, 50.0]])
        >>> for second in (55.0, 50.5, 50.0):
        ...     error = js.losses.summed_impact_error(js.Spikes([[10.0, second]]), desired)
        ...     print(round(float(error), 2))
        0.49
        0.07
        0.0
    """
    output, desired = as_pair(output, desired)
    horizon, memory = positive_time(horizon, "horizon"), positive_time(memory, "memory")
    lag = positive_time(lag, "lag")
    return error_after_each_spike(output.times, desired.times, lag, horizon, memory)


def ages_and_fades(
    times: Float[Array, "*shape"], now: float | Time, horizon: float | Time, memory: float | Time
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Each spike's age `x`, and its *fade* `exp(−x / horizon)`.

    Padding, and any spike that does not count, has faded to zero and has the harmless age 1.
    """
    age = now - times
    is_absent = (age <= NEWBORN) | (age >= memory)
    age = jnp.where(is_absent, 1, age)
    return age, jnp.where(is_absent, 0, jnp.exp(-age / horizon))


def _overlap(first: _AgesAndFades, second: _AgesAndFades) -> Float[Array, "*channels"]:
    """One sum of Eq 7: Eq 6 over all pairs of a spike from each train.

    The exponential is the product of the two fades, so only `1 / (x + y)²` needs a matrix.
    """
    (x, fade_x), (y, fade_y) = first, second
    closeness = (1 / (x[..., None, :] + y[..., :, None])) ** 2
    return (x * fade_x * ((y * fade_y)[..., None] * closeness).sum(-2)).sum(-1)

"""The van Rossum distance. It is the loss to copy for a new one; `__init__.py` has the rules."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._common.times import positive_time, time_limit
from .._common.types import Scalar, Time
from .._model.spikes import Inputs, Spikes, as_pair

# One value for each output or desired spike of a channel, and for their padding.
_BySpike = Float[Array, "*channels spikes"]


def van_rossum(
    output: Inputs,
    desired: Inputs,
    now: float | Time | None = None,
    *,
    tau: float = 10.0,
    squared: bool = False,
) -> Scalar:
    """The van Rossum distance: that between two sets of trains after an exponential filter.

    Let `f` and `g` be an output and a desired train, each filtered with `exp(−t / tau)`. With the
    sign `σ` of +1 for an output spike and −1 for a desired one,

        D² = 2 / tau · ∫ (f − g)² dt = Σᵢ Σⱼ σᵢ σⱼ · exp(−|tᵢ − tⱼ| / tau)

    So one extra spike makes a distance of 1. The squares of the channels' distances are summed.

    Args:
        output: The spikes fired.
        desired: The spikes wanted, on as many channels.
        now: A time in ms. If given, only earlier spikes count.
        tau: The time constant of the filter, in ms.
        squared: Whether to return the square, whose gradient stays bounded near zero.

    Returns:
        The distance `D`, or its square.

    Examples:
        >>> import jax
        >>> import jaxspike as js
        >>> output, desired = js.Spikes([[12.0]]), js.Spikes([[10.0]])
        >>> round(float(js.losses.van_rossum(output, desired)), 3)
        0.602

        The spike is late, so the distance grows with its time.

        >>> gradient = jax.jit(jax.grad(js.losses.van_rossum))(output, desired)
        >>> round(float(gradient.times[0, 0]), 3)
        0.136
    """
    # These accept lists of trains and times with units, and let traced values through.
    output, desired = as_pair(output, desired)
    until, tau = time_limit(jnp.inf if now is None else now, "now"), positive_time(tau, "tau")

    times, signs = _merged(output, desired, until)
    # The filtered difference at a spike is its row of the double sum, up to the diagonal. Twice
    # that counts the diagonal twice. So all pairs are summed without a matrix of them.
    difference = _filtered(times, signs, tau)
    square = (signs * (2 * difference - signs)).sum()

    # The root has an infinite slope at zero, so it must not see zero even where it is not used.
    root = jnp.sqrt(jnp.where(square <= 0, 1, square))
    return jnp.where(square <= 0, 0, square if squared else root)


def _merged(output: Spikes, desired: Spikes, until: float | Time) -> tuple[_BySpike, _BySpike]:
    """The times of both trains of each channel in order, and their signs.

    Padding, and any spike from `until` on, gets the sign 0 so that it adds nothing. It also gets
    the time 0, so that no `inf` reaches the arithmetic and turns the gradient into NaN.
    """
    times = jnp.concatenate([output.times, desired.times], -1)
    order = jnp.argsort(times)
    times = jnp.take_along_axis(times, order, -1)
    is_absent = times >= until
    is_output = order < output.times.shape[-1]
    signs = jnp.where(is_absent, 0, jnp.where(is_output, 1, -1)).astype(times.dtype)
    return jnp.where(is_absent, 0, times), signs


def _filtered(times: _BySpike, signs: _BySpike, tau: float | Time) -> _BySpike:
    """`f − g` just after each spike. It decays from the spike before, and then gains the sign."""
    gaps = jnp.diff(times, prepend=times[..., :1])
    # The gap to the first absent spike may be negative, and its exponential could overflow.
    decays = jnp.exp(-jnp.where(gaps <= 0, 0, gaps) / tau)

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        """Two steps of the form `value * decay + gain` are one step of that form."""
        (earlier_decay, earlier_gain), (later_decay, later_gain) = earlier, later
        return earlier_decay * later_decay, earlier_gain * later_decay + later_gain

    _, difference = lax.associative_scan(compose, (decays, signs), axis=times.ndim - 1)
    return difference

import jax.numpy as jnp
from jax import Array, lax

from .._common.times import milliseconds, positive_time
from .._model.spikes import Spikes, as_pair


def van_rossum(
    output: Spikes,
    desired: Spikes,
    now: float | Array | None = None,
    *,
    tau: float = 10.0,
    squared: bool = False,
) -> Array:
    """The van Rossum distance: that between the trains after an exponential filter.

    One extra spike makes a distance of 1. The squares of the channels' distances are summed.

    Args:
        output: The spikes fired.
        desired: The spikes wanted, on as many channels.
        now: If given, only earlier spikes count.
        tau: Of the filter, in ms.
        squared: Whether to return the square, whose gradient stays bounded near zero.
    """
    output, desired = as_pair(output, desired)
    now, tau = milliseconds(now, "now"), positive_time(tau, "tau")
    times = jnp.concatenate([output.times, desired.times], -1)
    order = jnp.argsort(times)
    times = jnp.take_along_axis(times, order, -1)
    absent = times >= (jnp.inf if now is None else now)
    signs = jnp.where(absent, 0, jnp.where(order < output.times.shape[-1], 1, -1)).astype(
        times.dtype
    )
    times = jnp.where(absent, 0, times)
    gaps = jnp.diff(times, prepend=times[..., :1])
    decays = jnp.exp(-jnp.where(gaps <= 0, 0, gaps) / tau)

    def follow(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return earlier[0] * later[0], earlier[1] * later[0] + later[1]

    # The filtered difference just after each spike gives the sum over all pairs in linear memory.
    traces = lax.associative_scan(follow, (decays, signs), axis=times.ndim - 1)[1]
    square = (signs * (2 * traces - signs)).sum()
    root = jnp.sqrt(jnp.where(square <= 0, 1, square))
    return jnp.where(square <= 0, 0, square if squared else root)

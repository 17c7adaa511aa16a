"""Turns values, such as the pixels of an image, into input spikes."""

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.checks import as_floats, is_traced
from .._common.times import positive_time
from .._model.spikes import Spikes


def encode_latency(
    values: ArrayLike, latest: float, *, bias: bool = False, cutoff: float | None = None
) -> Spikes:
    """Encodes each value as one spike, the larger the earlier.

    A value of 1 fires at time zero, and a value of 0 at `latest`:

        time = (1 − value) · latest

    Args:
        values: `[..., channels]`, from 0 to 1. Any leading axes make a batch of trials.
        latest: The time of the spike for a value of 0, in ms.
        bias: Whether to add a last channel that always fires at time zero.
        cutoff: Values up to this give no spike.

    Returns:
        `Spikes` with one channel for each value, and a capacity of one.

    Examples:
        >>> import jaxspike as js
        >>> spikes = js.encode_latency([1.0, 0.25, 0.0], latest=8.0, cutoff=0.0)
        >>> [train.tolist() for train in spikes.to_trains()]
        [[0.0], [6.0], []]
    """
    values = as_floats(values, "values")
    if values.ndim < 1 or not (is_traced(values) or ((values >= 0) & (values <= 1)).all()):
        raise ValueError("values must be an array of numbers from 0 to 1")
    times = (1 - jnp.asarray(values)) * positive_time(latest, "latest")
    if cutoff is not None:
        times = jnp.where(jnp.asarray(values) <= cutoff, jnp.inf, times)
    if bias:
        times = jnp.concatenate([times, jnp.zeros_like(times[..., :1])], -1)
    return Spikes(times[..., None])

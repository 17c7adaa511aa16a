"""Turns values into spikes."""

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.checks import as_floats, is_traced
from .._common.times import positive_time
from .._model.spikes import Spikes


def encode_latency(
    values: ArrayLike, latest: float, *, bias: bool = False, cutoff: float | None = None
) -> Spikes:
    """One spike a value, the larger the earlier: 1 fires at time zero, and 0 at `latest`.

    Args:
        values: `[..., channels]`, from 0 to 1.
        latest: In ms.
        bias: Whether to add a last channel that always fires at time zero.
        cutoff: Values up to this give no spike.
    """
    values = as_floats(values, "values")
    if values.ndim < 1 or not (is_traced(values) or ((values >= 0) & (values <= 1)).all()):  # type: ignore[union-attr]
        raise ValueError("values must be an array of numbers from 0 to 1")
    times = (1 - jnp.asarray(values)) * positive_time(latest, "latest")
    if cutoff is not None:
        times = jnp.where(jnp.asarray(values) <= cutoff, jnp.inf, times)
    if bias:
        times = jnp.concatenate([times, jnp.zeros_like(times[..., :1])], -1)
    return Spikes(times[..., None])

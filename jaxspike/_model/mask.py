"""Says which connections of a weight matrix exist."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter


def as_mask(mask: ArrayLike | None) -> Array | None:
    """As floats, because `jax.grad` takes no network that holds booleans."""
    if mask is None:
        return None
    if is_traced(mask):
        return jnp.asarray(mask, float)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only True and False, or 1 and 0")
    return parameter(np.asarray(mask, float), "mask")


def masked(weights: Array, mask: Array | None) -> Array:
    """Only a zero cuts a connection, so weight decay on a whole network leaves its masks intact."""
    return weights if mask is None else jnp.where(mask != 0, weights, 0)

"""Masks, which say which connections of a weight matrix exist."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter

Mask = Float[Array, "..."]  # broadcasts to [post, pre]; zero where there is no connection


def as_mask(mask: ArrayLike | None) -> Mask | None:
    """Checks a mask, and makes it floats, because `jax.grad` takes no network with booleans."""
    if mask is None:
        return None
    if is_traced(mask):
        return jnp.asarray(mask, float)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only True and False, or 1 and 0")
    return parameter(np.asarray(mask, float), "mask")


def masked(weights: Float[Array, "*shape"], mask: Mask | None) -> Float[Array, "*shape"]:
    """The weights, with zero where there is no connection.

    Only a zero cuts a connection, so weight decay on a whole network leaves its masks in force.
    """
    return weights if mask is None else jnp.where(mask != 0, weights, 0)

"""Masks, which say which of a projection's weights exist."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter, require_broadcast
from .connectivity import Weights, as_connectivity

Mask = Float[Array, "..."]  # broadcasts to the weights' array; zero where there is no connection


def as_mask(mask: ArrayLike | None, weights: Weights = None) -> Mask | None:
    """Checks a mask, and makes it floats, because `jax.grad` takes no network with booleans."""
    if mask is None:
        return None
    connectivity = as_connectivity(weights)
    mask = connectivity._aligned(mask)
    if not (is_traced(mask) or np.isin(mask, (0, 1)).all()):
        raise ValueError("mask must hold only True and False, or 1 and 0")
    array = parameter((jnp if is_traced(mask) else np).asarray(mask, float), "mask")
    if weights is not None and array.shape == connectivity._grid:
        return connectivity._per_parameter(array)
    return array


def require_mask(mask: Mask | None, weights: Weights) -> None:
    require_broadcast(mask, as_connectivity(weights)._parameters.shape, "mask")


def masked(weights: Weights, mask: Mask | None) -> Weights:
    """The weights, with zero where there is no connection.

    Only a zero cuts a connection, so weight decay on a whole network leaves its masks in force.
    """
    return weights if mask is None else jax.tree.map(lambda x: jnp.where(mask != 0, x, 0), weights)

"""Conversion and validation of what users pass in."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Domain = Literal["finite", "non-negative", "positive"]


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def within(value: Any, domain: Domain) -> Any:
    """Elementwise membership, for NumPy and JAX arrays alike."""
    above = {"finite": value > -np.inf, "non-negative": value >= 0, "positive": value > 0}
    return above[domain] & (value < np.inf)


def as_floats(value: Any, name: str) -> Any:
    """An array of at least float32: JAX's if traced, otherwise NumPy's."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise ValueError(f"{name} must be real numbers, not {array.dtype}")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def parameter(value: Any, name: str, domain: Domain = "finite") -> Array:
    """A checked float array. Traced values are checked when the network runs."""
    array = as_floats(value, name)
    if is_traced(array):
        return array
    with np.errstate(over="ignore"):
        held = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    valid = within(held, domain)
    if not valid.all():
        needed = "finite" if domain == "finite" else f"finite and {domain}"
        raise ValueError(f"{name} must be {needed}, but got {array[~valid].flat[0]}")
    return jnp.asarray(held)


def require_matrix(value: Any, name: str) -> Array:
    matrix = parameter(value, name)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a [post, pre] matrix, but has shape {matrix.shape}")
    return matrix


def require_broadcast(value: Any, shape: tuple[int, ...], name: str) -> None:
    for leaf in jax.tree.leaves(value):
        sizes = zip(leaf.shape[::-1], shape[::-1])
        if leaf.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(f"{name} has shape {leaf.shape}, which does not broadcast to {shape}")


def require_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}")
    return int(value)


def require_positive(value: Any, name: str) -> float:
    if not within(float(value), "positive"):
        raise ValueError(f"{name} must be finite and positive, but got {value}")
    return float(value)


def power_of_two(least: float) -> int:
    """Rounds a buffer size up, so that similar runs share one compiled program."""
    return 1 << (math.ceil(max(least, 1)) - 1).bit_length()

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


def is_float_array(value: Any) -> bool:
    """As the constructors leave an array, which `tree_at` and `tree.map` may not."""
    is_plain = type(value) is np.ndarray or isinstance(value, Array)  # a subclass may have a unit
    return is_plain and value.dtype in (np.float32, np.float64)


def as_floats(value: Any, name: str) -> Any:
    """An array of at least float32: JAX's if traced, otherwise NumPy's."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values, which only spike times may have")
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"):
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


def require_matrix(matrix: Array, name: str) -> None:
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a [post, pre] matrix, but has shape {matrix.shape}")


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
    if not require_number(value, name) > 0:
        raise ValueError(f"{name} must be finite and positive, but got {value}")
    return float(value)


def require_number(value: Any, name: str) -> float:
    try:
        number = float(value)
    except jax.errors.ConcretizationTypeError:
        raise
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, but got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but got {value}")
    return number


def power_of_two(least: float) -> int:
    """Rounds a buffer size up, so that similar runs share one compiled program."""
    return 1 << (math.ceil(max(least, 1)) - 1).bit_length()

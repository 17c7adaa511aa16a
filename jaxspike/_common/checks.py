"""Converts and validates the numbers and arrays that users pass in.

A function that takes a `name` puts it in its error message, so it is the argument's name as the
user knows it. Types and shapes can always be checked. Values cannot while JAX traces them, so
those are left to the program, which reports a `Status` when it runs.
"""

import math
from typing import Any, Literal, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree, Real

# A value as the user gave it: a number, nested lists, an array, or an object of an optional
# package such as Neo. These share no type, and are told apart by their attributes.
Unchecked: TypeAlias = Any

AnyArray = Array | np.ndarray
Domain = Literal["finite", "non-negative", "positive"]


def is_traced(value: object) -> bool:
    """Whether any leaf of this pytree is a tracer, as under `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


@overload
def within(value: Array, domain: Domain) -> Array: ...
@overload
def within(value: np.ndarray, domain: Domain) -> np.ndarray: ...
def within(value: Real[AnyArray, "*shape"], domain: Domain) -> Bool[AnyArray, "*shape"] | np.bool_:
    """Which elements lie in the domain. No domain holds NaN or an infinity."""
    is_above = {"finite": value > -np.inf, "non-negative": value >= 0, "positive": value > 0}
    return is_above[domain] & (value < np.inf)


def is_float_array(value: Unchecked) -> bool:
    """Whether it is a plain array of float32 or float64, as the constructors store.

    After `eqx.tree_at` or `jax.tree.map`, a field may hold anything else.
    """
    is_plain = type(value) is np.ndarray or isinstance(value, Array)  # a subclass may have a unit
    return is_plain and value.dtype in (np.float32, np.float64)


def as_floats(value: Unchecked, name: str) -> Float[AnyArray, "..."]:
    """The value as an array of at least float32: JAX's if it is traced, otherwise NumPy's."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values, which only spike times may have")
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"):
        raise ValueError(f"{name} must be real numbers, not {array.dtype}")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def parameter(value: object, name: str, domain: Domain = "finite") -> Float[Array, "..."]:
    """The value as a JAX array of floats that lie in the domain."""
    array = as_floats(value, name)
    if isinstance(array, Array):  # it is traced, so its values are checked when the network runs
        return array
    # Check what JAX will store, because float32 rounds some valid values to zero or infinity.
    with np.errstate(over="ignore"):
        stored = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    is_valid = within(stored, domain)
    if not is_valid.all():
        needed = "finite" if domain == "finite" else f"finite and {domain}"
        raise ValueError(f"{name} must be {needed}, but got {array[~is_valid].flat[0]}")
    return jnp.asarray(stored)


def require_matrix(matrix: Float[AnyArray, "..."], name: str) -> None:
    """Raises unless the array has two axes, neither of them empty."""
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a [post, pre] matrix, but has shape {matrix.shape}")


def require_broadcast(value: PyTree, shape: tuple[int, ...], name: str) -> None:
    """Raises unless every array in the pytree broadcasts to `shape`. None has no arrays."""
    for leaf in jax.tree.leaves(value):
        sizes = zip(leaf.shape[::-1], shape[::-1])
        if leaf.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(f"{name} has shape {leaf.shape}, which does not broadcast to {shape}")


def require_count(value: object, name: str) -> int:
    """The value as a Python integer of at least one."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}")
    return int(value)


def require_positive(value: object, name: str) -> float:
    """The value as a finite Python float above zero."""
    number = require_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be finite and positive, but got {value}")
    return number


def require_number(value: Unchecked, name: str) -> float:
    """The value as a finite Python float."""
    try:
        number = float(value)
    except jax.errors.ConcretizationTypeError:
        raise  # it is a TypeError too, but JAX's own message explains tracing better
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, but got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but got {value}")
    return number


def power_of_two(least: float) -> int:
    """Rounds a capacity up to a power of two, so that similar runs share one compiled program."""
    return 1 << (math.ceil(max(least, 1)) - 1).bit_length()

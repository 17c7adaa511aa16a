"""Refuses times that are too late for their float type to hold accurately.

The gap between neighbouring floats grows with their size. In float32 it passes 0.01 ms at 131 s.
Longer recordings must be run in segments, as `predict` and `learn` do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import AnyArray, as_floats, is_traced, within
from .._common.times import milliseconds

TIME_ACCURACY = 0.01  # ms


def latest_time(dtype: DTypeLike) -> float:
    """The time in ms from which neighbouring floats are more than `TIME_ACCURACY` apart."""
    return float(2 ** np.ceil(np.log2(TIME_ACCURACY / float(jnp.finfo(dtype).eps))))


def require_precision(times: ArrayLike, dtype: DTypeLike, name: str) -> None:
    """Raises if any finite time is further from zero than `latest_time`."""
    magnitudes = np.abs(np.asarray(times, float))
    largest = magnitudes.max(initial=0, where=np.isfinite(magnitudes))
    if largest > latest_time(dtype):
        raise ValueError(
            f"{name}: {np.dtype(dtype)} cannot hold {largest:g} ms to {TIME_ACCURACY} ms. "
            "Pass plain trains to jaxspike.predict or jaxspike.learn, which stream any length, "
            "or subtract the start time, or enable jax_enable_x64"
        )


def require_times(times: Float[np.ndarray, "..."], name: str) -> None:
    """Raises unless each value is padding, `+inf`, or a time that JAX will hold accurately."""
    if not (times > -np.inf).all():
        raise ValueError(f"{name} must not be NaN or -inf; pad with +inf")
    require_precision(times, jax.dtypes.canonicalize_dtype(times.dtype), name)


def as_sample_times(times: ArrayLike, dtype: DTypeLike) -> Float[AnyArray, " times"]:
    """Checks the times at which a potential is to be sampled, and converts them to ms."""
    array = as_floats(milliseconds(times, "times"), "times")
    if array.ndim != 1 or not array.size or not (is_traced(array) or within(array, "finite").all()):
        raise ValueError("times must be a list of finite times")
    if not is_traced(array):
        require_precision(array, dtype, "times")
    return array

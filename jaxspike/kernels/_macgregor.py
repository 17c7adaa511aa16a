from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.times import time_parameter
from ._base import Kernel, Landmarks, bisect


class MacGregor(Kernel):
    """The paper's PSP (Eq 17): `exp(-beta * alpha**2 / s - s / tau) / (alpha * sqrt(s))`.

    Each constant is a scalar or broadcasts to `[post, pre]`.

    Args:
        alpha: The distance of the synapse from the soma, without unit.
        beta: How slowly the PSP rises, without unit.
        tau: The time constant of its decay, in ms.
    """

    _NEGLIGIBLE_TAIL: ClassVar[float] = 0.02  # the paper cuts its slowest PSP off at 1.2%

    alpha: Array
    beta: Array
    tau: Array

    def __init__(self, alpha: ArrayLike = 1.5, beta: ArrayLike = 1.0, tau: ArrayLike = 20.0):
        self.alpha = parameter(alpha, "alpha", "positive")
        self.beta = parameter(beta, "beta", "positive")
        self.tau = time_parameter(tau, "tau")

    def _shape(self, age: Array) -> Array:
        age = jnp.where(age > 1e-9, age, 1e-9)  # below this, derivatives overflow float32
        return _response(age, self.alpha, self.beta * self.alpha**2, 1 / self.tau)

    def _landmarks(self) -> Landmarks:
        rise = self.beta * self.alpha**2
        peak = 2 * rise / (0.5 + jnp.sqrt(0.25 + 4 * rise / self.tau))

        def convex(age: Array) -> Array:
            return (rise / age - 0.5 - age / self.tau) ** 2 > 2 * rise / age - 0.5

        steepest_rise = bisect(convex, peak / 16, peak)
        steepest_fall = bisect(lambda age: ~convex(age), peak, peak * 16)
        return Landmarks(
            (self._peak_at(peak),), (self._bend_at(steepest_rise), self._bend_at(steepest_fall))
        )


@jax.custom_jvp
def _response(age: Array, alpha: Array, rise: Array, rate: Array) -> Array:
    return jnp.exp(-rise / age - age * rate) / (alpha * jnp.sqrt(age))


@partial(_response.defjvp, symbolic_zeros=True)
def _response_and_change(primals: tuple, changes: tuple) -> tuple:
    """Autodiff would keep the parts of the response apart, and a CPU take them one by one."""
    (age, alpha, rise, rate), value = primals, _response(*primals)
    of_logarithm = (rise - 0.5 * age) / age**2 - rate, -1 / alpha, -1 / age, -age
    pairs = zip(of_logarithm, changes)
    return value, sum(value * x * y for x, y in pairs if not isinstance(y, SymbolicZero))

"""The paper's PSP (Eq 17), with a derivative that is written by hand."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.times import time_parameter
from ._base import Ages, Constant, Kernel, Landmarks, Values, bisect


class MacGregor(Kernel):
    """The paper's PSP: the response at the soma to a synapse some way along a dendrite.

    At the age `s` it is

        ξ(s) = exp(−beta · alpha² / s) · exp(−s / tau) / (alpha · √s)        (Eq 17)

    The defaults are the paper's excitatory synapse. Its inhibitory one is
    `MacGregor(1.2, 1.0, 10.0)` with a negative weight. Each constant is a scalar or broadcasts to
    `[post, pre]`.

    Args:
        alpha: The distance of the synapse from the soma, without unit.
        beta: How slowly the PSP rises, without unit.
        tau: The time constant of its decay, in ms (the paper's τ₁).

    Examples:
        It peaks after about 3.4 ms, so one input with a weight over 6.4 reaches a threshold of 1.

        >>> import jaxspike as js
        >>> psp = js.kernels.MacGregor()
        >>> [round(value, 3) for value in psp([0.5, 3.4, 20.0]).tolist()]
        [0.01, 0.157, 0.049]
    """

    alpha: Constant
    beta: Constant
    tau: Constant

    def __init__(self, alpha: ArrayLike = 1.5, beta: ArrayLike = 1.0, tau: ArrayLike = 20.0):
        self.alpha = parameter(alpha, "alpha", "positive")
        self.beta = parameter(beta, "beta", "positive")
        self.tau = time_parameter(tau, "tau")

    def _shape(self, age: Ages) -> Values:
        age = jnp.where(age > 1e-9, age, 1e-9)  # below this, derivatives overflow float32
        return _response(age, self.alpha, self.beta * self.alpha**2, 1 / self.tau)

    def _landmarks(self) -> Landmarks:
        # The slope is ξ(s) / s · (rise / s − 1/2 − s / tau), so the peak solves a quadratic.
        rise = self.beta * self.alpha**2
        peak = 2 * rise / (0.5 + jnp.sqrt(0.25 + 4 * rise / self.tau))

        def is_convex(age: Ages) -> Bool[Array, "..."]:
            return (rise / age - 0.5 - age / self.tau) ** 2 > 2 * rise / age - 0.5

        # It starts flat, so the onset is no landmark. There is one inflection on each side.
        steepest_rise = bisect(is_convex, peak / 16, peak)
        steepest_fall = bisect(lambda age: ~is_convex(age), peak, peak * 16)
        return Landmarks(
            peaks=(self._peak_at(peak),),
            bends=(self._bend_at(steepest_rise), self._bend_at(steepest_fall)),
        )


@jax.custom_jvp
def _response(age: Ages, alpha: Constant, rise: Constant, rate: Constant) -> Values:
    """Eq 17, with `rise = beta · alpha²` and `rate = 1 / tau`."""
    return jnp.exp(-rise / age - age * rate) / (alpha * jnp.sqrt(age))


@partial(_response.defjvp, symbolic_zeros=True)
def _response_jvp(
    primals: tuple[Ages, Constant, Constant, Constant], tangents: tuple[Values | SymbolicZero, ...]
) -> tuple[Values, Values]:
    """Each derivative is the response times that of its logarithm.

    This is for speed alone. Autodiff would keep the factors of the response apart, and a CPU would
    then compute them one by one.
    """
    age, alpha, rise, rate = primals
    value = _response(age, alpha, rise, rate)
    log_derivatives = (rise - 0.5 * age) / age**2 - rate, -1 / alpha, -1 / age, -age
    change = sum(
        value * log_derivative * tangent
        for log_derivative, tangent in zip(log_derivatives, tangents)
        if not isinstance(tangent, SymbolicZero)
    )
    return value, jnp.asarray(change)

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter, within
from .._common.times import time_parameter
from ._base import Kernel, Landmarks


class ExponentialAHP(Kernel):
    """The paper's after-hyperpolarisation (Eq 18): `-amplitude * exp(-s / tau)`.

    Each constant is a scalar or has one value a neuron.

    Args:
        amplitude: The drop of the potential at a spike.
        tau: The time constant of its recovery, in ms.
    """

    amplitude: Array
    tau: Array

    def __init__(self, amplitude: ArrayLike = 1000.0, tau: ArrayLike = 1.2):
        self.amplitude = parameter(amplitude, "amplitude", "non-negative")
        self.tau = time_parameter(tau, "tau")

    def _exponentials(self) -> tuple["ExponentialAHP", ...]:
        return (self,)

    def _shape(self, age: Array) -> Array:
        return -self.amplitude * jnp.exp(age * (-1 / self.tau))

    def _landmarks(self) -> Landmarks:
        onset = jnp.zeros((), self.tau.dtype)
        return Landmarks((self._peak_at(onset),), (self._jump_at(onset), self._bend_at(onset)))

    def _is_valid(self) -> Array:
        return within(self.amplitude, "non-negative").all() & within(self.tau, "positive").all()

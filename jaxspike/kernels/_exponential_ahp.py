"""The paper's AHP. It is the simplest kernel that starts with a jump."""

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.checks import parameter, within
from .._common.times import time_parameter
from .._common.types import Flag
from ._base import Ages, Constant, Kernel, Landmarks, Values


class ExponentialAHP(Kernel):
    """The paper's after-hyperpolarisation: a drop of the potential that recovers exponentially.

    At the age `s` it is

        η(s) = −amplitude · exp(−s / tau)        (Eq 18)

    The defaults are the paper's. Each constant is a scalar or has one value a neuron.

    Args:
        amplitude: The drop of the potential at a spike (the paper's A).
        tau: The time constant of its recovery, in ms (the paper's τ₂).

    Examples:
        The paper's AHP keeps a neuron far from its threshold of 1 for about 10 ms.

        >>> import jaxspike as js
        >>> ahp = js.kernels.ExponentialAHP()
        >>> [round(value, 1) for value in ahp([1.0, 5.0, 10.0]).tolist()]
        [-434.6, -15.5, -0.2]
    """

    amplitude: Constant
    tau: Constant

    def __init__(self, amplitude: ArrayLike = 1000.0, tau: ArrayLike = 1.2):
        self.amplitude = parameter(amplitude, "amplitude", "non-negative")
        self.tau = time_parameter(tau, "tau")

    def _shape(self, age: Ages) -> Values:
        return -self.amplitude * jnp.exp(age * (-1 / self.tau))

    def _landmarks(self) -> Landmarks:
        # It jumps to its lowest value, and recovers fastest just after that.
        onset = jnp.zeros((), self.tau.dtype)
        return Landmarks(
            peaks=(self._peak_at(onset),), bends=(self._jump_at(onset), self._bend_at(onset))
        )

    def _is_valid(self) -> Flag:
        return within(self.amplitude, "non-negative").all() & within(self.tau, "positive").all()

    def _exponentials(self) -> tuple["ExponentialAHP", ...]:
        return (self,)

"""The PSP of a synapse without a current, which makes the potential jump."""

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from ._base import Ages, Constant, Kernel, Landmarks, Values


class Delta(Kernel):
    """The PSP of a delta synapse: a spike adds its weight to the potential, which then leaks.

    It is the PSP of `Layer.lif` with `tau_syn=0`. At the age `s`,

        ξ(s) = exp(−s / tau_mem)

    Args:
        tau_mem: The time constant of the membrane, in ms.

    Examples:
        >>> import jaxspike as js
        >>> [round(value, 2) for value in js.kernels.Delta(10.0)([0.001, 10.0]).tolist()]
        [1.0, 0.37]
    """

    tau_mem: Constant

    def __init__(self, tau_mem: ArrayLike = 10.0):
        self.tau_mem = time_parameter(tau_mem, "tau_mem")

    def _shape(self, age: Ages) -> Values:
        return jnp.exp(age * (-1 / self.tau_mem))

    def _landmarks(self) -> Landmarks:
        onset = jnp.zeros((), self.tau_mem.dtype)
        return Landmarks(
            peaks=(self._peak_at(onset),), bends=(self._jump_at(onset), self._bend_at(onset))
        )

    def _time_constants(self) -> tuple[Constant, Constant]:
        return self.tau_mem, self.tau_mem  # it has no current, so any second one serves

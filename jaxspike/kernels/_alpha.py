import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from ._base import Kernel, Landmarks


class Alpha(Kernel):
    """The alpha PSP, `s / tau * exp(-s / tau)`, which peaks at `1 / e` after `tau`.

    Args:
        tau: In ms; a scalar, or broadcastable to `[post, pre]`.
    """

    tau: Array

    def __init__(self, tau: ArrayLike = 10.0):
        self.tau = time_parameter(tau, "tau")

    def _shape(self, age: Array) -> Array:
        scaled = age * (1 / self.tau)
        return scaled * jnp.exp(-scaled)

    def _time_constants(self) -> tuple[Array, Array]:
        return self.tau, self.tau

    def _landmarks(self) -> Landmarks:
        bends = self._bend_at(0 * self.tau), self._bend_at(2 * self.tau)
        return Landmarks((self._peak_at(self.tau),), bends)

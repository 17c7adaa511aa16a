import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from ._base import Kernel, Landmark, Landmarks


class Pulse(Kernel):
    """The PSP of a leaky membrane, `tau V' = -V + I`, to a unit current that lasts `width`.

    Args:
        tau: In ms; a scalar, or broadcastable to `[post, pre]`.
        width: Likewise.
    """

    tau: Array
    width: Array

    def __init__(self, tau: ArrayLike = 10.0, width: ArrayLike = 0.1):
        self.tau = time_parameter(tau, "tau")
        self.width = time_parameter(width, "width")

    def _shape(self, age: Array) -> Array:
        charging = jnp.where(age < self.width, age, self.width)
        return -jnp.expm1(-charging / self.tau) * jnp.exp((charging - age) / self.tau)

    def _landmarks(self) -> Landmarks:
        peak = self._peak_at(self.width + 0 * self.tau)
        before_the_kink = Landmark(peak.age, (1 - peak.height) / self.tau)
        return Landmarks(
            (peak,), (self._bend_at(0 * peak.age), before_the_kink, self._bend_at(peak.age))
        )

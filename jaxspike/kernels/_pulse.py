"""The PSP of a brief, steady current. It is the simplest kernel with a kink."""

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from ._base import Ages, Constant, Kernel, Landmark, Landmarks, Values


class Pulse(Kernel):
    """The PSP of a leaky membrane, `tau V' = −V + I`, to a unit current that lasts `width`.

    The membrane charges while the current lasts, and then leaks. At the age `s`,

        ξ(s) = 1 − exp(−s / tau)                     up to `width`
        ξ(s) = ξ(width) · exp(−(s − width) / tau)    after it

    Each constant is a scalar or broadcasts to `[post, pre]`.

    Args:
        tau: The time constant of the membrane, in ms.
        width: How long the current lasts, in ms.

    Examples:
        >>> import jaxspike as js
        >>> psp = js.kernels.Pulse(tau=10.0, width=2.0)
        >>> [round(value, 3) for value in psp([1.0, 2.0, 12.0]).tolist()]
        [0.095, 0.181, 0.067]
    """

    tau: Constant
    width: Constant

    def __init__(self, tau: ArrayLike = 10.0, width: ArrayLike = 0.1):
        self.tau = time_parameter(tau, "tau")
        self.width = time_parameter(width, "width")

    def _shape(self, age: Ages) -> Values:
        charging = jnp.where(age < self.width, age, self.width)
        return -jnp.expm1(-charging / self.tau) * jnp.exp((charging - age) / self.tau)

    def _landmarks(self) -> Landmarks:
        # The peak is a kink. At that very age `_shape` takes the falling branch, so the slope of
        # the rising one comes from the membrane's equation.
        peak = self._peak_at(self.width + 0 * self.tau)
        before_kink = Landmark(peak.age, (1 - peak.height) / self.tau)
        onset, after_kink = self._bend_at(0 * peak.age), self._bend_at(peak.age)
        return Landmarks(peaks=(peak,), bends=(onset, before_kink, after_kink))

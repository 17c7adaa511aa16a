"""The alpha PSP, which is that of a LIF neuron whose two time constants are equal."""

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from ._base import Ages, Constant, Kernel, Landmarks, Values


class Alpha(Kernel):
    """The alpha PSP, which rises and decays with one time constant.

    At the age `s` it is

        ξ(s) = s / tau · exp(−s / tau)

    which peaks at `1 / e` after `tau`.

    Args:
        tau: The time constant, in ms; a scalar, or broadcastable to `[post, pre]`.

    Examples:
        >>> import jaxspike as js
        >>> psp = js.kernels.Alpha(tau=5.0)
        >>> [round(value, 3) for value in psp([-1.0, 1.0, 5.0, 20.0]).tolist()]
        [0.0, 0.164, 0.368, 0.073]
    """

    tau: Constant

    def __init__(self, tau: ArrayLike = 10.0):
        # This converts any unit to ms, and refuses a value that is not positive.
        self.tau = time_parameter(tau, "tau")

    def _shape(self, age: Ages) -> Values:
        # There are many ages for each `tau`, and a product is cheaper than a quotient.
        scaled = age * (1 / self.tau)
        return scaled * jnp.exp(-scaled)

    def _landmarks(self) -> Landmarks:
        # The slope is (1 − s / tau) · exp(−s / tau) / tau. It is highest at the onset, passes zero
        # at tau, and is lowest at 2 tau. `0 * self.tau` is age 0 in the shape and dtype of `tau`.
        steepest_rise = self._bend_at(0 * self.tau)
        steepest_fall = self._bend_at(2 * self.tau)
        return Landmarks(peaks=(self._peak_at(self.tau),), bends=(steepest_rise, steepest_fall))

    def _time_constants(self) -> tuple[Constant, Constant]:
        # Optional, and wrong for most kernels: it says that this is the PSP of a LIF neuron, here
        # with tau_mem = tau_syn. The engine may then use that formula and never call `_shape`.
        return self.tau, self.tau

import math

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from ._base import Kernel, Landmarks

_SERIES_BELOW = 0.1


class DoubleExponential(Kernel):
    """The PSP of a leaky integrate-and-fire neuron with an exponential synaptic current.

    It solves `tau_mem V' = -V + I` and `tau_syn I' = -I` after a unit jump of `I`:
    `tau_syn / (tau_mem - tau_syn) * (exp(-s / tau_mem) - exp(-s / tau_syn))`. Equal time constants
    give `Alpha`. Each constant is a scalar or broadcasts to `[post, pre]`.

    Args:
        tau_mem: Of the membrane, in ms.
        tau_syn: Of the current, in ms.
    """

    tau_mem: Array
    tau_syn: Array

    def __init__(self, tau_mem: ArrayLike = 10.0, tau_syn: ArrayLike = 5.0):
        self.tau_mem = time_parameter(tau_mem, "tau_mem")
        self.tau_syn = time_parameter(tau_syn, "tau_syn")

    def _time_constants(self) -> tuple[Array, Array]:
        return self.tau_mem, self.tau_syn

    def _rates(self) -> tuple[Array, Array]:
        """The slower rate of decay, and by how much the other exceeds it."""
        membrane, synapse = 1 / self.tau_mem, 1 / self.tau_syn
        in_order = membrane <= synapse
        excess = jnp.where(in_order, synapse - membrane, membrane - synapse)
        return jnp.where(in_order, membrane, synapse), excess

    def _shape(self, age: Array) -> Array:
        slow, excess = self._rates()
        # (1 - exp(-x)) / excess cancels for a small x, so there its series stands in.
        x = age * excess
        is_small = x < _SERIES_BELOW
        small, series = jnp.where(is_small, x, 0), 0.0
        for order in range(5 if x.dtype == jnp.float32 else 10, 0, -1):
            series = 1 / math.factorial(order) - small * series  # type: ignore[assignment]
        direct = (1 - jnp.exp(-x)) * (1 / jnp.where(excess > 0, excess, 1))
        return jnp.where(is_small, age * series, direct) * jnp.exp(age * -slow) * (1 / self.tau_mem)

    def _landmarks(self) -> Landmarks:
        slow, excess = self._rates()
        peak = jnp.where(excess > 0, jnp.log1p(excess / slow) / excess, 1 / slow)
        return Landmarks((self._peak_at(peak),), (self._bend_at(0 * peak), self._bend_at(2 * peak)))

"""The PSP of a leaky integrate-and-fire neuron, written so that its time constants may be equal."""

import math

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from ._base import Ages, Constant, Kernel, Landmarks, Values

_SERIES_BELOW = 0.1


class DoubleExponential(Kernel):
    """The PSP of a leaky integrate-and-fire neuron with an exponential synaptic current.

    It solves `tau_mem V' = −V + I` and `tau_syn I' = −I` after a unit jump of `I`. At the age `s`,

        ξ(s) = tau_syn / (tau_mem − tau_syn) · (exp(−s / tau_mem) − exp(−s / tau_syn))

    Equal time constants give `Alpha`. Each constant is a scalar or broadcasts to `[post, pre]`.

    Args:
        tau_mem: The time constant of the membrane, in ms.
        tau_syn: The time constant of the current, in ms.

    Examples:
        This one peaks at a quarter, after 6.93 ms. So a weight over 4 reaches a threshold of 1.

        >>> import jaxspike as js
        >>> psp = js.kernels.DoubleExponential(tau_mem=10.0, tau_syn=5.0)
        >>> [round(value, 3) for value in psp([1.0, 6.93, 30.0]).tolist()]
        [0.086, 0.25, 0.047]
    """

    tau_mem: Constant
    tau_syn: Constant

    def __init__(self, tau_mem: ArrayLike = 10.0, tau_syn: ArrayLike = 5.0):
        self.tau_mem = time_parameter(tau_mem, "tau_mem")
        self.tau_syn = time_parameter(tau_syn, "tau_syn")

    def _shape(self, age: Ages) -> Values:
        # The formula above is 0 / 0 for equal time constants. In the rates of `_rates` it reads
        #     (1 − exp(−s · excess)) / excess · exp(−s · slow) / tau_mem,
        # whose first factor has a series that stands in where the difference would cancel.
        slow, excess = self._rates()
        exponent = age * excess
        is_small = exponent < _SERIES_BELOW
        series = _rise_series(jnp.where(is_small, exponent, 0))
        direct = (1 - jnp.exp(-exponent)) * (1 / jnp.where(excess > 0, excess, 1))
        rise = jnp.where(is_small, age * series, direct)
        return rise * jnp.exp(age * -slow) * (1 / self.tau_mem)

    def _landmarks(self) -> Landmarks:
        # As for `Alpha`, the rise is steepest at the onset, and the fall at twice the peak's age.
        slow, excess = self._rates()
        peak = jnp.where(excess > 0, jnp.log1p(excess / slow) / excess, 1 / slow)
        return Landmarks(
            peaks=(self._peak_at(peak),), bends=(self._bend_at(0 * peak), self._bend_at(2 * peak))
        )

    def _time_constants(self) -> tuple[Constant, Constant]:
        return self.tau_mem, self.tau_syn

    def _rates(self) -> tuple[Constant, Constant]:
        """The slower rate of decay, and by how much the other exceeds it; both per ms."""
        membrane, synapse = 1 / self.tau_mem, 1 / self.tau_syn
        # One test picks both. With `abs` and `minimum`, the gradient would be wrong at equal rates.
        in_order = membrane <= synapse
        excess = jnp.where(in_order, synapse - membrane, membrane - synapse)
        return jnp.where(in_order, membrane, synapse), excess


def _rise_series(x: Values) -> Values | float:
    """`(1 − exp(−x)) / x = 1 − x / 2! + x² / 3! − ...`, to within rounding for a small `x`."""
    series: Values | float = 0.0
    for order in range(5 if x.dtype == jnp.float32 else 10, 0, -1):
        series = 1 / math.factorial(order) - x * series
    return series

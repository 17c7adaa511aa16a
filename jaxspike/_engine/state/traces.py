"""What one PSP leaves in a neuron, and how that decays while no spike arrives.

    tau_syn · current' = -current
    tau_mem · voltage' = -voltage + current

An arrival adds its weight to the current. A neuron's potential is the sum of its traces' voltages.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import larger
from ...kernels import ExponentialAHP
from ...kernels._base import Kernel

_SERIES_BELOW = 0.1


class Trace(NamedTuple):
    current: Array
    voltage: Array


class Decay(NamedTuple):
    """The linear map that takes a trace through some time."""

    current: Array  # the share of the current that is left
    voltage: Array
    transfer: Array  # the voltage that a unit current has built up: the PSP

    def of(self, trace: Trace) -> Trace:
        voltage = self.voltage * trace.voltage + self.transfer * trace.current
        return Trace(self.current * trace.current, voltage)

    def transposed(self, adjoint: Trace) -> Trace:
        current = self.current * adjoint.current + self.transfer * adjoint.voltage
        return Trace(current, self.voltage * adjoint.voltage)


class Leak(NamedTuple):
    """Rates of decay, per ms. Each is a scalar or has one value a neuron."""

    membrane: Array
    synapse: Array
    inverse_gap: Array  # of the two rates; a division is too slow for the inner loops

    @classmethod
    def with_taus(cls, tau_mem: Array, tau_syn: Array) -> "Leak":
        return cls.with_rates(1 / by_neuron(tau_mem), 1 / by_neuron(tau_syn))

    @classmethod
    def with_rates(cls, membrane: Array, synapse: Array) -> "Leak":
        return cls(membrane, synapse, 1 / jnp.where(synapse == membrane, 1, synapse - membrane))

    @classmethod
    def of_kernel(cls, kernel: Kernel) -> "Leak":
        """An AHP's trace has a voltage only."""
        if isinstance(kernel, ExponentialAHP):
            return cls.with_taus(kernel.tau, kernel.tau)
        taus = kernel._time_constants()
        assert taus is not None
        return cls.with_taus(*taus)

    def decay(self, age: Array) -> Decay:
        """Over a finite `age` that is not negative."""
        current, voltage = jnp.exp(age * -self.synapse), jnp.exp(age * -self.membrane)
        # The difference of the two cancels where they are close, so there a series stands in.
        gap = age * (self.synapse - self.membrane)
        is_close = jnp.abs(gap) < _SERIES_BELOW
        small, series = jnp.where(is_close, gap, 0), jnp.zeros_like(gap)
        for order in range(5 if gap.dtype == jnp.float32 else 10, 0, -1):
            series = 1 / math.factorial(order) - small * series
        built = jnp.where(is_close, age * series * voltage, (voltage - current) * self.inverse_gap)
        return Decay(current, voltage, self.membrane * built)

    def slope(self, trace: Trace) -> Array:
        return (trace.current - trace.voltage) * self.membrane

    def nudge(self, trace: Trace, step: Array) -> Trace:
        """The trace after a `step` so short that its square is lost in rounding."""
        current = trace.current - step * self.synapse * trace.current
        return Trace(current, trace.voltage + step * self.slope(trace))

    def curvature(self, trace: Trace) -> Array:
        """A bound on the size of the voltage's second derivative now."""
        return self.membrane * (self.synapse * jnp.abs(trace.current) + jnp.abs(self.slope(trace)))

    def convexity(self, trace: Trace) -> Array:
        """From now on the slope gains at most this much a ms. It is zero for a rising PSP."""
        easing = larger(-self.slope(trace), 0) + larger(-trace.current, 0) * self.synapse
        return easing * self.membrane

    def bulge(self, trace: Trace, length: Array) -> Array:
        """The most that the voltage exceeds its chord over an interval that starts now."""
        bend = jnp.abs(trace.current) * (self.membrane + self.synapse)
        bend += larger(-trace.voltage, 0) * self.membrane
        return bend * (self.membrane * length**2 / 8)

    def arrival_bulges(self, age: Array, length: Array) -> tuple[Array, Array]:
        """`bulge` for a unit arrival `age` before the interval ends: excitatory and inhibitory."""
        rounded = (self.membrane + self.synapse) * age**2 / 8
        kinked = age * (length - age) * (1 / jnp.where(length > 0, length, 1))
        return self.membrane * rounded, self.membrane * kinked

    def envelope(self, age: Array) -> Array:
        """A bound on the PSP from `age` on."""
        slower = jnp.minimum(self.membrane, self.synapse)
        height = jnp.minimum(age + 1 / slower, 1 / jnp.abs(self.synapse - self.membrane))
        return self.membrane * height * jnp.exp(-age * slower)


def by_neuron(constant: Array) -> Array:
    """A scalar, or a vector with one value a neuron."""
    return constant.reshape(() if constant.size == 1 else -1)


def add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def accumulate(leak: Leak, times: Array, jumps: Trace) -> Trace:
    """The trace just after each jump, along the first axis, without a loop. `times` ascend."""

    def join(early: tuple[Array, Trace], late: tuple[Array, Trace]) -> tuple[Array, Trace]:
        return late[0], add(leak.decay(late[0] - early[0]).of(early[1]), late[1])

    return lax.associative_scan(join, (times, jumps))[1]

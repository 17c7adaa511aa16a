"""A trace is what PSPs leave in a neuron. This file gives its decay, and bounds on its course.

A trace is a current I and a voltage V. With the rates a = 1/tau_mem and b = 1/tau_syn,

    I' = -b·I
    V' = a·(I - V)

An arrival adds its weight to I, and a reset lowers V. While nothing arrives, the solution is

    I(t) = exp(-b·t)·I(0)
    V(t) = exp(-a·t)·V(0) + K(t)·I(0)
    K(t) = a·(exp(-a·t) - exp(-b·t)) / (b - a)

K is the PSP of a unit weight, the paper's ξ. Because the equations are linear, the sums over
spikes in Eq 1 and 2 are the sum of the voltages of a neuron's few traces.

The bounds, which let the search skip time without missing a spike, all follow from

    V'' = -a·(b·I + V') = -a·((a + b)·I - a·V)
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..._xla.arrays import fast_max
from ...kernels import ExponentialAHP
from ...kernels._base import Kernel
from .shapes import Constant, Values

_SERIES_BELOW = 0.1  # the size of (b - a)·t below which K(t) is taken from its series

Tree = TypeVar("Tree")


class Trace(NamedTuple):
    """The current I and the voltage V. Jumps of a trace and its adjoint have this form too."""

    current: Values
    voltage: Values


class Decay(NamedTuple):
    """The linear map that takes a trace through a time t in which nothing arrives."""

    current: Values  # exp(-b·t), the share of the current that is left
    voltage: Values  # exp(-a·t), the share of the voltage that is left
    transfer: Values  # K(t), the voltage that a unit current has built up

    def apply(self, trace: Trace) -> Trace:
        """Takes a trace forward in time."""
        voltage = self.voltage * trace.voltage + self.transfer * trace.current
        return Trace(self.current * trace.current, voltage)

    def apply_transposed(self, adjoint: Trace) -> Trace:
        """Takes an adjoint backward in time."""
        current = self.current * adjoint.current + self.transfer * adjoint.voltage
        return Trace(current, self.voltage * adjoint.voltage)


class ArrivalBulge(NamedTuple):
    """The most that an arrival lifts the voltage above its chord, for weights of 1 and of -1."""

    excitatory: Values
    inhibitory: Values

    def scaled(self, weights: Values) -> Values:
        """The bulge for `weights` of either sign."""
        return fast_max(weights * self.excitatory, weights * -self.inhibitory)


class Leak(NamedTuple):
    """The two rates at which a trace decays, per ms."""

    membrane: Constant  # a
    synapse: Constant  # b
    inverse_gap: Constant  # 1 / (b - a), kept because a division is too slow for the inner loops

    @classmethod
    def with_taus(cls, tau_mem: Constant, tau_syn: Constant) -> "Leak":
        return cls.with_rates(1 / as_constant(tau_mem), 1 / as_constant(tau_syn))

    @classmethod
    def with_rates(cls, membrane: Constant, synapse: Constant) -> "Leak":
        return cls(membrane, synapse, 1 / jnp.where(synapse == membrane, 1, synapse - membrane))

    @classmethod
    def from_kernel(cls, kernel: Kernel) -> "Leak":
        """The leak of a PSP or an AHP. An AHP's trace has no current, so any b would serve."""
        if isinstance(kernel, ExponentialAHP):
            return cls.with_taus(kernel.tau, kernel.tau)
        taus = kernel._time_constants()
        assert taus is not None
        tau_mem, tau_syn = taus
        return cls.with_taus(tau_mem, tau_syn)

    def decay(self, age: Values) -> Decay:
        """The decay over an `age` that is finite and not negative.

        Where the two rates are close, the difference in K cancels. There, with x = (b - a)·t,

            K(t) = a·t·exp(-a·t)·(1 - x/2! + x²/3! - ...)
        """
        current, voltage = jnp.exp(age * -self.synapse), jnp.exp(age * -self.membrane)
        gap = age * (self.synapse - self.membrane)
        is_close = jnp.abs(gap) < _SERIES_BELOW
        small, series = jnp.where(is_close, gap, 0), jnp.zeros_like(gap)
        for order in range(5 if gap.dtype == jnp.float32 else 10, 0, -1):
            series = 1 / math.factorial(order) - small * series
        built = jnp.where(is_close, age * series * voltage, (voltage - current) * self.inverse_gap)
        return Decay(current, voltage, self.membrane * built)

    def slope(self, trace: Trace) -> Values:
        """V', the slope of the voltage."""
        return (trace.current - trace.voltage) * self.membrane

    def nudge(self, trace: Trace, step: Values) -> Trace:
        """The trace after a `step` so short that its square is lost in rounding."""
        current = trace.current - step * self.synapse * trace.current
        return Trace(current, trace.voltage + step * self.slope(trace))

    def curvature(self, trace: Trace) -> Values:
        """A bound on |V''| at this instant."""
        return self.membrane * (self.synapse * jnp.abs(trace.current) + jnp.abs(self.slope(trace)))

    def convexity(self, trace: Trace) -> Values:
        """A number c for which V'(t) ≤ V'(0) + c·t from now on, if nothing arrives.

        Only a falling voltage or a negative current bends V upward, so c is zero for a rising PSP.
        """
        easing = fast_max(-self.slope(trace), 0) + fast_max(-trace.current, 0) * self.synapse
        return easing * self.membrane

    def bulge(self, trace: Trace, length: Values) -> Values:
        """The most that V exceeds its chord over an interval that starts now.

        That is length²/8 times a bound on -V'' within the interval.
        """
        bend = jnp.abs(trace.current) * (self.membrane + self.synapse)
        bend += fast_max(-trace.voltage, 0) * self.membrane
        return bend * (self.membrane * length**2 / 8)

    def arrival_bulge(self, age: Values, length: Values) -> ArrivalBulge:
        """The `bulge` of a unit arrival that comes `age` before the end of an interval.

        An excitatory PSP can exceed the chord only where it bends over, after the arrival. An
        inhibitory one exceeds it most at its kink, where its slope falls from 0 to -a.
        """
        rounded = (self.membrane + self.synapse) * age**2 / 8
        kinked = age * (length - age) * (1 / jnp.where(length > 0, length, 1))
        return ArrivalBulge(excitatory=self.membrane * rounded, inhibitory=self.membrane * kinked)

    def envelope(self, age: Values) -> Values:
        """A bound on K(t) for all t from `age` on."""
        slower = jnp.minimum(self.membrane, self.synapse)
        height = jnp.minimum(age + 1 / slower, 1 / jnp.abs(self.synapse - self.membrane))
        return self.membrane * height * jnp.exp(-age * slower)


def as_constant(values: Values) -> Constant:
    """Drops axes of length one, to leave a scalar or a vector with one value a neuron."""
    return values.reshape(() if values.size == 1 else -1)


def add(first: Tree, second: Tree) -> Tree:
    """The sum of two pytrees, leaf by leaf."""
    return jax.tree.map(jnp.add, first, second)


def accumulate(leak: Leak, times: Values, jumps: Trace) -> Trace:
    """The trace just after each of the `jumps`, whose `times` ascend along the first axis.

    To decay and then add is associative, so a parallel scan does it without a loop.
    """

    def join(early: tuple[Values, Trace], late: tuple[Values, Trace]) -> tuple[Values, Trace]:
        (early_time, early_trace), (late_time, late_trace) = early, late
        return late_time, add(leak.decay(late_time - early_time).apply(early_trace), late_trace)

    _, traces = lax.associative_scan(join, (times, jumps))
    return traces

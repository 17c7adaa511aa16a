"""A trace is what PSPs leave in a neuron. This file gives its decay, and bounds on its course.

A trace is a current I and a voltage V. With the rates a = 1/tau_mem and b = 1/tau_syn,

    I' = -b·I
    V' = a·(I - V)

An arrival adds its weight to I, and a reset lowers V. While nothing arrives, the solution is

    I(t) = exp(-b·t)·I(0)
    V(t) = exp(-a·t)·V(0) + K(t)·I(0)
    K(t) = a·(exp(-a·t) - exp(-b·t)) / (b - a)

Without a leak, V' = g·I with g = 1/tau_mem: then a is zero, and g takes its place in front of K.

K is the PSP of a unit weight, the paper's ξ. Because the equations are linear, the sums over
spikes in Eq 1 and 2 are the sum of the voltages of a neuron's few traces.

The bound that lets a search step on without missing a spike follows from V'' = -g·b·I - a·V'.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..._xla.arrays import fast_max
from ...kernels import Delta, ExponentialAHP
from ...kernels._base import Kernel
from .shapes import Constant, Values

_SERIES_BELOW = 0.1  # the size of (b - a)·t below which K(t) is taken from its series

Tree = TypeVar("Tree")


class Trace(NamedTuple):
    """The current I and the voltage V. A jump of a trace has this form too."""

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


class Leak(NamedTuple):
    """The two time constants with which a trace decays."""

    tau_mem: Constant
    tau_syn: Constant
    is_leaky: Constant | None = None  # zero where the voltage does not decay, and one elsewhere

    @property
    def is_shared(self) -> bool:
        """Whether all neurons have the same one."""
        return self.tau_mem.ndim == self.tau_syn.ndim == 0

    @property
    def gain(self) -> Constant:
        """The rate g."""
        return 1 / self.tau_mem

    @property
    def membrane(self) -> Constant:
        """The rate a."""
        return self.gain if self.is_leaky is None else self.gain * self.is_leaky

    @property
    def synapse(self) -> Constant:
        """The rate b."""
        return 1 / self.tau_syn

    @classmethod
    def with_taus(cls, tau_mem: Constant, tau_syn: Constant) -> "Leak":
        return cls(as_constant(tau_mem), as_constant(tau_syn))

    @classmethod
    def from_kernel(cls, kernel: Kernel, is_leaky: bool = True) -> "Leak":
        """The leak of a PSP or an AHP. An AHP's trace has no current, so any b would serve."""
        if isinstance(kernel, ExponentialAHP):
            return cls.with_taus(kernel.tau, kernel.tau)
        taus = kernel._time_constants()
        assert taus is not None
        leak, zero = cls.with_taus(*taus), jnp.zeros((), taus[0].dtype)
        if is_leaky:
            return leak
        return cls(
            leak.tau_mem, zero + jnp.inf if isinstance(kernel, Delta) else leak.tau_syn, zero
        )

    def decay(self, age: Values) -> Decay:
        """The decay over an `age` that is finite and not negative.

        Where the two rates are close, the difference in K cancels. There, with x = (b - a)·t,

            K(t) = g·t·exp(-a·t)·(1 - x/2! + x²/3! - ...)
        """
        a, b = self.membrane, self.synapse
        current, voltage, gap = jnp.exp(age * -b), jnp.exp(age * -a), age * (b - a)
        is_close = jnp.abs(gap) < _SERIES_BELOW
        small, series = jnp.where(is_close, gap, 0), jnp.zeros_like(gap)
        for order in range(5 if gap.dtype == jnp.float32 else 10, 0, -1):
            series = 1 / math.factorial(order) - small * series
        apart = (voltage - current) * (1 / jnp.where(a == b, 1, b - a))
        return Decay(
            current, voltage, self.gain * jnp.where(is_close, age * series * voltage, apart)
        )

    def slope(self, trace: Trace) -> Values:
        """V', the slope of the voltage. This and the two bounds are for a trace that leaks."""
        return (trace.current - trace.voltage) * self.membrane

    def convexity(self, trace: Trace) -> Values:
        """A number c for which V'(t) ≤ V'(0) + c·t from now on, if nothing arrives.

        Only a falling voltage or a negative current bends V upward, so c is zero for a rising PSP.
        """
        easing = fast_max(-self.slope(trace), 0) + fast_max(-trace.current, 0) * self.synapse
        return easing * self.membrane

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

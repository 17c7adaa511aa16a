"""The adjoint of a trace: how much the loss changes with a jump of that trace at a time t.

Each spike k has a multiplier λₖ, the derivative of the loss by the potential at that spike (see
`multipliers`). A jump acts on all later spikes of its neuron, so in the notation of `traces` the
derivatives by a jump of the current and of the voltage are

    A(t) = Σ λₖ·K(tₖ - t)            over tₖ > t
    B(t) = Σ λₖ·exp(-a·(tₖ - t))

These decay backward in time by the transpose of the map that takes a trace forward:

    A(t - h) = exp(-b·h)·A(t) + K(h)·B(t)
    B(t - h) = exp(-a·h)·B(t)

and going back over a spike adds its λ to B. An arrival of weight w at time t is a jump of the
current, so the derivative of the loss by its weight is A(t). Because K' = a·exp(-a·t) - b·K, the
derivative by its time is

    w·(b·A(t) - a·B(t))

This file has these equations, and `sweep` has the loops that apply them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._xla.lanes import gather
from .shapes import Indices, Mask, Values
from .traces import Decay, Leak, Trace, add

RATES = ("membrane", "synapse")  # the fields of a `Leak` that have gradients


class Adjoint(NamedTuple):
    """An adjoint, with its derivative by each rate whose gradient is wanted."""

    value: Trace  # A as the current, and B as the voltage
    tangents: tuple[Trace, ...]


class AdjointLeak(NamedTuple):
    """The leak of an `Adjoint`, with its derivative by each rate whose gradient is wanted."""

    leak: Leak
    tangents: tuple[Leak, ...]

    @classmethod
    def with_tangents(cls, leak: Leak, rates: Iterable[str]) -> "AdjointLeak":
        """For some of the `RATES`, by name.

        A neuron's adjoint depends only on its own rates. So one tangent, which changes that rate
        in all neurons, gives each of them its derivative.
        """

        def tangent_for(rate: str) -> Leak:
            values = leak.membrane, leak.synapse
            direction = tuple(jnp.full_like(x, name == rate) for x, name in zip(values, RATES))
            _, tangent = jax.jvp(Leak.with_rates, values, direction)
            return tangent

        return cls(leak, tuple(tangent_for(rate) for rate in rates))

    def zero(self, size: int, dtype: jnp.dtype) -> Adjoint:
        """The adjoint of `size` neurons after their last spikes."""
        zeros = jnp.zeros(size, dtype)
        return Adjoint(Trace(zeros, zeros), (Trace(zeros, zeros),) * len(self.tangents))

    def back(self, adjoint: Adjoint, age: Values, where: Mask | bool = True) -> Adjoint:
        """The adjoint at a time that is `age` earlier, and zero outside `where`."""
        decay, decay_tangents = jax.tree.map(lambda x: jnp.where(where, x, 0), self._decays(age))
        value = decay.apply_transposed(adjoint.value)
        tangents = tuple(  # by the product rule
            add(decay.apply_transposed(tangent), decay_tangent.apply_transposed(adjoint.value))
            for decay_tangent, tangent in zip(decay_tangents, adjoint.tangents)
        )
        return Adjoint(value, tangents)

    def of_spikes(self, neurons: Indices, multipliers: Values, age: Values) -> Adjoint:
        """What each of some spikes adds to the adjoint of its neuron, `age` before the spike."""

        def scaled(decay: Decay) -> Trace:
            return Trace(multipliers * decay.transfer, multipliers * decay.voltage)

        decay, decay_tangents = gather(self, neurons)._decays(age)
        return Adjoint(scaled(decay), tuple(map(scaled, decay_tangents)))

    def _decays(self, age: Values) -> tuple[Decay, tuple[Decay, ...]]:
        """The decay over `age`, and its derivative by each rate."""

        def tangent_of_decay(leak_tangent: Leak) -> Decay:
            _, tangent = jax.jvp(lambda leak: leak.decay(age), (self.leak,), (leak_tangent,))
            return tangent

        return self.leak.decay(age), tuple(map(tangent_of_decay, self.tangents))


def by_arrival_time(leak: Leak, weights: Values, adjoint: Trace) -> Values:
    """The derivative of the loss by the times of arrivals, given the adjoint at each."""
    return weights * (leak.synapse * adjoint.current - leak.membrane * adjoint.voltage)

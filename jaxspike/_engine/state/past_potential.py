"""A layer's `Past` or its bias as the window form's `Extra`, for where the kernel cannot run.

The past is a list of jumps of each trace: what the trace holds at time zero, the arrivals of the
feedback that is under way, and any expiries of the earlier spikes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Scalar, Time
from ..._model.layer import Layer
from .circuit import Circuit
from .neurons import State, potential, summed
from .past import Past
from .shapes import Values
from .traces import Leak, Trace


class _Jumps(NamedTuple):
    times: Float[Array, "*neurons jumps"]
    sizes: Trace


class PastPotential(NamedTuple):
    """Every array has a row for each neuron, and the window form picks one before it calls."""

    leaks: tuple[Leak, ...]
    jumps: tuple[_Jumps, ...]  # for each trace
    latest: Values

    @classmethod
    def from_past(cls, circuit: Circuit, past: Past, simplified: bool) -> "PastPotential":
        def joined(*parts: Array) -> Array:
            return jnp.vstack([jnp.broadcast_to(x, (len(x), circuit.size)) for x in parts]).T

        jumps = [
            [_Jumps(jnp.zeros_like(past.latest[None]), jax.tree.map(lambda x: x[None], trace))]
            for trace in past.traces
        ]
        if past.feedback.capacity:
            for trace, later in _of_earlier_spikes(circuit, past):
                jumps[trace].append(later)
        return cls(
            leaks=jax.tree.map(lambda x: jnp.broadcast_to(x, circuit.size), circuit.neurons.leaks),
            jumps=tuple(jax.tree.map(joined, *parts) for parts in jumps),
            latest=lax.stop_gradient(past.latest) if simplified else past.latest,
        )

    @classmethod
    def from_bias(cls, layer: Layer, elapsed: Time | None = None) -> "PastPotential | None":
        """Any bias that charges the membranes, and has done so for `elapsed` ms at time zero."""
        if layer._charging_bias is None:
            return None
        zeros = jnp.zeros(layer.size, layer.weights.dtype)
        leak = Leak(zeros + layer._tau_mem(), zeros + jnp.inf)
        onset = zeros if elapsed is None else zeros - elapsed
        jump = _Jumps(onset, Trace(zeros + layer._charging_bias, zeros))
        return cls((leak,), (jax.tree.map(lambda x: x[:, None], jump),), latest=zeros - jnp.inf)

    def potential(self, time: Time) -> Scalar:
        return potential(self._traces(time))

    def next_jump(self, time: Time) -> Time:
        times = jnp.concatenate([jumps.times for jumps in self.jumps])
        return jnp.where(times > time, times, jnp.inf).min()

    def line(self, start: Time, end: Time) -> tuple[Scalar, Scalar]:
        traces = self._traces(start)
        slopes = (
            leak.slope(trace) + leak.convexity(trace) * (end - start) / 2
            for leak, trace in zip(self.leaks, traces)
        )
        return potential(traces), summed(slopes)

    def _traces(self, time: Time) -> State:
        def of_trace(leak: Leak, jumps: _Jumps) -> Trace:
            has_come = jumps.times <= time
            left = leak.decay(jnp.where(has_come, time - jumps.times, 0)).apply(jumps.sizes)
            return jax.tree.map(lambda x: jnp.where(has_come, x, 0).sum(), left)

        return tuple(map(of_trace, self.leaks, self.jumps))


def _of_earlier_spikes(circuit: Circuit, past: Past) -> list[tuple[int, _Jumps]]:
    """The jumps that `past.feedback` causes, as `[spikes, neurons]`, each with its trace."""
    times, sources = (x[: past.feedback.capacity] for x in past.feedback)
    neurons, is_spike = circuit.neurons, jnp.isfinite(times)[:, None]
    emitted, jumps = jnp.where(is_spike, times[:, None], 0), []
    zeros, expiries = jnp.zeros_like(emitted), emitted + circuit.memory
    for projection in circuit.reading(own=True):
        _, weights, delays, leak = projection.reach(sources)
        weights = jnp.where(is_spike, weights, 0)
        jumps.append((projection.trace, _Jumps(emitted + delays, projection.jump(weights))))
        if circuit.memory < math.inf:
            left = leak.decay(jnp.maximum(circuit.memory - delays, 0)).apply(
                projection.jump(-weights)
            )
            jumps.append((projection.trace, _Jumps(expiries, left)))
    if circuit.memory < math.inf:
        is_own = is_spike & (sources[:, None] == jnp.arange(circuit.size))
        for trace, drop in zip(neurons.ahp_traces, neurons.drops_after(circuit.memory, is_own)):
            jumps.append((trace, _Jumps(expiries, Trace(zeros, drop))))
    return jumps

"""Tells a neuron that needs a larger buffer from one for which no buffer would do.

`simulate`, `predict` and `learn` answer a full buffer with a larger one. If the firing runs away,
that would use up all memory, so they first ask here. A neuron runs away if it is *stuck*, firing
without any pause, or if it is *racing* towards too many spikes in a layer that sustains itself.
"""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._common.checks import AnyArray
from .._common.types import Flag, Time
from .._engine.clock import resolution
from .._engine.groups import groups_of
from .._model.layer import Layer
from .._model.network import Network
from ..kernels import Delta
from ..kernels._base import Kernel

_FEWEST_SPIKES = 32  # a neuron with fewer is not judged
_LONGEST_BURST = 2048  # the same with delta synapses, one of which may cause many spikes at once
_STUCK_INTERVAL = 1e-5  # ms between spikes, up to which a neuron is stuck
_RACING_INTERVAL = 0.5  # ms between spikes, below which a neuron may be racing
_TOO_MANY_SPIKES = 2**16  # still to come in the run
_POWER_ITERATIONS = 200

# A kernel's area is summed over this many ages, which are spaced evenly in their logarithm.
_AGES = 256
_YOUNGEST_AGE, _OLDEST_AGE = 1e-4, 1e5  # ms


class RunawayError(RuntimeError):
    """The layer with the index `layer` fires ever faster."""

    def __init__(self, layer: int) -> None:
        super().__init__(
            f"runaway firing in layers[{layer}]: its neurons fire faster than any buffer can "
            "follow. Weaken its weights, above all recurrent ones, or give it a stronger AHP or a "
            "refractory period. For a short trial, simulate with a large max_spikes may do"
        )
        self.layer = layer

    def __reduce__(self) -> tuple[type["RunawayError"], tuple[int]]:
        """Pickles the layer. By default the constructor would be given the message instead."""
        return type(self), (self.layer,)


def refuse_runaway(
    network: Network, spikes: Iterable[Float[AnyArray, "_neurons _capacity"]], end: float
) -> None:
    """Raises a `RunawayError` for the first layer whose latest `spikes` show that it runs away."""
    for index, times in enumerate(spikes):
        if is_runaway(network, index, times, end):
            raise RunawayError(index)


def is_runaway(
    network: Network, index: int, times: Float[AnyArray, "neurons capacity"], end: float | Time
) -> bool:
    """Whether a layer runs away, judged by its latest spikes in a run that goes on to `end`."""
    layer = network.layers[index]
    has_jumps = any(isinstance(x.psp, Delta) for x in layer._synapses)
    fewest = _LONGEST_BURST if has_jumps else _FEWEST_SPIKES
    is_stuck, is_racing = _symptoms(times, layer.refractory, end, fewest)
    if is_stuck or not is_racing:
        return bool(is_stuck)
    (group,) = (x for x in groups_of(network) if index in x.links.indices)
    if any(x._extensions for x in group.layers):  # no matrix of gains is at hand
        return group.is_recurrent
    return bool(_sustains_itself(layer, min(network.memory, _OLDEST_AGE), times))


@jax.jit
def _symptoms(
    times: Float[Array, "neurons capacity"], refractory: Float[Array, "..."], end: Time, fewest: int
) -> tuple[Flag, Flag]:
    """Whether any neuron is stuck, and whether any is racing.

    The last two quarters of a neuron's spikes give its present rate, and how fast that grows.
    """
    counts = (times < jnp.inf).sum(1)
    quarter, neurons = counts // 4, jnp.arange(len(times))
    last, three_quarters, half = (times[neurons, counts - 1 - back * quarter] for back in range(3))
    interval, time_left = (last - three_quarters) / quarter, end - last
    # If the rate goes on growing as exp(growth · t), its integral is the count of spikes to come.
    growth = jnp.log((three_quarters - half) / (last - three_quarters)) / ((last - half) / 2)
    unchecked = jnp.where(growth > 0, jnp.expm1(growth * time_left) / growth, time_left) / interval
    to_come = jnp.minimum(unchecked, time_left / refractory)
    is_stuck = interval <= jnp.maximum(2 * resolution(last), _STUCK_INTERVAL)
    is_racing = (interval < _RACING_INTERVAL) & (to_come > _TOO_MANY_SPIKES)
    return (
        (is_stuck & (counts >= fewest)).any(),
        (is_racing & (counts >= fewest)).any(),
    )


@jax.jit
def _sustains_itself(layer: Layer, memory: Time, times: Float[Array, "neurons capacity"]) -> Flag:
    """Whether the feedback from some pattern of rates outweighs the AHPs that it costs.

    A strong input also makes neurons fire ever faster for a while, but that comes to an end.

    At high rates, the mean potential of neuron i is the sum of `gain[i, j]` times the rate of
    neuron j. A power iteration from the observed counts finds the pattern that gains most.
    """
    layer = layer._effective()
    gain = jnp.diag(_area(layer.ahp, memory, (layer.size,)))
    if (feedback := layer.recurrent) is not None:
        gain += feedback.weights * _area(feedback.psp, memory, gain.shape)
    scaled_gain = gain / jnp.abs(gain).sum(1).max()

    def iterate(_: Array, rates: Array) -> Array:
        rates = jnp.maximum(rates + (scaled_gain * rates).sum(1) / 2, 0)
        return rates / rates.max()

    counts = (times < jnp.inf).sum(1).astype(gain.dtype)
    rates = lax.fori_loop(0, _POWER_ITERATIONS, iterate, counts)
    return (rates * (gain * rates).sum(1)).sum() >= 0


def _area(kernel: Kernel, memory: Time, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """The integral of the kernel over the ages up to `memory`, broadcast to `shape`."""
    log_ages, spacing = jnp.linspace(math.log(_YOUNGEST_AGE), jnp.log(memory), _AGES, retstep=True)

    def add(area: Array, age: Array) -> tuple[Array, None]:
        return area + kernel(age) * age * spacing, None  # d age = age · d log(age)

    zero = jnp.zeros(shape, jnp.result_type(log_ages, *jax.tree.leaves(kernel)))
    area, _ = lax.scan(add, zero, jnp.exp(log_ages))
    return area

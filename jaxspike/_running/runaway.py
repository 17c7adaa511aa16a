"""Tells a neuron that needs a larger buffer from one for which no buffer would do."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.clock import resolution
from .._model.layer import Layer
from .._model.network import Network
from ..kernels._base import Kernel

_FEWEST = 32  # spikes, from which their intervals are judged
_SHORT_INTERVAL, _NO_INTERVAL = 0.5, 1e-5  # ms
_TOO_MANY = 2**16  # spikes still to come
_LONGEST = 1e5  # ms, for the area of a kernel


class RunawayError(RuntimeError):
    """A layer fires ever faster."""

    def __init__(self, layer: int) -> None:
        super().__init__(
            f"runaway firing in layers[{layer}]: its neurons fire faster than any buffer can "
            "follow. Weaken its weights, above all recurrent ones, or give it a stronger AHP or a "
            "refractory period. For a short trial, simulate with a large max_spikes may do"
        )
        self.layer = layer

    def __reduce__(self) -> tuple:
        return type(self), (self.layer,)


def refuse_runaway(network: Network, spikes: Iterable[Any], end: float) -> None:
    """Asks `is_runaway` of each layer."""
    for index, (layer, times) in enumerate(zip(network.layers, spikes)):
        if is_runaway(layer, network.memory, times, end):
            raise RunawayError(index)


def is_runaway(layer: Layer, memory: float, times: Any, end: float) -> bool:
    """Given the layer's latest spikes, `[neurons, room]`, in a run that goes on to `end`."""
    is_stuck, is_racing = _symptoms(times, layer.refractory, end)
    return bool(is_stuck or (is_racing and _sustains_itself(layer, min(memory, _LONGEST), times)))


@jax.jit
def _symptoms(times: Array, refractory: Array, end: float) -> tuple[Array, Array]:
    """Whether a neuron fires without a pause, and whether one is on course for too many spikes."""
    counts = (times < jnp.inf).sum(1)
    quarter, neurons = counts // 4, jnp.arange(len(times))
    last, before, earlier = (times[neurons, counts - 1 - back * quarter] for back in range(3))
    interval, left = (last - before) / quarter, end - last
    growth = jnp.log((before - earlier) / (last - before)) / ((last - earlier) / 2)
    if_it_lasts = jnp.where(growth > 0, jnp.expm1(growth * left) / growth, left) / interval
    to_come = jnp.minimum(if_it_lasts, left / refractory)
    is_stuck = interval <= jnp.maximum(2 * resolution(last), _NO_INTERVAL)
    is_racing = (interval < _SHORT_INTERVAL) & (to_come > _TOO_MANY)
    return (is_stuck & (counts >= _FEWEST)).any(), (is_racing & (counts >= _FEWEST)).any()


@jax.jit
def _sustains_itself(layer: Layer, memory: float, times: Array) -> Array:
    """Whether the feedback from some pattern of rates outweighs the AHPs that it costs.

    A strong input also makes neurons fire ever faster for a while, but that comes to an end.
    """
    layer = layer._tied()
    gain = jnp.diag(_area(layer.ahp, memory, (layer.size,)))
    if (feedback := layer.recurrent) is not None:
        gain += feedback.weights * _area(feedback.psp, memory, gain.shape)
    step = gain / jnp.abs(gain).sum(1).max()

    def settle(_: int, rates: Array) -> Array:
        rates = jnp.maximum(rates + (step * rates).sum(1) / 2, 0)
        return rates / rates.max()

    rates = lax.fori_loop(0, 200, settle, (times < jnp.inf).sum(1).astype(gain.dtype))
    return (rates * (gain * rates).sum(1)).sum() >= 0


def _area(kernel: Kernel, memory: float, shape: tuple[int, ...]) -> Array:
    logs, spacing = jnp.linspace(math.log(1e-4), jnp.log(memory), 256, retstep=True)

    def add(area: Array, age: Array) -> tuple[Array, None]:
        return area + kernel(age) * age * spacing, None

    blank = jnp.zeros(shape, jnp.result_type(logs, *jax.tree.leaves(kernel)))
    return lax.scan(add, blank, jnp.exp(logs))[0]

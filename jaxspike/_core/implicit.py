"""The implicit rule (Eq 11): how one spike moves when anything that caused it moves.

A spike at `t` solves `F(t, θ) = 0`, so `dt = -(∂F/∂θ) dθ / (∂F/∂t)`. Usually `F` is the potential
less the threshold. A spike that overshoots the threshold is tied to an instant instead: the end
of the refractory period, or a jump where a response begins or is forgotten.
"""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import Array

from .potential import Neurons
from .search import ready_after, resolution


def displacement(neurons: Neurons, time: Array) -> Callable[[Neurons], Array]:
    """A function whose derivative at `neurons` is that of their spikes at `time`, `[neurons]`.

    Earlier spikes count as causes like any other; callers chain them (Eq 12, 13).
    """
    potential, slope = neurons.potential_and_slope(time)
    near = 4 * resolution(time)
    held = time <= ready_after(neurons.own.emitted[:, -1], neurons.refractory) + near
    overshoots = potential - neurons.threshold > jnp.abs(slope) * near
    jumped = overshoots & (_latest_jump(neurons, time) >= time - near)
    # A grazing spike has no slope. Its gradient is then huge, but finite.
    rise = jnp.maximum(slope, jnp.finfo(time.dtype).eps * neurons.threshold)

    def moved(perturbed: Neurons) -> Array:
        released = perturbed.own.emitted[:, -1] + perturbed.refractory
        crossing = (perturbed.threshold - perturbed.potential(time)) / rise
        return jnp.where(held, released, jnp.where(jumped, _latest_jump(perturbed, time), crossing))

    return moved


def _latest_jump(neurons: Neurons, time: Array) -> Array:
    edges = [drive.arrival for drive in neurons.synaptic]
    edges += [drive.emitted + neurons.memory for drive in neurons.drives]
    latest = (jnp.where(edge <= time[:, None], edge, -jnp.inf).max(-1) for edge in edges)
    return reduce(jnp.maximum, latest)

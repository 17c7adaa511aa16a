"""Turns a layer into the engine's neurons: one `Neuron` whose arrays have a row for each."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.cpu import on_cpu
from ..queue import PADDING, SLACK, OwnQueue
from .potential import Neuron, Pathway

TUNED_CHUNK = 16  # the best for streams, which run under `tuned_jit`
_FEW = 8  # spikes; a CPU takes this many faster one by one


def assemble(
    layer: Layer, memory: float, chunk: int, together: bool, in_lanes: bool = False
) -> Neuron:
    """Neurons that run `together` share one queue of their own spikes; others have one each.

    A CPU evaluates `chunk` inputs at once. That sets the speed, not the result.
    """
    layer = layer._tied()
    size = layer.size

    def rows(constants: Any) -> Any:
        def of_leaf(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf, (size, jnp.atleast_2d(leaf).shape[1]))

        return jax.tree.map(of_leaf, constants)

    def pathway(weights: Array, delays: Array, kernel: Any, is_own: bool, chunk: int) -> Pathway:
        fixed, longest = lax.stop_gradient((kernel, delays.max()))
        landmarks = fixed._landmarks()
        # The larger a weight is beside the threshold, the longer its response counts.
        scale = lax.stop_gradient(4 * layer.threshold.min() / jnp.abs(weights).max())
        lasts = fixed._reach(landmarks, jnp.minimum(scale, 1)).max()
        reach = jnp.minimum(lasts + longest, memory).astype(weights.dtype)
        if not on_cpu() and weights.ndim == 2:
            chunk = OwnQueue.padding() if is_own and not together else PADDING
        times = jnp.full(size, reach + SLACK), jnp.full(size, longest + SLACK)
        arrays = weights, delays, rows(kernel), rows(landmarks), *times
        return Pathway(*arrays, is_own, weights.ndim - 1, chunk, in_lanes)

    pathways = [pathway(layer.weights, layer._each_delay, layer.psp, False, chunk)]
    if (recurrent := layer.recurrent) is not None:
        pathways.append(
            pathway(
                recurrent.weights, recurrent._each_delay, recurrent.psp, True, 32 if size > 1 else 1
            )
        )
    for term in layer.terms:
        shape = eqx.tree_at(lambda term: term.weights, term, None)
        side = {2: 32, 3: 16, 4: 8}.get(term.weights.ndim, 4)
        pathways.append(pathway(term.weights, layer._each_delay, shape, False, side))

    zeros = jnp.zeros((size, 1), layer.weights.dtype)
    mine = jnp.eye(size, dtype=zeros.dtype) if together else zeros + 1
    by_neuron = jax.tree.map(lambda leaf: leaf.reshape(-1, 1), layer.ahp)
    ahp = pathway(mine, zeros, by_neuron, True, 32 if together and size > _FEW else 1)
    threshold, refractory = (jnp.broadcast_to(x, size) for x in (layer.threshold, layer.refractory))
    if layer._constant_bias is not None:
        threshold -= layer._constant_bias
    # The spike that began a refractory period must be in reach when that ends.
    reach = jnp.maximum(ahp.reach, lax.stop_gradient(refractory) + SLACK)
    pathways.append(eqx.tree_at(lambda x: x.reach, ahp, reach))
    return Neuron(tuple(pathways), threshold, refractory, memory, None)


def chunk_for(capacity: int) -> int:
    """For a queue with this much room. Under a plain `jit`, XLA vectorises long chunks only."""
    return 1 if capacity <= _FEW else 64

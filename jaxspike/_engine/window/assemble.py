"""Turns a layer into the engine's neurons: one `Neuron` whose arrays have a row for each."""

from dataclasses import replace
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from ..._model.layer import Layer
from ..._model.memory import lifetime
from ..._model.synapses import Synapses
from ..._xla.platforms import on_cpu
from ...kernels._base import Kernel
from ...terms._base import Interaction
from ..queue import PADDING, SLACK, OwnQueue
from .potential import Layout, Neuron, Pathway

TUNED_CHUNK = 16  # the best for streams, which run under `tuned_jit`
_GROUP_CHUNK = 32  # for the queue that the neurons of a recurrent layer share
_TERM_CHUNKS = {1: 32, 2: 16, 3: 8}  # by arity; the summands of a chunk are this to that power
_FEW = 8  # spikes; a CPU takes this many faster one by one


def assemble(
    layer: Layer, memory: float, chunk: int, together: bool, in_lanes: bool = False
) -> Neuron:
    """Neurons that run `together` share one queue of their own spikes; others have one each.

    A CPU reads `chunk` inputs at once. That and `in_lanes` set the speed, and not the result.
    """
    layer = layer._effective()

    def delays_of(synapses: Synapses) -> Float[Array, "neurons sources"]:
        return jnp.broadcast_to(synapses.delays, synapses.weights.shape)

    synaptic = [
        _pathway(
            layer,
            memory,
            "recurrent" if x is layer.recurrent else "input",
            x.weights,
            delays_of(x),
            x.psp,
        )
        for x in layer._synapses
    ]
    delays = delays_of(layer._feedforward)
    synaptic += [_pathway(layer, memory, "input", x.weights, delays, x) for x in layer.terms]
    ahp = _ahp_pathway(layer, memory, together)

    threshold = jnp.broadcast_to(layer.threshold, layer.size)
    if layer._constant_bias is not None:
        threshold -= layer._constant_bias
    refractory = jnp.broadcast_to(layer.refractory, layer.size)
    # The spike that began a refractory period must be in reach when that ends.
    ahp = replace(ahp, reach=jnp.maximum(ahp.reach, lax.stop_gradient(refractory) + SLACK))
    return Neuron(
        synaptic=tuple(synaptic),
        ahp=ahp,
        threshold=threshold,
        refractory=refractory,
        extra=None,
        memory=memory,
        layout=Layout(_chunks(layer, chunk, together), in_lanes),
    )


def chunk_for(capacity: int) -> int:
    """The chunk for a queue of inputs. Under a plain `jit`, XLA vectorises long chunks only."""
    return 1 if capacity <= _FEW else 64


def _pathway(
    layer: Layer,
    memory: float,
    kind: Literal["input", "recurrent", "ahp"],
    weights: Float[Array, "neurons *sources"],
    delays: Float[Array, "neurons _"],
    kernel: Kernel | Interaction,
) -> Pathway:
    def by_neuron(constants: PyTree) -> PyTree:
        def of_leaf(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf, (layer.size, jnp.atleast_2d(leaf).shape[1]))

        return jax.tree.map(of_leaf, constants)

    fixed, longest_delay = lax.stop_gradient((kernel, delays.max()))
    landmarks: PyTree = fixed._landmarks()
    longest = lifetime(layer, weights, fixed, landmarks) + longest_delay
    reach = jnp.minimum(longest, memory).astype(weights.dtype)
    if isinstance(kernel, Interaction):
        kernel = eqx.tree_at(lambda term: term.weights, kernel, None)
    return Pathway(
        weights=weights,
        delays=delays,
        kernel=by_neuron(kernel),
        landmarks=by_neuron(landmarks),
        reach=jnp.full(layer.size, reach + SLACK),
        longest_delay=jnp.full(layer.size, longest_delay + SLACK),
        arity=weights.ndim - 1,
        kind=kind,
    )


def _ahp_pathway(layer: Layer, memory: float, together: bool) -> Pathway:
    """The AHP as a synapse with no delay, and a weight of one for the neuron's own spikes only."""
    zeros = jnp.zeros((layer.size, 1), layer.weights.dtype)
    weights = jnp.eye(layer.size, dtype=zeros.dtype) if together else zeros + 1
    kernel = jax.tree.map(lambda leaf: leaf.reshape(-1, 1), layer.ahp)
    return _pathway(layer, memory, "ahp", weights, zeros, kernel)


def _chunks(layer: Layer, for_inputs: int, together: bool) -> tuple[int, ...]:
    """How many spikes each pathway reads at once. An accelerator reads as many as it may."""
    if on_cpu():
        for_recurrent = _GROUP_CHUNK if layer.size > 1 else 1
        for_ahp = _GROUP_CHUNK if together and layer.size > _FEW else 1
    else:
        for_inputs = PADDING
        for_recurrent = for_ahp = PADDING if together else OwnQueue.padding()

    def for_term(arity: int) -> int:
        return PADDING if arity == 1 and not on_cpu() else _TERM_CHUNKS.get(arity, 4)

    recurrent = [] if layer.recurrent is None else [for_recurrent]
    terms = [for_term(term.weights.ndim - 1) for term in layer.terms]
    return for_inputs, *recurrent, *[for_inputs] * len(layer.synapses), *terms, for_ahp

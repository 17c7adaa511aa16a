"""The potential at chosen times, given all spikes. Every time is set against every spike."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Scalar, Time
from ..._model.layer import Layer
from ..queue import Queue
from .assemble import assemble
from .potential import Neuron
from .windows import SeenSpikes, Window

_BLOCK = 2**22  # kernel evaluations that are held in memory at once


def potential_at(
    layer: Layer,
    memory: float,
    incoming: Queue,
    own: Float[Array, "neurons capacity"],
    times: Float[Array, " times"],
) -> Float[Array, "times neurons"]:
    """Neither the `incoming` spikes nor the layer's `own` need be in order."""
    together = layer.recurrent is not None
    neurons = assemble(layer, memory, chunk=1, together=together)

    def as_queue(trains: Float[Array, "*neurons capacity"]) -> Queue:
        return Queue(trains.ravel(), jnp.arange(trains.size, dtype=jnp.int32) // trains.shape[-1])

    @jax.checkpoint
    def at(time: Time) -> Float[Array, " neurons"]:
        def of_neuron(neuron: Neuron, train: Float[Array, " capacity"]) -> Scalar:
            seen = SeenSpikes(incoming, as_queue(own if together else train))
            return _without_loops(neuron, seen, time)

        return jax.vmap(of_neuron)(neurons, own)

    work = layer.size * sum(incoming.times.size**x.arity for x in neurons.synaptic) + own.size
    return lax.map(at, times, batch_size=max(_BLOCK // work, 1))


def _without_loops(neuron: Neuron, seen: SeenSpikes, time: Time) -> Scalar:
    """Eq 1, with each queue read as one chunk, so that plain autodiff applies in every mode."""
    total = jnp.zeros_like(time)
    for pathway in neuron.pathways:
        spikes = seen.queue_of(pathway)
        _, summands = Window(pathway, spikes, chunk=len(spikes.times)).read([0] * pathway.arity)
        total += summands.values(time, neuron.memory).sum()
    return total

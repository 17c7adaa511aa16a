"""The potential at chosen times, given all spikes. Every time is set against every spike."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..queue import Queue
from .assemble import assemble
from .potential import Neuron, Seen

_BLOCK = 2**22  # kernel evaluations that are held in memory at once


def potential_at(layer: Layer, memory: float, incoming: Queue, own: Array, times: Array) -> Array:
    """`[times, neurons]`. `own` is `[neurons, capacity]`; no spikes need be in order."""
    together = layer.recurrent is not None

    def queue(times: Array) -> Queue:
        return Queue(times.ravel(), jnp.arange(times.size, dtype=jnp.int32) // times.shape[-1])

    @jax.checkpoint
    def at(time: Array) -> Array:
        def of_neuron(neuron: Neuron, train: Array) -> Array:
            return _whole(neuron, Seen(incoming, queue(own if together else train)), time)

        return jax.vmap(of_neuron)(neurons, own)

    neurons = assemble(layer, memory, 1, together)
    work = layer.size * sum(incoming.times.size**x.arity for x in neurons.pathways[:-1]) + own.size
    return lax.map(at, times, batch_size=max(_BLOCK // work, 1))


def _whole(neuron: Neuron, seen: Seen, time: Array) -> Array:
    """One chunk for each queue and no loop, so that plain autodiff applies in every mode."""
    total = jnp.zeros_like(time)
    for pathway in neuron.pathways:
        events = pathway.events(seen)
        _, tuples = replace(pathway, chunk=len(events.times)).tuples(events, (0,) * pathway.arity)
        total += tuples.shares(time, neuron.memory).sum()
    return total

"""Runs one layer in the form that its kernels allow."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Spikes, as_events
from .queue import Queue, in_order
from .state import layers as state
from .state.circuit import assemble, has_state_form, synapses_of
from .state.potential import potential_at
from .window import layers as window
from .window import samples
from .window.layers import Fired

_SPARE = 8  # time constants, because many faint responses add up


def no_history(layer: Layer, capacity: int) -> Queue:
    """Room for `capacity` earlier spikes a neuron, in one queue for each group of neurons."""
    if not has_state_form(layer):
        return window.no_history(layer, capacity)
    return jax.tree.map(lambda x: x[None], Queue.none(capacity * layer.size, layer.weights.dtype))


def queue_for(layer: Layer, events: Events) -> Queue:
    return in_order(events.times, events.sources, quickly=has_state_form(layer))


def run_layer(
    layer: Layer,
    memory: float,
    history: Queue,
    incoming: Queue,
    span: tuple[Array, Array],
    max_spikes: int,
    chunk: int,
    simplified: bool = False,
    forward_mode: bool = False,
) -> Fired:
    """Finds the spikes within a `span` of time. Without a history, they have gradients."""
    modes = simplified, forward_mode
    if not has_state_form(layer):
        return window.run_layer(layer, memory, history, incoming, span, max_spikes, chunk, *modes)
    own = jax.tree.map(lambda x: x[0], history)
    times, overflowed = state.run_layer(layer, memory, own, incoming, span, max_spikes, *modes)
    if history.capacity:
        own = own.then(queue_for(layer, as_events(Spikes(times))))
    return Fired(times, overflowed, jax.tree.map(lambda x: x[None], own))


def layer_potential(
    layer: Layer, memory: float, inputs: Spikes | Events, own: Array | None, times: Array
) -> Array:
    """`[neurons, times]`. The layer's `own` spikes may be any, such as recorded ones."""
    events = as_events(inputs)
    dtype = jnp.result_type(events.times, layer.weights)
    own = jnp.full((layer.size, 1), jnp.inf) if own is None else own
    layer, own, times = jax.tree.map(lambda x: jnp.asarray(x, dtype), (layer, own, times))
    incoming = Queue(events.times.astype(dtype), events.sources)
    if has_state_form(layer):
        return potential_at(assemble(layer, memory), incoming, own, times).T
    return samples.potential_at(layer, memory, incoming, own, times).T


def with_finite_memory(network: Network) -> Network:
    """In place of an infinite memory, one after which every response is lost in rounding."""
    if network.memory < math.inf:
        return network
    lifetimes = []
    for layer in (x._tied() for x in network.layers):
        taus = [layer.ahp.tau, *(y for x in synapses_of(layer) for y in x.psp._time_constants())]
        sizes = [layer.ahp.amplitude, *(x.weights for x in synapses_of(layer))]
        longest, largest = (max(float(jnp.abs(x).max()) for x in y) for y in (taus, sizes))
        faint = float(jnp.finfo(layer.weights.dtype).eps * layer.threshold.min())
        delay = max(float(x.delays.max()) for x in synapses_of(layer))
        lifetimes.append(delay + longest * (_SPARE + math.log(max(largest / faint, 1))))
    return Network(network.layers, max(lifetimes), readout=network.readout)

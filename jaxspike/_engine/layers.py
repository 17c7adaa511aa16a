"""Runs one layer in the form that its kernels allow."""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Spikes, as_events
from .queue import Queue, in_order
from .state import by_synapse
from .state import layers as state
from .state.circuit import assemble
from .state.past import Handover, Past, hand_over
from .state.potential import potential_at
from .window import layers as window
from .window import samples
from .window.layers import Fired

_SPARE = 8  # time constants, because many faint responses add up
_FEW_TIMES = 256  # up to which it is quicker to set each against every spike


def has_state_form(layer: Layer) -> bool:
    """The one place at which the engine picks a form."""
    return layer._has_state_form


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
    elapsed: Array | None = None,
) -> Fired:
    """Finds the spikes within a `span` of time. Without a history, they have gradients.

    With one the span starts at zero, by which time any bias has been on for `elapsed` ms.
    """
    modes = simplified, forward_mode
    if not has_state_form(layer):
        return window.run_layer(layer, memory, history, incoming, span, max_spikes, chunk, *modes)
    own = jax.tree.map(lambda x: x[0], history)
    past = Past.of_history(assemble(layer, memory), own, elapsed) if own.capacity else None
    times, overflowed = state.run_layer(layer, memory, past, incoming, span, max_spikes, *modes)
    if history.capacity:
        own = own.then(queue_for(layer, as_events(Spikes(times))))
    return Fired(times, overflowed, jax.tree.map(lambda x: x[None], own))


def go_on(
    layer: Layer,
    past: Past,
    under_way: Queue,
    incoming: Queue,
    duration: Array,
    max_spikes: int,
    simplified: bool,
    forward_mode: bool,
) -> tuple[Array, Array, Handover]:
    """Runs a layer on from its `past`, and forgets nothing.

    Gives its spikes, whether they overflowed, and what the next run needs.
    """
    incoming, span = under_way.then(incoming), (jnp.zeros_like(duration), duration)
    times, overflowed = state.run_layer(
        layer, math.inf, past, incoming, span, max_spikes, simplified, forward_mode
    )
    circuit = assemble(layer, math.inf)
    handover = hand_over(circuit, past, incoming, times, duration, under_way.capacity, simplified)
    return times, overflowed, handover


def layer_potential(
    layer: Layer,
    memory: float,
    inputs: Spikes | Events,
    own: Array | None,
    times: Array,
    past: Past | None = None,
) -> Array:
    """`[neurons, times]`. The layer's `own` spikes may be any, such as recorded ones."""
    events, has_sources = as_events(inputs)._within_channels()
    dtype = jnp.result_type(events.times, layer.weights)
    own = jnp.full((layer.size, 1), jnp.inf) if own is None else own
    layer, own, times = jax.tree.map(lambda x: jnp.asarray(x, dtype), (layer, own, times))
    incoming = Queue(events.times.astype(dtype), events.sources)
    if has_state_form(layer):
        sampled = potential_at(assemble(layer, memory), incoming, own, times, past)
    elif isinstance(inputs, Spikes) and by_synapse.has_traces(layer) and len(times) > _FEW_TIMES:
        sampled = by_synapse.potential_at(layer, memory, inputs.times.astype(dtype), own, times)
    else:
        sampled = samples.potential_at(layer, memory, incoming, own, times)
    if layer._constant_bias is not None:
        sampled += layer._constant_bias
    return jnp.where(has_sources, sampled.T, jnp.nan)


def with_finite_memory(network: Network) -> Network:
    """In place of an infinite memory, one after which every response is lost in rounding."""
    if network.memory < math.inf:
        return network
    return Network(network.layers, max(map(_lifetime, network.layers)), readout=network.readout)


def _lifetime(layer: Layer) -> float:
    def largest(arrays: Iterable[Array]) -> float:
        return max(float(jnp.abs(x).max()) for x in arrays)

    layer = layer._tied()
    parts, ahps = layer._synapses, layer.ahp._exponentials()
    of_psps = (tau for x in parts for tau in x.psp._time_constants() or ())
    tau = largest([*(x.tau for x in ahps), *of_psps])
    height = largest([*(x.amplitude for x in ahps), *(x.weights for x in parts)])
    faint = float(jnp.finfo(layer.weights.dtype).eps * layer.threshold.min())
    return largest(x.delays for x in parts) + tau * (_SPARE + math.log(max(height / faint, 1)))

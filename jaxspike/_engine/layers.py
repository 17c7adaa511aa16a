"""The engine's entry: runs one layer, or samples its potential, in the form its kernels allow."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._common.types import Flag, Time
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

_SPARE = 8  # time constants that a finite memory adds, because many faint responses add up
_FEW_TIMES = 256  # samples, up to which it is quicker to set each against every spike


class Continued(NamedTuple):
    times: Float[Array, "neurons max_spikes"]
    overflowed: Flag
    handover: Handover  # what the next run starts from


def has_state_form(layer: Layer) -> bool:
    """The one switch between the forms. Tests turn it off, to run LIF layers in the window form."""
    return layer._has_state_form


def no_history(layer: Layer, capacity: int) -> Queue:
    """Blank histories for `capacity` spikes a neuron, with a row for each group of neurons."""
    if not has_state_form(layer):
        return window.no_history(layer, capacity)
    return jax.tree.map(
        lambda x: x[None], Queue.blank_history(capacity * layer.size, layer.weights.dtype)
    )


def queue_for(layer: Layer, events: Events) -> Queue:
    """The queue of a layer's inputs. Only the state form has enough to repay the quick sort."""
    return in_order(events.times, events.sources, quickly=has_state_form(layer))


def run_layer(
    layer: Layer,
    memory: float,
    history: Queue,
    incoming: Queue,
    span: tuple[Time, Time],
    max_spikes: int,
    chunk: int,
    simplified: bool = False,
    forward_mode: bool = False,
    elapsed: Time | None = None,
) -> Fired:
    """Finds a layer's spikes between the two times of `span`.

    If the `history` of its own spikes has no capacity, the new spikes have derivatives. Otherwise
    the span must start at zero, by which time any bias has been on for `elapsed` ms. `chunk` is
    the number of inputs that the window form reads at once, and `simplified` picks Eq 19 and 20.
    """
    if not has_state_form(layer):
        return window.run_layer(
            layer, memory, history, incoming, span, max_spikes, chunk, simplified, forward_mode
        )
    own = jax.tree.map(lambda x: x[0], history)
    past = Past.from_history(assemble(layer, memory), own, elapsed) if own.capacity else None
    times, overflowed = state.run_layer(
        layer, memory, past, incoming, span, max_spikes, simplified, forward_mode
    )
    if history.capacity:
        own = own.followed_by(queue_for(layer, as_events(Spikes(times))))
    return Fired(times, overflowed, jax.tree.map(lambda x: x[None], own))


def continue_layer(
    layer: Layer,
    past: Past,
    under_way: Queue,
    incoming: Queue,
    duration: Time,
    max_spikes: int,
    simplified: bool,
    forward_mode: bool,
) -> Continued:
    """Runs a LIF layer on from its `past`, with infinite memory.

    `under_way` holds the inputs that were sent before time zero, and may not have arrived yet.
    """
    incoming, span = under_way.followed_by(incoming), (jnp.zeros_like(duration), duration)
    times, overflowed = state.run_layer(
        layer, math.inf, past, incoming, span, max_spikes, simplified, forward_mode
    )
    circuit = assemble(layer, math.inf)
    handover = hand_over(circuit, past, incoming, times, duration, under_way.capacity, simplified)
    return Continued(times, overflowed, handover)


def layer_potential(
    layer: Layer,
    memory: float,
    inputs: Spikes | Events,
    own: Float[Array, "neurons capacity"] | None,
    times: Float[Array, " times"],
    past: Past | None = None,
) -> Float[Array, "neurons times"]:
    """The potential (Eq 1). The layer's `own` spikes may be any, such as recorded ones."""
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
    """Replaces an infinite memory with one after which every response is lost in rounding."""
    if network.memory < math.inf:
        return network
    return Network(network.layers, max(map(_lifetime, network.layers)), readout=network.readout)


def _lifetime(layer: Layer) -> float:
    """How long the slowest and largest response of a LIF layer stays above rounding error."""

    def largest(arrays: Iterable[Array]) -> float:
        return max(float(jnp.abs(x).max()) for x in arrays)

    layer = layer._tied()
    synapses, ahps = layer._synapses, layer.ahp._exponentials()
    psp_taus = (tau for x in synapses for tau in x.psp._time_constants() or ())
    tau = largest([*(x.tau for x in ahps), *psp_taus])
    height = largest([*(x.amplitude for x in ahps), *(x.weights for x in synapses)])
    faint = float(jnp.finfo(layer.weights.dtype).eps * layer.threshold.min())
    return largest(x.delays for x in synapses) + tau * (_SPARE + math.log(max(height / faint, 1)))

"""The engine's entry: runs one layer, or samples its potential, in the form its kernels allow."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._common.types import Flag, Time
from .._model.events import Events
from .._model.layer import Layer
from .._model.spikes import Spikes, as_events
from .._xla.batches import over_whole_batch
from .._xla.platforms import per_platform
from .._xla.primitives import varying_like
from .queue import Queue, in_order, merge
from .state import by_synapse
from .state.call import Causes
from .state.circuit import assemble
from .state.past import Handover, Past, hand_over
from .state.past_potential import PastPotential
from .state.potential import potential_at
from .trials import Rule
from .window import layers as window
from .window import samples
from .window.assemble import TUNED_CHUNK
from .window.layers import Fired

_FEW_TIMES = 256  # samples, up to which it is quicker to set each against every spike


class Continued(NamedTuple):
    times: Float[Array, "neurons max_spikes"]
    overflowed: Flag
    handover: Handover  # what the next run starts from


def run_layer(
    layer: Layer, rule: Rule, incoming: Queue, span: tuple[Time, Time], past: Past | None = None
) -> tuple[Float[Array, "neurons max_spikes"], Flag]:
    """A layer's spikes, with their derivatives, and whether some neuron overflowed; see `Rule.run`.

    The `incoming` spikes may be in any order. Only a LIF layer can have a `past`.
    """

    def of_trials(layer: Layer, trials: tuple[Queue, Past | None, Array]) -> tuple[Array, Array]:
        incoming, past, spans = trials
        return rule.run(Causes(layer, incoming, past), spans)

    if layer._has_state_form:
        past = Past.if_any(assemble(layer, rule.memory), past)
    arguments = layer, (incoming, past, jnp.stack(span))
    layer, trial = varying_like(arguments, arguments)
    if layer._has_state_form:  # the kernel takes all trials of an enclosing `vmap` in one call
        return over_whole_batch(of_trials, layer, trial)
    times, overflowed = of_trials(layer, jax.tree.map(lambda x: x[None], trial))
    return times[0], overflowed[0]


def continue_layer(
    layer: Layer, rule: Rule, past: Past, under_way: Queue, incoming: Queue, duration: Time
) -> Continued:
    """Runs a LIF layer on from its `past`, with infinite memory.

    `under_way` holds the inputs that were sent before time zero, and may not have arrived yet.
    """
    incoming, span = under_way.followed_by(in_order(*incoming)), (0 * duration, duration)
    times, overflowed = run_layer(layer, rule._replace(memory=math.inf), incoming, span, past)
    circuit, capacity = assemble(layer, math.inf), under_way.capacity
    handover = hand_over(circuit, past, incoming, times, duration, capacity, rule.simplified)
    return Continued(times, overflowed, handover)


def no_history(layer: Layer, capacity: int) -> Queue:
    """Blank histories for `capacity` spikes a neuron, with a row for each group of neurons."""
    if not layer._has_state_form:
        return window.no_history(layer, capacity)
    return jax.tree.map(
        lambda x: x[None], Queue.blank_history(capacity * layer.size, layer.weights.dtype)
    )


def play_layer(
    layer: Layer, rule: Rule, history: Queue, incoming: Queue, until: Time, elapsed: Time | None
) -> Fired:
    """Runs a layer on from the `history` of its own spikes, without derivatives.

    The run starts at time zero, by which time any bias has been on for `elapsed` ms.
    """
    span = jnp.zeros_like(until), until
    if not layer._has_state_form:
        run = partial(window.run_layer, rule.memory, rule.max_spikes, TUNED_CHUNK)
        return per_platform(
            run, layer, history, incoming, span, PastPotential.from_bias(layer, elapsed)
        )
    own = jax.tree.map(lambda x: x[0], history)
    past = Past.from_history(assemble(layer, rule.memory), own, elapsed)
    times, overflowed = run_layer(layer, rule, incoming, span, past)
    own = own.followed_by(merge(times, rows_ascend=True))
    return Fired(times, overflowed, jax.tree.map(lambda x: x[None], own))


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
    if layer._has_state_form:
        sampled = potential_at(assemble(layer, memory), incoming, own, times, past)
    elif isinstance(inputs, Spikes) and by_synapse.has_traces(layer) and len(times) > _FEW_TIMES:
        sampled = by_synapse.potential_at(layer, memory, inputs.times.astype(dtype), own, times)
    else:
        sampled = samples.potential_at(layer, memory, incoming, own, times)
    if layer._constant_bias is not None:
        sampled += layer._constant_bias
    elif layer.bias is not None and not layer._has_state_form:
        sampled -= layer.bias * jnp.expm1(-jnp.maximum(times, 0)[:, None] / layer._tau_mem())
    return jnp.where(has_sources, sampled.T, jnp.nan)

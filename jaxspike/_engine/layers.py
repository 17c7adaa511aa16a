"""The engine's entry: runs a group, or samples its potential, in the form its kernels allow."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._common.types import Flag, Time
from .._model.current import Currents
from .._model.events import Events
from .._model.layer import Layer
from .._model.spikes import Spikes, as_events
from .._xla.batches import over_whole_batch
from .._xla.platforms import per_platform
from .._xla.primitives import varying_like
from .groups import Group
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


class Ran(NamedTuple):
    times: Float[Array, "neurons max_spikes"]
    overflowed: Flag
    releases: Float[Array, "rows neurons slots"] | None = None  # if the `Rule` keeps them


def run_group(
    group: Group,
    rule: Rule,
    incoming: Queue,
    span: tuple[Time, Time],
    past: Past | None = None,
    currents: Currents = (),
) -> Ran:
    """A group's spikes, with their derivatives; see `Rule.run`.

    The `incoming` spikes may be in any order. Only LIF layers can have a `past`.
    """

    def of_trials(group: Group, trials: tuple[Causes, Array]) -> tuple[Array, ...]:
        causes, spans = trials
        (times, releases), overflowed = rule.run(causes._replace(group=group), spans)
        return (times, overflowed) if releases is None else (times, overflowed, releases)

    if group.has_state_form:
        past = Past.if_any(assemble(group, rule.memory, currents), past)
    arguments = group, (Causes(None, incoming, past, currents), jnp.stack(span))  # type: ignore[arg-type]
    group, trial = varying_like(arguments, arguments)
    if group.has_state_form:  # the kernel takes all trials of an enclosing `vmap` in one call
        return Ran(*over_whole_batch(of_trials, group, trial))
    return Ran(*(x[0] for x in of_trials(group, jax.tree.map(lambda x: x[None], trial))))


def continue_group(
    group: Group,
    rule: Rule,
    past: Past,
    under_way: Queue,
    incoming: Queue,
    duration: Time,
    currents: Currents,
) -> tuple[Ran, Handover]:
    """Runs LIF layers on from their `past`, with infinite memory.

    `under_way` holds the inputs that were sent before time zero, and may not have arrived yet.
    """
    incoming, span = under_way.followed_by(in_order(*incoming)), (0 * duration, duration)
    rule = rule._replace(memory=math.inf, keeps_releases=True)
    ran = run_group(group, rule, incoming, span, past, currents)
    circuit, capacity = assemble(group, math.inf, currents), under_way.capacity
    return ran, hand_over(
        circuit,
        past,
        incoming,
        ran.times,
        duration,
        capacity,
        rule.simplified,
        currents,
        ran.releases,
    )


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
        layer = Group.alone(layer).for_window_form()
        return per_platform(
            run, layer, history, incoming, span, PastPotential.from_bias(layer, elapsed)
        )
    own, group = jax.tree.map(lambda x: x[0], history), Group.alone(layer)
    past = Past.from_history(assemble(group, rule.memory), own, elapsed)
    times, overflowed, _ = run_group(group, rule, incoming, span, past)
    own = own.followed_by(merge(times, rows_ascend=True))
    return Fired(times, overflowed, jax.tree.map(lambda x: x[None], own))


def group_potential(
    group: Group,
    memory: float,
    inputs: Spikes | Events,
    own: Float[Array, "neurons capacity"] | None,
    times: Float[Array, " times"],
    past: Past | None = None,
    currents: Currents = (),
    releases: Float[Array, "rows neurons slots"] | None = None,
) -> Float[Array, "neurons times"]:
    """The potential (Eq 1). The group's `own` spikes may be any, such as recorded ones."""
    events, has_sources = as_events(inputs)._within_channels()
    dtype = jnp.result_type(events.times, group.layers[0].weights.dtype)
    own = jnp.full((group.size, 1), jnp.inf) if own is None else own
    arrays = group, own, times, currents
    group, own, times, currents = jax.tree.map(lambda x: jnp.asarray(x, dtype), arrays)
    incoming = Queue(events.times.astype(dtype), events.sources)
    if group.has_state_form:
        circuit = assemble(group, memory, currents)
        sampled = potential_at(circuit, incoming, own, times, past, currents, releases)
        return jnp.where(has_sources, sampled.T, jnp.nan)
    layer = group.for_window_form(currents)
    if isinstance(inputs, Spikes) and by_synapse.has_traces(layer) and len(times) > _FEW_TIMES:
        sampled = by_synapse.potential_at(layer, memory, inputs.times.astype(dtype), own, times)
    else:
        sampled = samples.potential_at(layer, memory, incoming, own, times)
    if layer._constant_bias is not None:
        sampled += layer._constant_bias
    elif layer.bias is not None:
        sampled -= layer.bias * jnp.expm1(-jnp.maximum(times, 0)[:, None] / layer._tau_mem())
    return jnp.where(has_sources, sampled.T, jnp.nan)

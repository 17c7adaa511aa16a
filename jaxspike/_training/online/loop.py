"""The online rule's loop: each turn searches, fires what is due, and updates if that is due.

An update is due `lag` ms after each desired spike, and after each spike of a supervised neuron.
Until then that spike is *waiting*. A layer searches only as far as the layer before it is known. A
later layer can affect an earlier one only by an update, so it may fall behind by the `lag`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._common.types import Flag, Index, Time
from ..._engine.queue import SLACK, Queue
from ..._engine.window.locate import RUN_AHEAD
from ..._model.status import Status
from ..._xla.arrays import add_to_slice, get, tree_where
from ..._xla.batches import while_any
from ..._xla.fused import fused_call
from ..._xla.lanes import gather, run_masked
from ..._xla.platforms import on_cpu
from .running_layer import RunningLayer, Source
from .settings import Settings
from .state import OnlineState, remembering, status_after
from .update import descend, gradient_at

_ALONE_AHEAD = 400.0  # ms; replaces `RUN_AHEAD` where the network is one neuron


class Segment(NamedTuple):
    """What stays fixed while the loop runs. Both queues begin with their history."""

    inputs: Queue
    desired: Queue
    desired_end: Index  # the slot after the last desired spike
    until: Time


class Progress(NamedTuple):
    state: OnlineState  # without its layers
    layers: tuple[RunningLayer, ...]

    def with_layer(self, index: int, layer: RunningLayer) -> "Progress":
        return self._replace(layers=(*self.layers[:index], layer, *self.layers[index + 1 :]))


def run(settings: Settings, segment: Segment, progress: Progress) -> Progress:
    """Runs until the segment ends, or a log is full."""

    def is_running(progress: Progress) -> Flag:
        has_free_slots = reduce(jnp.logical_and, (x.has_free_slot() for x in progress.layers))
        return has_free_slots & has_work(settings, segment, progress)

    def turn(progress: Progress) -> Progress:
        # A fused call of its own, which stays fast whatever the loss and the optimiser do.
        progress = fused_call(partial(_seek_and_fire, settings), segment, progress)
        now = _next_update(settings, segment, progress)
        is_due = (now <= _known_until(segment, progress)) & (now < segment.until)
        is_due &= _may_go_on(settings, progress.state)
        return run_masked(is_due, partial(_update, settings, segment, now), progress)

    return while_any(is_running, turn, progress)


def has_work(settings: Settings, segment: Segment, progress: Progress) -> Flag:
    now = jnp.minimum(_earliest_clock(progress.layers), _next_update(settings, segment, progress))
    return _may_go_on(settings, progress.state) & (now < segment.until)


def source_of(segment: Segment, layers: Sequence[RunningLayer], index: int) -> Source:
    return layers[index - 1].as_source() if index else Source(segment.inputs, fired=None)


def _seek_and_fire(settings: Settings, segment: Segment, progress: Progress) -> Progress:
    """Each layer searches, and fires its earliest spike if nothing can still change that."""
    for index, layer in enumerate(progress.layers):
        end = jnp.minimum(segment.until, _next_update(settings, segment, progress))
        limit = jnp.minimum(end, _horizon(settings, segment, progress.layers, index, end))
        source = source_of(segment, progress.layers, index)
        layer = layer.stamp(source.queue, end if index else limit, progress.state._last_update)
        layer = layer.seek(source.queue, limit)
        progress = progress.with_layer(index, layer)

        safe = jnp.minimum(end, layer.activity.earliest_clock())
        if later := progress.layers[index + 1 :]:
            safe = jnp.minimum(safe, _earliest_clock(later) + settings.lag)
        is_due = (layer.activity.earliest_spike() <= safe) & layer.has_free_slot()
        is_due &= _may_go_on(settings, progress.state)
        progress = run_masked(is_due, partial(_fire, settings, source, index), progress)
    return progress


def _horizon(
    settings: Settings, segment: Segment, layers: Sequence[RunningLayer], index: int, end: Time
) -> Time:
    """How far layer `index` is to search in this turn."""
    layer, first_clock = layers[index], layers[0].activity.earliest_clock()
    if index:
        # A later layer searches only when the first cannot go on without it. One search then
        # covers many spikes of the layer before.
        holds_up = _earliest_clock(layers[1:]) + settings.lag < first_clock
        is_awaited = holds_up | (first_clock >= end)
        horizon = jnp.where(is_awaited, layers[index - 1].activity.earliest_clock(), -jnp.inf)
    elif sum(x.size for x in layers) == 1:
        horizon = first_clock + _ALONE_AHEAD
    else:  # from the next input on, so that a long silence takes one turn
        horizon = get(segment.inputs.times, segment.inputs.count_before(first_clock)) + RUN_AHEAD
    return jnp.minimum(horizon, layer.activity.horizon()) if layer.is_recurrent else horizon


def _fire(
    settings: Settings, source: Source, index: int, is_due: Flag | bool, progress: Progress
) -> Progress:
    state, layer = progress.state, progress.layers[index]
    neuron = layer.activity.first_to_fire()
    layer, dropped_age = layer.fire(settings, source, state._last_update, neuron, is_due)
    forgets_too_soon = is_due & (dropped_age < state._memory + settings.lag + SLACK)
    if index in settings.supervised_layers:
        is_supervised = jnp.asarray(settings.is_supervised(index, layer.size))
        waits = (layer.waiting > 0) | get(is_supervised, neuron)
        layer = layer._replace(waiting=layer.waiting + (is_due & waits))
    counts = list(state.spike_counts)
    counts[index] = add_to_slice(counts[index], neuron, jnp.full(1, is_due, jnp.int32))
    status = status_after(state, forgets_too_soon, Status.MAX_RECENT)
    state = replace(state, spike_counts=tuple(counts), status=status)
    return progress._replace(state=state).with_layer(index, layer)


def _update(
    settings: Settings, segment: Segment, now: Time, is_due: Flag | bool, progress: Progress
) -> Progress:
    """Makes the update of the earliest waiting spike, and searches again from `now`."""
    state, layers = progress
    max_recent = state._desired.capacity // len(settings.supervised)
    gradient = gradient_at(settings, state._memory, layers, segment.desired, now, max_recent)
    step = descend(settings, gradient, state)
    is_made = is_due & step.is_finite & ~gradient.overflowed
    network = tree_where(is_made, step.network, state.network)
    optimizer_state = tree_where(is_made, step.optimizer_state, state.optimizer_state)
    failure = jnp.where(step.is_finite, Status.MAX_RECENT, Status.BAD_UPDATE)

    state = replace(state, network=network)
    if "delays" in settings.parameters.stamped:  # weights alone change the memory too slowly
        state = remembering(state)

    was_for_a_layer, updated = jnp.array(False), []  # otherwise it was for a desired spike
    all_neurons = settings.parameters.neurons(
        network, state._memory, tuple(x.neurons for x in layers)
    )
    for index, (layer, neurons) in enumerate(zip(layers, all_neurons)):
        waiting = layer.waiting
        if index in settings.supervised_layers:
            is_for_this = ~was_for_a_layer & (layer.waiting_spike() + settings.lag <= now)
            waiting = _past_unsupervised(settings, index, layer, waiting - is_for_this)
            was_for_a_layer |= is_for_this
        activity = layer.activity.rewind(now, neurons.refractory)
        if settings.parameters.changes_neurons:  # a longer refractory period holds at once
            activity = activity.hold(neurons.refractory)
        unstamped = layer.first_to_restamp(source_of(segment, layers, index).queue, now)
        updated.append(
            layer._replace(
                neurons=neurons,
                activity=tree_where(is_due, activity, layer.activity),
                waiting=tree_where(is_due, waiting, layer.waiting),
                unstamped=tree_where(is_due, unstamped, layer.unstamped),
            )
        )

    state = replace(
        state,
        optimizer_state=optimizer_state,
        updates=state.updates + is_made,
        error=state.error + jnp.where(is_made, gradient.error, 0),
        status=status_after(state, is_due & ~is_made, failure),
        _waiting=state._waiting - (is_due & ~was_for_a_layer),
        _last_update=jnp.where(is_due, now, state._last_update),
    )
    return Progress(state, tuple(updated))


def _may_go_on(settings: Settings, state: OnlineState) -> Flag:
    has_updates_left = settings.max_updates is None or state.updates < settings.max_updates
    return (state.status == Status.OK) & has_updates_left


def _earliest_clock(layers: Sequence[RunningLayer]) -> Time:
    return reduce(jnp.minimum, (layer.activity.earliest_clock() for layer in layers))


def _known_until(segment: Segment, progress: Progress) -> Time:
    """Every spike before this time has been fired and stamped."""
    layers = progress.layers
    stamped = (
        layer.stamped_until(source_of(segment, layers, index).queue)
        for index, layer in enumerate(layers)
    )
    return reduce(jnp.minimum, stamped, _earliest_clock(layers))


def _next_update(settings: Settings, segment: Segment, progress: Progress) -> Time:
    spikes = (progress.layers[index].waiting_spike() for index in settings.supervised_layers)
    desired = get(segment.desired.times, segment.desired_end - progress.state._waiting)
    return reduce(jnp.minimum, spikes, desired) + settings.lag


def _past_unsupervised(
    settings: Settings, index: int, layer: RunningLayer, waiting: Index
) -> Index:
    """`waiting`, lowered until it points at a spike of a supervised neuron, or at none."""
    is_supervised, end = settings.is_supervised(index, layer.size), layer.history + layer.fired
    if is_supervised.all():
        return waiting
    slots = jnp.arange(len(layer.log.times), dtype=jnp.int32)

    def is_next(slot: Array) -> Array:
        counts = gather(jnp.asarray(is_supervised), gather(layer.log.sources, slot))
        return (slot >= end - waiting) & (counts | (slot >= end))

    if on_cpu():
        return end - lax.while_loop(lambda x: ~is_next(x), lambda x: x + 1, end - waiting)
    return end - jnp.where(is_next(slots), slots, end).min()

"""The online rule's loop: each turn searches, fires what is due, and updates if that is due.

A layer searches only as far as the layer before it is known. A later layer can affect an earlier
one only by an update, so it may fall behind by the update's `lag`.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import SLACK, Queue
from ..._engine.window.locate import RUN_AHEAD
from ..._model.status import Status, first_failure
from ..._xla.arrays import add_from, get, where
from ..._xla.batches import repeat
from ..._xla.cpu import on_cpu
from ..._xla.lanes import gather, only_if
from ..._xla.native import native
from .running import Running, Source
from .settings import Settings
from .state import OnlineState
from .update import descend, gradient_at

_ALONE_AHEAD = 400.0  # ms; in place of `RUN_AHEAD`, where the network is one neuron


class Stretch(NamedTuple):
    """What stays fixed while the loop runs. Both queues begin with their history."""

    inputs: Queue
    desired: Queue
    last_desired: Array  # the place after the last desired spike
    until: Array


class Progress(NamedTuple):
    state: OnlineState  # without its layers
    layers: tuple[Running, ...]


def run(settings: Settings, stretch: Stretch, progress: Progress) -> Progress:
    """Until the stretch ends, or a log is full."""

    def is_running(progress: Progress) -> Array:
        has_room = reduce(jnp.logical_and, (x.fired < x.history for x in progress.layers))
        return has_room & has_work(settings, stretch, progress)

    def turn(progress: Progress) -> Progress:
        # Apart, so that it stays one compiled function whatever the loss and the optimiser do.
        progress = native(partial(_seek_and_fire, settings), stretch, progress)
        now = _next_update(settings, stretch, progress)
        is_due = (now <= _settled_until(stretch, progress)) & (now < stretch.until)
        is_due &= may_go_on(settings, progress.state)
        return only_if(is_due, partial(_update, settings, stretch, now), progress)

    return repeat(is_running, turn, progress)


def may_go_on(settings: Settings, state: OnlineState) -> Array:
    has_updates_left = settings.max_updates is None or state.updates < settings.max_updates
    return (state.status == Status.OK) & has_updates_left


def has_work(settings: Settings, stretch: Stretch, progress: Progress) -> Array:
    now = jnp.minimum(_earliest_clock(progress.layers), _next_update(settings, stretch, progress))
    return may_go_on(settings, progress.state) & (now < stretch.until)


def source_of(stretch: Stretch, layers: Any, index: int) -> Source:
    return layers[index - 1].as_source() if index else Source(stretch.inputs, None)


def _seek_and_fire(settings: Settings, stretch: Stretch, progress: Progress) -> Progress:
    for index, layer in enumerate(progress.layers):
        end = jnp.minimum(stretch.until, _next_update(settings, stretch, progress))
        limit = jnp.minimum(end, _horizon(settings, stretch, progress.layers, index, end))
        source, last_update = (
            source_of(stretch, progress.layers, index),
            progress.state._last_update,
        )
        stamp_until = end if index else limit
        layer = layer.seek(source.queue, limit, stamp_until, last_update)
        progress = _with_layer(progress, index, layer)

        safe = jnp.minimum(end, layer.activity.earliest_clock())
        if later := progress.layers[index + 1 :]:
            safe = jnp.minimum(safe, _earliest_clock(later) + settings.lag)
        is_due = (layer.activity.earliest_spike() <= safe) & (layer.fired < layer.history)
        is_due &= may_go_on(settings, progress.state)
        progress = only_if(is_due, partial(_fire, settings, source, index), progress)
    return progress


def _horizon(
    settings: Settings, stretch: Stretch, layers: tuple[Running, ...], index: int, end: Array
) -> Array:
    """How far a layer is to search in this turn."""
    activity, first = layers[index].activity, layers[0].activity.earliest_clock()
    if index:
        # To search once for many spikes of a wide layer, it waits until it holds that layer up.
        is_awaited = (_earliest_clock(layers[1:]) + settings.lag < first) | (first >= end)
        horizon = jnp.where(is_awaited, layers[index - 1].activity.earliest_clock(), -jnp.inf)
    elif sum(x.size for x in layers) == 1:
        horizon = first + _ALONE_AHEAD
    else:  # from the next input on, so that a long silence takes one turn
        horizon = get(stretch.inputs.times, stretch.inputs.count_before(first)) + RUN_AHEAD
    is_recurrent = layers[index].own is None
    return jnp.minimum(horizon, activity.horizon()) if is_recurrent else horizon


def _fire(
    settings: Settings, source: Source, index: int, is_due: Any, progress: Progress
) -> Progress:
    state, layer = progress.state, progress.layers[index]
    neuron = layer.activity.first_to_fire()
    layer, dropped_age = layer.fire(settings, source, state._last_update, neuron, is_due)
    forgets = is_due & (dropped_age < state.network.memory + settings.lag + SLACK)
    if index in settings.taught_layers:
        waits = (layer.waiting > 0) | get(_is_taught(settings, index, layer), neuron)
        layer = layer._replace(waiting=layer.waiting + (is_due & waits))
    counts = list(state.spike_counts)
    counts[index] = add_from(counts[index], neuron, jnp.full(1, is_due, jnp.int32))
    status = failing(state, forgets, Status.MAX_RECENT)
    state = replace(state, spike_counts=tuple(counts), status=status)
    return _with_layer(progress._replace(state=state), index, layer)


def _update(
    settings: Settings, stretch: Stretch, now: Array, is_due: Any, progress: Progress
) -> Progress:
    state, layers = progress
    room = state._desired.capacity // len(settings.supervised)
    found = gradient_at(settings, state.network, layers, stretch.desired, now, room)
    before = state.network, state.optimizer_state
    stepped, is_finite = descend(settings, found, state)
    is_made = is_due & is_finite & ~found.overflowed
    network, optimizer_state = where(is_made, stepped, before)
    failure = jnp.where(is_finite, Status.MAX_RECENT, Status.BAD_UPDATE)

    is_served, changed = jnp.array(False), []
    neurons = settings.parameters.neurons(network, tuple(x.neurons for x in layers))
    for index, (layer, new) in enumerate(zip(layers, neurons)):
        waiting = layer.waiting
        if index in settings.taught_layers:
            is_next = ~is_served & (layer.waiting_spike() + settings.lag <= now)
            waiting = _next_taught(settings, index, layer, waiting - is_next)
            is_served |= is_next
        activity = layer.activity.rewind(now, new.refractory)
        if settings.parameters.changes_neurons:  # a longer refractory period holds at once
            activity = activity.hold(new.refractory)
        unstamped = layer.to_restamp(source_of(stretch, layers, index).queue, now).unstamped
        parts = {"activity": activity, "waiting": waiting, "unstamped": unstamped}
        parts = where(is_due, parts, {name: getattr(layer, name) for name in parts})
        new = new.with_stamps(x.stamps for x in layer.neurons.pathways)
        changed.append(layer._replace(neurons=new, **parts))

    state = replace(
        state,
        network=network,
        optimizer_state=optimizer_state,
        updates=state.updates + is_made,
        error=state.error + jnp.where(is_made, found.error, 0),
        status=failing(state, is_due & ~is_made, failure),
        _waiting=state._waiting - (is_due & ~is_served),
        _last_update=jnp.where(is_due, now, state._last_update),
    )
    return Progress(state, tuple(changed))


def _with_layer(progress: Progress, index: int, layer: Running) -> Progress:
    layers = progress.layers
    return progress._replace(layers=(*layers[:index], layer, *layers[index + 1 :]))


def failing(state: OnlineState, failed: Array, status: Status | Array) -> Array:
    return first_failure((state.status != Status.OK, state.status), (failed, status))


def _earliest_clock(layers: tuple[Running, ...]) -> Array:
    return reduce(jnp.minimum, (layer.activity.earliest_clock() for layer in layers))


def _settled_until(stretch: Stretch, progress: Progress) -> Array:
    """Every spike before this time has been fired and stamped."""
    layers = progress.layers
    times = (x.stamped_until(source_of(stretch, layers, i).queue) for i, x in enumerate(layers))
    return reduce(jnp.minimum, times, _earliest_clock(layers))


def _next_update(settings: Settings, stretch: Stretch, progress: Progress) -> Array:
    spikes = (progress.layers[index].waiting_spike() for index in settings.taught_layers)
    desired = get(stretch.desired.times, stretch.last_desired - progress.state._waiting)
    return reduce(jnp.minimum, spikes, desired) + settings.lag


def _is_taught(settings: Settings, index: int, layer: Running) -> Any:
    return settings.trains_of(index, layer.size) < len(settings.supervised)


def _next_taught(settings: Settings, index: int, layer: Running, waiting: Array) -> Array:
    """`waiting`, past the spikes of neurons that have no desired train."""
    is_taught, end = _is_taught(settings, index, layer), layer.history + layer.fired
    if is_taught.all():
        return waiting
    places = jnp.arange(len(layer.log.times), dtype=jnp.int32)

    def is_next(place: Array) -> Array:
        counts = gather(jnp.asarray(is_taught), gather(layer.log.sources, place))
        return (place >= end - waiting) & (counts | (place >= end))

    if on_cpu():
        return end - lax.while_loop(lambda x: ~is_next(x), lambda x: x + 1, end - waiting)
    return end - jnp.where(is_next(places), places, end).min()

"""The online rule's loop: spikes and updates, one after the other in order of time.

As in `locate`, neurons search ahead, and each event turns back the clocks that it affects.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import PADDING, SLACK, Queue
from ..._engine.window.locate import RUN_AHEAD
from ..._engine.window.potential import Neuron, Seen
from ..._model.network import weights_of, with_weights, within_masks
from ..._model.status import Status, first_failure
from ..._xla.arrays import get, put, when, where
from ..._xla.native import native
from .stamps import stamp, stamped
from .state import LayerState, OnlineState
from .update import Settings, descend, gradient_at


class Stretch(NamedTuple):
    """What stays fixed while the loop runs. Both queues begin with their history."""

    neurons: tuple[Neuron, ...]
    inputs: Queue
    desired: Queue
    last_desired: Array  # the place after the last desired spike
    until: Array


def run(settings: Settings, stretch: Stretch, state: OnlineState) -> OnlineState:
    def is_running(state: OnlineState) -> Array:
        now = jnp.minimum(_earliest_clock(state), _next_update(settings, stretch, state))
        more = settings.max_updates is None or state.updates < settings.max_updates
        return (state.status == Status.OK) & more & (now < stretch.until)

    def turn(state: OnlineState) -> OnlineState:
        state = _seek(settings, stretch, state)
        for index in range(len(state._layers)):
            first = state._layers[index].activity.spikes_found().min()
            settled = jnp.minimum(_earliest_clock(state), _next_update(settings, stretch, state))
            state = when(first <= settled, partial(_fire, settings, stretch, index), state)
        now = _next_update(settings, stretch, state)
        is_due = (now <= _earliest_clock(state)) & (now < stretch.until)
        return when(is_due, partial(_update, settings, stretch, now), state)

    return lax.while_loop(is_running, turn, state)


def _seek(settings: Settings, stretch: Stretch, state: OnlineState) -> OnlineState:
    limit = jnp.minimum(stretch.until, _next_update(settings, stretch, state))
    if sum(layer.size for layer in state.network.layers) > 1:
        limit = jnp.minimum(limit, _earliest_clock(state) + RUN_AHEAD)
    for index, layer in enumerate(state.network.layers):
        causes = [index - 1] * (index > 0) + [index] * (layer.recurrent is not None)
        own_limit = jnp.array([limit, *(state._layers[x].activity.horizon() for x in causes)]).min()
        activity = state._layers[index].activity.seek(*_view(stretch, state, index), own_limit)
        state = _with_layer(state, index, activity=activity)
    return state


def _fire(settings: Settings, stretch: Stretch, index: int, state: OnlineState) -> OnlineState:
    layer, (neurons, seen) = state._layers[index], _view(stretch, state, index)
    found = layer.activity.spikes_found()
    time, neuron = found.min(), lax.argmin(found, 0, jnp.int32)
    ledger = native(
        lambda ledger, *rest: ledger.record(*rest, settings.simplified),
        *(layer.ledger, get(neurons, neuron), seen, time, state._layers[index - 1].ledger.fired),
    )
    forgot = layer.log.times[0] > time - state.network.memory - settings.lag - SLACK
    counts = list(state.spike_counts)
    counts[index] = put(counts[index], neuron, get(counts[index], neuron) + 1)
    state = _with_layer(
        replace(
            state, spike_counts=tuple(counts), status=_failing(state, forgot, Status.MAX_RECENT)
        ),
        index,
        activity=layer.activity.fire(neurons, neuron),
        log=Queue(_push(layer.log.times, time), _push(layer.log.sources, neuron)),
        waiting=layer.waiting + ((layer.waiting > 0) | _is_taught(settings, index, layer, neuron)),
        stamps=_follow(layer, stretch.neurons[index], is_own=True),
        ledger=ledger,
    )
    if index + 1 == len(state._layers):
        return state
    above, targets = state._layers[index + 1], stretch.neurons[index + 1]
    activity = above.activity.rewind(time + get(targets.pathways[0].delays.T, neuron))
    return _with_layer(
        state, index + 1, activity=activity, stamps=_follow(above, targets, is_own=False)
    )


def _update(settings: Settings, stretch: Stretch, now: Array, state: OnlineState) -> OnlineState:
    served = jnp.array(False)
    for index, layer in enumerate(state._layers):
        neurons, seen = _view(stretch, state, index)
        stamps, changes = zip(
            *(native(stamp, x, x.events(seen), now) for x in neurons.pathways[:-1])
        )
        waiting = layer.waiting
        if any(at == index for at, _ in settings.supervised):
            is_next = ~served & (_waiting_spike(layer, waiting).times + settings.lag <= now)
            waiting = _skip_untaught(settings, index, layer, waiting - is_next)
            served |= is_next
        activity = layer.activity.rewind(jnp.stack(changes).min(0))
        state = _with_layer(state, index, activity=activity, waiting=waiting, stamps=stamps)

    weights, room = weights_of(state.network), state._desired.capacity // len(settings.supervised)
    memory = state.network.memory
    gradient = gradient_at(settings, weights, state._layers, stretch.desired, now, memory, room)
    gradient = gradient._replace(by_weights=within_masks(state.network, gradient.by_weights))
    before = weights, state.optimizer_state
    after = descend(settings, gradient, weights, state._initial, state.optimizer_state)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(after[0])]).all()
    made = finite & ~gradient.overflowed
    weights, optimizer_state = where(made, after, before)
    return replace(
        state,
        network=with_weights(state.network, within_masks(state.network, weights)),
        optimizer_state=optimizer_state,
        updates=state.updates + made,
        error=state.error + jnp.where(made, gradient.error, 0),
        status=_failing(state, ~made, jnp.where(finite, Status.MAX_RECENT, Status.BAD_UPDATE)),
        _waiting=state._waiting - ~served,
        _last_update=now,
    )


def _view(stretch: Stretch, state: OnlineState, index: int) -> tuple[Neuron, Seen]:
    """A layer's neurons as they are now, and the spikes that they see."""
    layer, weights = state._layers[index], weights_of(state.network)[index]
    neurons = stamped(stretch.neurons[index], weights, layer.stamps, state._last_update)
    return neurons, Seen(state._layers[index - 1].log if index else stretch.inputs, layer.log)


def _with_layer(state: OnlineState, index: int, **changes: object) -> OnlineState:
    layers = list(state._layers)
    layers[index] = layers[index]._replace(**changes)  # type: ignore[arg-type]
    return replace(state, _layers=tuple(layers))


def _push(queue: Array, new: Array) -> Array:
    return jnp.concatenate([queue[1:-PADDING], new[None], queue[-PADDING:]])


def _follow(layer: LayerState, neurons: Neuron, is_own: bool) -> tuple[Array, ...]:
    """Moves stamps along with a log that has had a spike pushed."""
    return tuple(
        jnp.roll(stamps, -1, 1) if pathway.is_own == is_own else stamps
        for stamps, pathway in zip(layer.stamps, neurons.pathways)
    )


def _failing(state: OnlineState, failed: Array, status: Status | Array) -> Array:
    return first_failure((state.status != Status.OK, state.status), (failed, status))


def _earliest_clock(state: OnlineState) -> Array:
    return reduce(jnp.minimum, (layer.activity.search.clock.min() for layer in state._layers))


def _next_update(settings: Settings, stretch: Stretch, state: OnlineState) -> Array:
    taught = {layer for layer, _ in settings.supervised}
    spikes = (_waiting_spike(state._layers[x], state._layers[x].waiting).times for x in taught)
    desired = get(stretch.desired.times, stretch.last_desired - state._waiting)
    return reduce(jnp.minimum, spikes, desired) + settings.lag


def _waiting_spike(layer: LayerState, waiting: Array) -> Queue:
    return get(layer.log, layer.log.capacity - waiting)


def _is_taught(settings: Settings, index: int, layer: LayerState, neuron: Array) -> Array:
    trains = settings.trains_of(index, len(layer.activity.ready))
    return get(jnp.asarray(trains < len(settings.supervised)), neuron)


def _skip_untaught(settings: Settings, index: int, layer: LayerState, waiting: Array) -> Array:
    def is_untaught(waiting: Array) -> Array:
        neuron = _waiting_spike(layer, waiting).sources
        return (waiting > 0) & ~_is_taught(settings, index, layer, neuron)

    return lax.while_loop(is_untaught, lambda waiting: waiting - 1, waiting)

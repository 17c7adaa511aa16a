"""Runs a learning network through one stretch of time, in the causal order of its events.

Each round, all neurons search ahead as if nothing more would happen. A spike that they find is
fired only once nothing can come before it; a new spike or an update turns back the clocks that
it affects. So no spike is ever undone.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.batching import batch_max
from .._core.events import Events, Queue, flatten, is_crowded
from .._core.potential import LayerLandmarks, Neurons, assemble, find_landmarks
from .._core.search import next_arrival, seek
from .._spikes import latest_time
from .._status import Status, first_failure
from .ledger import record, stamp
from .schedule import Schedule
from .state import OnlineState
from .update import Settings, update, where

_STEPS = 6  # search steps a round


@partial(jax.jit, static_argnums=0)
def advance(
    settings: Settings, inputs: Events, desired: Array, duration: Array, state: OnlineState
) -> OnlineState:
    """`inputs` and each row of `desired` ascend, and are padded with `inf`."""
    dtype, memory = state.error.dtype, state.network.memory
    until = jnp.asarray(duration, dtype)
    inputs, desired = inputs._replace(times=inputs.times.astype(dtype)), desired.astype(dtype)
    queue = Queue.of(state._inputs, inputs)
    max_recent = state._desired.shape[1]
    targets = jnp.concatenate([state._desired, desired], 1)

    def outside(times: Array) -> Array:
        return ~(((times >= 0) & (times <= until)) | (times == jnp.inf)).all()

    status = first_failure(
        (state.status != Status.OK, state.status),
        (~((until >= 0) & (until <= latest_time(dtype))), Status.BAD_DURATION),
        (outside(inputs.times), Status.BAD_INPUTS),
        (outside(desired), Status.BAD_DESIRED),
        (is_crowded(queue.events.times, queue.size, memory), Status.MAX_INPUTS),
        (is_crowded(targets, max_recent, memory + settings.lag), Status.MAX_RECENT),
    )
    state = replace(state, status=status, error=jnp.zeros_like(state.error))
    landmarks = [find_landmarks(layer) for layer in state.network.layers]

    def unfinished(carry: tuple[OnlineState, Array]) -> Array:
        return batch_max(
            _is_learning(settings, carry[0]) & (_now(settings, carry[0], targets) < until)
        )

    state, start = lax.while_loop(
        unfinished,
        lambda carry: _round(settings, *carry, queue, targets, until, landmarks),
        (state, jnp.int32(0)),
    )
    state = _slide(state, queue.last_start - start)
    last_desired = jax.vmap(partial(lax.dynamic_slice_in_dim, slice_size=max_recent))
    return replace(
        state,
        _activity=tuple(activity.shift(until) for activity in state._activity),
        _inputs=queue.last_window(until),
        _desired=last_desired(targets, (desired < jnp.inf).sum(1)) - until,
        _schedule=state._schedule.shift(until),
    )


def _round(
    settings: Settings,
    state: OnlineState,
    start: Array,
    queue: Queue,
    targets: Array,
    until: Array,
    landmarks: list[LayerLandmarks],
) -> tuple[OnlineState, Array]:
    network, learning = state.network, _is_learning(settings, state)
    slid = queue.slide(start, _now(settings, state, targets), network.memory)
    state = _slide(state, slid - start)
    limit = jnp.where(learning, jnp.minimum(until, queue.horizon(slid)), -jnp.inf)
    last_update = state._schedule.trigger + settings.lag

    windows = [queue.window(slid), *(flatten(before.recent) for before in state._activity[:-1])]
    populations, ledgers, activities = [], [], []
    for index, (layer, activity) in enumerate(zip(network.layers, state._activity)):
        neurons = assemble(layer, windows[index], activity.recent, network.memory, landmarks[index])
        neurons, stamped = stamp(neurons, state._ledgers[index], last_update)
        populations.append(neurons)
        ledgers.append(stamped)
        activities.append(activity._replace(search=seek(neurons, activity.search, limit, _STEPS)))
    state = replace(state, _activity=tuple(activities), _ledgers=tuple(ledgers))

    state = _fire(settings, state, populations, windows, targets, learning)
    return _update_if_due(settings, state, populations, targets, until), slid


def _fire(
    settings: Settings,
    state: OnlineState,
    populations: list[Neurons],
    windows: list[Events],
    targets: Array,
    learning: Array,
) -> OnlineState:
    layers, memory = state.network.layers, state.network.memory
    # Whatever happens next needs this long to reach another neuron, by a synapse or an update.
    lead = jnp.array([settings.lag, *(layer.delays.min() for layer in layers[1:])]).min()
    next_update = _next(settings, state, targets).trigger + settings.lag
    certain = jnp.minimum(_earliest_clock(state) + lead, next_update)

    activities, ledgers, forgot = [], [], jnp.array(False)
    firing: list[Array] = []
    for index, (layer, activity) in enumerate(zip(layers, state._activity)):
        clock = activity.search.clock
        fired = learning & activity.search.found & (clock <= certain)
        forgot |= (fired & (clock - activity.recent[:, 0] < memory + 2 * settings.lag)).any()
        recorded = record(
            populations[index], (windows[index],), state._ledgers[index], clock, fired
        )
        activity = activity.fire(layer, fired)
        if index:
            emitted = jnp.where(firing[-1], state._activity[index - 1].search.clock, jnp.inf)
            activity = activity.rewind(layer, (emitted + layer.delays).min(1))
            recorded = (recorded[0].follow(firing[-1], layer.weights),)
        activities.append(activity)
        ledgers.append(recorded)
        firing.append(fired)
    return replace(
        state,
        spike_counts=tuple(map(jnp.add, state.spike_counts, firing)),
        status=jnp.where(forgot, jnp.int32(Status.MAX_RECENT), state.status),
        _activity=tuple(activities),
        _ledgers=tuple(ledgers),
    )


def _update_if_due(
    settings: Settings, state: OnlineState, populations: list[Neurons], targets: Array, until: Array
) -> OnlineState:
    schedule = _next(settings, state, targets)
    now = schedule.trigger + settings.lag
    due = _is_learning(settings, state) & (now <= _earliest_clock(state)) & (now < until)

    def make_update(state: OnlineState) -> OnlineState:
        just_before = jnp.nextafter(now, -jnp.inf)
        changed = (jnp.where(due, next_arrival(x, just_before), jnp.inf) for x in populations)
        layers = zip(state._activity, state.network.layers, changed)
        return replace(
            update(settings, state, targets, jnp.where(due, now, 0), due),
            _activity=tuple(activity.rewind(layer, time) for activity, layer, time in layers),
            _schedule=where(due, schedule, state._schedule),
        )

    return lax.cond(batch_max(due), make_update, lambda state: state, state)


def _slide(state: OnlineState, places: Array) -> OnlineState:
    first = tuple(x.slide(places) if x.by_time is None else x for x in state._ledgers[0])
    return replace(state, _ledgers=(first, *state._ledgers[1:]))


def _is_learning(settings: Settings, state: OnlineState) -> Array:
    more = settings.max_updates is None or state.updates < settings.max_updates
    return (state.status == Status.OK) & more


def _next(settings: Settings, state: OnlineState, targets: Array) -> Schedule:
    return state._schedule.next(settings.outputs([x.recent for x in state._activity]), targets)


def _earliest_clock(state: OnlineState) -> Array:
    return jnp.concatenate([activity.search.clock for activity in state._activity]).min()


def _now(settings: Settings, state: OnlineState, targets: Array) -> Array:
    """The time before which everything is settled."""
    next_update = _next(settings, state, targets).trigger + settings.lag
    return jnp.minimum(_earliest_clock(state), next_update)

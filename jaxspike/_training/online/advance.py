"""One stretch of the online rule: joins new spikes to the history, runs, and keeps the tail."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import Queue
from ..._model.network import settled
from ..._model.precision import latest_time
from ..._model.status import Status, first_failure, network_status
from ..._xla.batches import repeat
from ..._xla.native import native
from .loop import Progress, Stretch, failing, has_work, run, source_of
from .parameters import Layers
from .running import Running
from .settings import Settings
from .state import LayerState, OnlineState


def advance(
    settings: Settings, state: OnlineState, inputs: Queue, desired: Queue, duration: Array
) -> OnlineState:
    dtype = state.error.dtype
    until = jnp.asarray(duration, dtype)
    inputs, desired = (x._replace(times=x.times.astype(dtype)) for x in (inputs, desired))

    def outside(events: Queue) -> Array:
        return ~(((events.times >= 0) & (events.times <= until)) | (events.times == jnp.inf)).all()

    status = first_failure(
        (state.status != Status.OK, state.status),
        (~((until >= 0) & (until <= latest_time(dtype))), Status.BAD_DURATION),
        (outside(inputs), Status.BAD_INPUTS),
        (outside(desired), Status.BAD_DESIRED),
    )
    state = replace(state, status=status, error=jnp.zeros_like(state.error))

    # Three functions, which a CPU compiles sooner than one that is as long as all.
    stretch, state, neurons = native(partial(_begin, settings), state, inputs, desired, until)
    state = native(partial(_run, settings), stretch, state, neurons)
    state = native(partial(_end, settings), stretch, state)
    if not settings.parameters.changes_neurons:
        return state
    status = network_status(settled(state.network))  # a custom kernel may have lost its shape
    return replace(state, status=failing(state, status != Status.OK, status))


def _begin(
    settings: Settings, state: OnlineState, inputs: Queue, desired: Queue, until: Array
) -> tuple[Stretch, OnlineState, Layers]:
    def make_room(stamps: Array) -> Array:
        return jnp.pad(stamps, [(0, inputs.capacity * (axis == 1)) for axis in range(stamps.ndim)])

    added = desired.count_before(jnp.inf)
    queues = state._inputs.then(inputs), state._desired.then(desired)
    stretch = Stretch(*queues, state._desired.capacity + added, until)
    state = _on_input_stamps(replace(state, _waiting=state._waiting + added), make_room)
    neurons = settings.parameters.neurons(state.network)
    # A refractory period must end where it does from this origin, or its spike is not recognised.
    layers = tuple(
        layer._replace(activity=layer.activity.rewind(jnp.zeros_like(until), own.refractory))
        for layer, own in zip(state._layers, neurons)
    )
    return stretch, replace(state, _layers=layers), neurons


def _run(settings: Settings, stretch: Stretch, state: OnlineState, neurons: Layers) -> OnlineState:
    return repeat(
        lambda carry: carry[0],
        lambda carry: _fill_the_logs(settings, stretch, *carry[1:]),
        (jnp.array(True), state, neurons),
    )[1]


def _end(settings: Settings, stretch: Stretch, state: OnlineState) -> OnlineState:
    size, memory, until = state._inputs.capacity, state.network.memory, stretch.until
    kept_inputs, start, lost_input = stretch.inputs.history(size, until, memory)
    kept_desired, _, lost_desired = stretch.desired.history(
        state._desired.capacity, until, memory + settings.lag
    )
    state = _on_input_stamps(state, lambda x: lax.dynamic_slice_in_dim(x, start, size, 1))
    status = first_failure(
        (state.status != Status.OK, state.status),
        (lost_input, Status.MAX_INPUTS),
        (lost_desired, Status.MAX_RECENT),
    )
    return replace(
        state,
        status=status,
        _layers=tuple(_shifted(layer, until) for layer in state._layers),
        _inputs=kept_inputs,
        _desired=kept_desired,
        _last_update=state._last_update - until,
    )


def _on_input_stamps(state: OnlineState, change: Callable[[Array], Array]) -> OnlineState:
    (first, *rest), layer = state._layers, state.network.layers[0]
    parts = zip(first.stamps, layer._projections)
    stamps = tuple(x if part is layer.recurrent else jax.tree.map(change, x) for x, part in parts)
    return replace(state, _layers=(first._replace(stamps=stamps), *rest))


def _fill_the_logs(
    settings: Settings, stretch: Stretch, state: OnlineState, neurons: Layers
) -> tuple[Array, OnlineState, Layers]:
    """Runs until a log is full, and then drops its older half. Also says if there is more."""
    opened: list[Running] = []
    for index, layer in enumerate(state._layers):
        incoming = source_of(stretch, opened, index).queue
        opened.append(Running.open(layer, neurons[index], incoming, state._last_update))
    progress = run(settings, stretch, Progress(replace(state, _layers=()), tuple(opened)))
    closed = tuple(
        layer.close(source_of(stretch, progress.layers, index), settings.parameters.stamped)
        for index, layer in enumerate(progress.layers)
    )
    neurons = tuple(x.neurons.without_stamps() for x in progress.layers)
    return has_work(settings, stretch, progress), replace(progress.state, _layers=closed), neurons


def _shifted(layer: LayerState, elapsed: Array) -> LayerState:
    return layer._replace(
        activity=layer.activity.shift(elapsed),
        log=layer.log._replace(times=layer.log.times - elapsed),
        own=None if layer.own is None else layer.own - elapsed,
        ledger=layer.ledger.in_order(),
    )

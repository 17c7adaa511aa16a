"""One segment of the online rule: joins new spikes to the history, runs, and keeps the tail."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._common.types import Flag, Time
from ..._engine.queue import Queue
from ..._model.network import with_bias_as_threshold
from ..._model.precision import latest_time
from ..._model.status import Status, first_failure, network_status
from ..._xla.batches import while_any
from ..._xla.fused import fused_call
from ..._xla.platforms import per_platform
from .loop import Progress, Segment, has_work, run, source_of
from .parameters import Layers
from .running_layer import RunningLayer
from .settings import Settings
from .state import LayerState, OnlineState, remembering, status_after


def advance(
    settings: Settings, state: OnlineState, inputs: Queue, desired: Queue, duration: Time | float
) -> OnlineState:
    """Learns for `duration` ms. The new state's times count from the end of that."""
    until = jnp.asarray(duration, state.error.dtype)
    return per_platform(partial(_advance, settings), state, inputs, desired, until)


def _advance(
    settings: Settings, state: OnlineState, inputs: Queue, desired: Queue, until: Time
) -> OnlineState:
    dtype = until.dtype
    inputs, desired = (x._replace(times=x.times.astype(dtype)) for x in (inputs, desired))

    def has_stray_spike(spikes: Queue) -> Flag:
        return ~(((spikes.times >= 0) & (spikes.times <= until)) | (spikes.times == jnp.inf)).all()

    status = first_failure(
        (state.status != Status.OK, state.status),
        (~((until >= 0) & (until <= latest_time(dtype))), Status.BAD_DURATION),
        (has_stray_spike(inputs), Status.BAD_INPUTS),
        (has_stray_spike(desired), Status.BAD_DESIRED),
    )
    state = replace(state, status=status, error=jnp.zeros_like(state.error))

    # Three functions, which a CPU compiles sooner than one that is as long as all.
    segment, start = fused_call(partial(_begin, settings), state, inputs, desired, until)
    state = fused_call(partial(_run, settings), segment, start)
    state = fused_call(partial(_end, settings), segment, state)
    if not settings.parameters.changes_neurons:
        return state
    # Training may have made a constant invalid, such as one of a custom kernel.
    status = network_status(with_bias_as_threshold(state.network))
    return replace(state, status=status_after(state, status != Status.OK, status))


class _Learner(NamedTuple):
    state: OnlineState
    neurons: Layers  # the engine's view of `state.network`


def _begin(
    settings: Settings, state: OnlineState, inputs: Queue, desired: Queue, until: Time
) -> tuple[Segment, _Learner]:
    def with_slots_for_inputs(stamps: Array) -> Array:
        return jnp.pad(stamps, [(0, inputs.capacity * (axis == 1)) for axis in range(stamps.ndim)])

    new_desired = desired.count_before(jnp.inf)
    segment = Segment(
        inputs=state._inputs.followed_by(inputs),
        desired=state._desired.followed_by(desired),
        desired_end=state._desired.capacity + new_desired,
        until=until,
    )
    state = remembering(replace(state, _waiting=state._waiting + new_desired))
    state = _change_input_stamps(state, with_slots_for_inputs)
    neurons = settings.parameters.neurons(state.network, state._memory)
    # A refractory period must end where it does from this origin, or its spike is not recognised.
    layers = tuple(
        layer._replace(activity=layer.activity.rewind(jnp.zeros_like(until), own.refractory))
        for layer, own in zip(state._layers, neurons)
    )
    return segment, _Learner(replace(state, _layers=layers), neurons)


def _run(settings: Settings, segment: Segment, start: _Learner) -> OnlineState:
    def has_more(carry: tuple[Flag, _Learner]) -> Flag:
        is_unfinished, _ = carry
        return is_unfinished

    def go_on(carry: tuple[Flag, _Learner]) -> tuple[Flag, _Learner]:
        _, learner = carry
        return _until_a_log_is_full(settings, segment, learner)

    _, done = while_any(has_more, go_on, (jnp.array(True), start))
    return done.state


def _until_a_log_is_full(
    settings: Settings, segment: Segment, learner: _Learner
) -> tuple[Flag, _Learner]:
    """Runs that long, and drops the older half of each log. Also says if the segment goes on."""
    state, neurons = learner
    opened: list[RunningLayer] = []
    for index, layer in enumerate(state._layers):
        incoming = source_of(segment, opened, index).queue
        opened.append(RunningLayer.open(layer, neurons[index], incoming, state._last_update))
    progress = run(settings, segment, Progress(replace(state, _layers=()), tuple(opened)))
    closed = tuple(
        layer.close(source_of(segment, progress.layers, index), settings.parameters.stamped)
        for index, layer in enumerate(progress.layers)
    )
    neurons = tuple(layer.neurons for layer in progress.layers)
    learner = _Learner(replace(progress.state, _layers=closed), neurons)
    return has_work(settings, segment, progress), learner


def _end(settings: Settings, segment: Segment, state: OnlineState) -> OnlineState:
    max_inputs, memory, until = state._inputs.capacity, state._memory, segment.until
    inputs = segment.inputs.history(max_inputs, until, memory)
    desired = segment.desired.history(state._desired.capacity, until, memory + settings.lag)
    state = _change_input_stamps(
        state, lambda stamps: lax.dynamic_slice_in_dim(stamps, inputs.start, max_inputs, axis=1)
    )
    status = first_failure(
        (state.status != Status.OK, state.status),
        (inputs.lost, Status.MAX_INPUTS),
        (desired.lost, Status.MAX_RECENT),
    )
    return replace(
        state,
        status=status,
        _layers=tuple(_shifted(layer, until) for layer in state._layers),
        _inputs=inputs.history,
        _desired=desired.history,
        _last_update=state._last_update - until,
    )


def _change_input_stamps(state: OnlineState, change: Callable[[Array], Array]) -> OnlineState:
    """The stamps of the network's inputs must keep in step with their queue."""
    (first, *later), layer = state._layers, state.network.layers[0]
    stamps = tuple(
        stamps if projection is layer.recurrent else jax.tree.map(change, stamps)
        for stamps, projection in zip(first.stamps, layer._projections)
    )
    return replace(state, _layers=(first._replace(stamps=stamps), *later))


def _shifted(layer: LayerState, elapsed: Time) -> LayerState:
    """The layer, timed from an origin that is `elapsed` later."""
    return layer._replace(
        activity=layer.activity.shift(elapsed),
        log=layer.log._replace(times=layer.log.times - elapsed),
        own=None if layer.own is None else layer.own - elapsed,
        ledger=layer.ledger.in_order(),
    )

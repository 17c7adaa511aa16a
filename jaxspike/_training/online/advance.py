"""One stretch of the online rule: joins new spikes to the history, runs, and keeps the tail."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import PADDING, Queue
from ..._engine.window.assemble import TUNED_CHUNK, assemble
from ..._model.precision import latest_time
from ..._model.status import Status, first_failure
from ..._xla.native import native
from .loop import Stretch, run
from .state import LayerState, OnlineState
from .update import Settings


def advance(
    settings: Settings, state: OnlineState, inputs: Queue, desired: Queue, duration: Array
) -> OnlineState:
    dtype, memory = state.error.dtype, state.network.memory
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
    neurons = tuple(
        assemble(x._settled(), memory, TUNED_CHUNK, together=True) for x in state.network.layers
    )
    state = replace(state, status=status, error=jnp.zeros_like(state.error))
    return native(lambda *x: _advance(settings, *x), state, neurons, inputs, desired, until)


def _advance(
    settings: Settings,
    state: OnlineState,
    neurons: tuple,
    inputs: Queue,
    desired: Queue,
    until: Array,
) -> OnlineState:
    memory, added = state.network.memory, desired.count_before(jnp.inf)
    queues = state._inputs.then(inputs), state._desired.then(desired)
    neurons = (neurons[0].spread(queues[0], "delays", "kernel", "landmarks"), *neurons[1:])
    stretch = Stretch(neurons, *queues, state._desired.capacity + added, until)

    def on_inputs(layer: LayerState, change: Callable[[Array], Array]) -> LayerState:
        stamps = zip(layer.stamps, neurons[0].pathways)
        return layer._replace(
            stamps=tuple(x if pathway.is_own else change(x) for x, pathway in stamps)
        )

    def make_room(stamps: Array) -> Array:
        return jnp.pad(stamps, [(0, inputs.capacity * (axis == 1)) for axis in range(stamps.ndim)])

    first, *rest = state._layers
    state = replace(
        state, _layers=(on_inputs(first, make_room), *rest), _waiting=state._waiting + added
    )
    state = run(settings, stretch, state)

    size = state._inputs.capacity
    kept_inputs, start, lost_input = stretch.inputs.history(size, until, memory)
    kept_desired, _, lost_desired = stretch.desired.history(
        state._desired.capacity, until, memory + settings.lag
    )
    layers = [
        layer._replace(
            activity=layer.activity.shift(until),
            log=layer.log._replace(times=layer.log.times - until),
            ledger=layer.ledger.restart(state._layers[index - 1].ledger.fired),
        )
        for index, layer in enumerate(state._layers)
    ]
    layers[0] = on_inputs(
        layers[0], lambda x: lax.dynamic_slice_in_dim(x, start, size + PADDING, 1)
    )
    status = first_failure(
        (state.status != Status.OK, state.status),
        (lost_input, Status.MAX_INPUTS),
        (lost_desired, Status.MAX_RECENT),
    )
    return replace(
        state,
        status=status,
        _layers=tuple(layers),
        _inputs=kept_inputs,
        _desired=kept_desired,
        _last_update=state._last_update - until,
    )

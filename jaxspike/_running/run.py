"""The compiled program of one run, layer by layer, and its result."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._engine.layers import go_on, no_history, queue_for, run_layer
from .._engine.queue import Queue
from .._engine.state.circuit import assemble
from .._engine.state.past import Past, hand_over
from .._engine.window.assemble import chunk_for
from .._model.events import Events
from .._model.forgetting import is_forgetful
from .._model.network import Network, cast, float_type, has_bias
from .._model.precision import latest_time
from .._model.readout import Readout
from .._model.spikes import Spikes, as_events
from .._model.status import Status, first_failure, network_status
from .._xla.arrays import cast_floats
from .._xla.cpu import tuned_jit
from .readout import ReadoutPotential
from .state import State, forgets


class Run(eqx.Module):
    """The result of `simulate`.

    Attributes:
        layers: The spikes of each layer.
        status: A `Status` code: zero if the run is complete.
        readout: The potentials of the network's `Readout`, if it has one. They have the methods
            `mean`, `max` and `at`.
        state: The `State` at the end, if the run was given one to start from.
    """

    layers: tuple[Spikes, ...]
    status: Array
    readout: ReadoutPotential | None = None
    state: State | None = None

    @property
    def output(self) -> Spikes:
        """The spikes of the last layer."""
        return self.layers[-1]


class Modes(NamedTuple):
    simplified: bool
    forward_mode: bool
    checks_memory: bool


@partial(tuned_jit, static_argnums=(4, 5))
def run_once(
    network: Network,
    inputs: Spikes | Events,
    duration: Array,
    state: State | None,
    room: tuple[int, ...],
    modes: Modes,
) -> tuple[Run, Array]:
    """Also gives the index of the layer whose buffer was the first to fill up."""
    dtype = jnp.result_type(inputs.times, float_type(network))
    network, (events, has_sources) = cast(network, dtype), as_events(inputs)._within_channels()
    times = events.times.astype(dtype)
    duration = lax.stop_gradient(jnp.asarray(duration, dtype))
    invalid = network_status(network)
    status = first_failure(
        (invalid != Status.OK, invalid),
        (~(_is_precise(times) & has_sources), Status.BAD_INPUTS),
        (~jnp.isfinite(duration), Status.BAD_DURATION),
    )
    if state is not None:
        state = cast_floats(state, dtype)
        status = _can_go_on(network, state, times, duration, status)
    until = jnp.where(status == Status.OK, duration, -jnp.inf)
    # An input at the very end is left to the next run, if there is one.
    counts = times < until if state is None else times <= until
    events = Events(jnp.where(counts, times, jnp.inf), events.sources, events.channels)

    layers, handovers, full_layer = [], [], jnp.int32(0)
    for index, (layer, max_spikes) in enumerate(zip(network.layers, room)):
        incoming, derivatives = queue_for(layer, events), (modes.simplified, modes.forward_mode)
        if state is None:
            is_driven = layer._constant_bias is not None
            start = (
                jnp.minimum(lax.stop_gradient(times).min(), 0) if is_driven else incoming.times[0]
            )
            options = (start, until), max_spikes, chunk_for(incoming.capacity)
            fired, overflowed, _ = run_layer(
                layer, network.memory, no_history(layer, 0), incoming, *options, *derivatives
            )
        else:
            left = state._layers[index], state._inputs[index]
            fired, overflowed, handover = go_on(
                layer, *left, incoming, jnp.maximum(until, 0), max_spikes, *derivatives
            )
            handovers.append(handover)
        layers.append(Spikes(fired))
        events = as_events(layers[-1])
        full_layer = jnp.where((status == Status.OK) & overflowed, index, full_layer)
        status = first_failure(
            (status != Status.OK, status),
            (overflowed, Status.MAX_SPIKES),
            (~_is_precise(fired), Status.BAD_DURATION),
        )

    if state is not None:
        pasts, under_way, are_full = zip(*handovers)
        is_full = jnp.stack(are_full).any()
        status = first_failure((status != Status.OK, status), (is_full, Status.MAX_PENDING))
        readout = _readout_after(network.readout, state._readout, events, jnp.maximum(until, 0))
        state = State(pasts, under_way, readout, status)
    elif modes.checks_memory:
        start = jnp.minimum(times.min(), 0) if has_bias(network) else times.min()
        is_cut = (start + network.memory < until) & is_forgetful(network)
        status = first_failure((status != Status.OK, status), (is_cut, Status.SHORT_MEMORY))
    return Run(tuple(layers), status, None, state), full_layer


def _can_go_on(
    network: Network, state: State, times: Array, duration: Array, status: Array
) -> Array:
    """An input outside the run would be lost to the runs before and after it."""
    is_outside = ((times < 0) | (times > duration)) & (times < jnp.inf)
    return first_failure(
        (state._status != Status.OK, state._status),
        (status != Status.OK, status),
        (duration < 0, Status.BAD_DURATION),
        (is_outside.any(), Status.BAD_INPUTS),
        (forgets(network), Status.FINITE_MEMORY),
    )


def _readout_after(
    readout: Readout | None, past: Past | None, spikes: Events, duration: Array
) -> Past | None:
    if readout is None or past is None:
        return None
    circuit = assemble(readout._as_layer(), math.inf)
    never = jnp.full((circuit.size, 1), jnp.inf, duration.dtype)
    return hand_over(circuit, past, Queue.of(spikes.times, spikes.sources), never, duration, 1).past


def _is_precise(times: Array) -> Array:
    return ((jnp.abs(times) <= latest_time(times.dtype)) | (times == jnp.inf)).all()

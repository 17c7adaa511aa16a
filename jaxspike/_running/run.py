"""The compiled program behind `simulate`, and its result, `Run`.

The program runs the layers in turn, each on the spikes of the one before. It cannot raise an error
or grow a buffer. It reports a `Status`, and `simulate` acts on that.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Real

from .._common.types import Flag, Index, Time
from .._engine.layers import continue_layer, run_layer
from .._engine.queue import Queue
from .._engine.state.circuit import assemble
from .._engine.state.past import Handover, Past, hand_over
from .._engine.trials import Rule
from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network, cast_network, float_type
from .._model.precision import latest_time
from .._model.readout import Readout
from .._model.spikes import Spikes, as_events
from .._model.status import Status, first_failure, network_status, passed_on
from .._xla.arrays import cast_floats
from .._xla.cpu import tuned_jit
from .readout import ReadoutPotential
from .state import State, forgets


class Run(eqx.Module):
    """The result of `simulate`. It is a pytree, so `jax.vmap` gives a batch of runs.

    Attributes:
        layers: The `Spikes` of each layer. `output` is the last of them.
        status: A `Status` code: zero if the run is complete.
        readout: The potentials of the network's `Readout`, if it has one. They have the methods
            `mean`, `max` and `at`.
        state: The `State` at the end, if the run was given one to start from.

    Examples:
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]]), js.Layer([[9.0]])])
        >>> run = js.simulate(network, [[0.0]], 50.0)
        >>> [round(float(layer.times[0, 0]), 2) for layer in run.layers]
        [1.98, 3.96]
        >>> run.output.counts.tolist()
        [1]
        >>> int(run.status) == js.Status.OK
        True
    """

    layers: tuple[Spikes, ...]
    status: Index
    readout: ReadoutPotential | None = None
    state: State | None = None

    @property
    def output(self) -> Spikes:
        """The spikes of the last layer."""
        return self.layers[-1]


class Modes(NamedTuple):
    """The options that choose which program is compiled. The first two are those of `simulate`."""

    simplified: bool
    forward_mode: bool
    is_long: bool | None  # see `Rule`
    checks_times: bool  # whether the run may be so long that its spike times lose precision


class Attempt(NamedTuple):
    """A run with buffers of one size. Its `readout` is still to be added."""

    run: Run
    full_layer: Index  # the first layer whose buffer filled up, or zero if none did


@partial(tuned_jit, static_argnums=(4, 5))  # max_spikes and modes
def run_once(
    network: Network,
    inputs: Spikes | Events,
    duration: float | Real[Array, ""],
    state: State | None,
    max_spikes: tuple[int, ...],
    modes: Modes,
) -> Attempt:
    """Runs one trial, with a buffer of `max_spikes[i]` spikes for each neuron of layer i."""
    dtype = jnp.result_type(inputs.times, float_type(network))
    network = cast_network(network, dtype)
    events = as_events(inputs)
    input_times = events.times.astype(dtype)
    checked_times = jnp.where(events._is_channel() | (input_times == jnp.inf), input_times, jnp.nan)
    duration = lax.stop_gradient(jnp.asarray(duration, dtype))
    status = first_failure(
        passed_on(network_status(network)),
        (~_is_precise(checked_times), Status.BAD_INPUTS),
        (~jnp.isfinite(duration), Status.BAD_DURATION),
    )
    if state is not None:
        state = cast_floats(state, dtype)
        status = _status_from_state(network, state, input_times, duration, status)
    # With invalid values the search might never end, so such a run gets no time at all.
    end = jnp.where(status == Status.OK, duration, -jnp.inf)
    if state is not None:  # a failed run hands no input over to the next
        input_times = jnp.where(input_times <= end, input_times, jnp.inf)
    events = Events(input_times, events.sources, events.channels)

    layers, handovers, full_layer = [], [], jnp.int32(0)
    for index, (layer, capacity) in enumerate(zip(network.layers, max_spikes)):
        incoming = Queue(events.times, events.sources)
        rule = Rule(network.memory, capacity, modes.simplified, modes.forward_mode, modes.is_long)
        if state is None:
            times, overflowed = run_layer(layer, rule, incoming, (_start(layer, input_times), end))
        else:
            past, under_way = state._layers[index], state._inputs[index]
            times, overflowed, handover = continue_layer(
                layer, rule, past, under_way, incoming, jnp.maximum(end, 0)
            )
            handovers.append(handover)
        layers.append(Spikes(times))
        events = as_events(layers[-1])
        full_layer = jnp.where((status == Status.OK) & overflowed, index, full_layer)
        status = first_failure(
            passed_on(status),
            (overflowed, Status.MAX_SPIKES),
            (~_is_precise(times) if modes.checks_times else jnp.array(False), Status.BAD_DURATION),
        )

    if state is not None:
        readout = _readout_after(network.readout, state._readout, events, jnp.maximum(end, 0))
        state = _state_after(handovers, readout, status)
        status = state._status
    return Attempt(Run(tuple(layers), status, state=state), full_layer)


def _is_precise(times: Float[Array, "..."]) -> Flag:
    """Whether each value is padding, or a time that its float type holds accurately."""
    return ((jnp.abs(times) <= latest_time(times.dtype)) | (times == jnp.inf)).all()


def _start(layer: Layer, input_times: Float[Array, " events"]) -> Time:
    """The time from which a layer that starts at rest may fire.

    A constant bias acts from the start of the trial, which is time zero, or the network's first
    input if that is earlier. Any other layer waits for its own inputs.
    """
    if layer._constant_bias is None:
        return jnp.full((), -jnp.inf, input_times.dtype)
    return jnp.minimum(lax.stop_gradient(input_times).min(), 0)


def _status_from_state(
    network: Network,
    state: State,
    input_times: Float[Array, " events"],
    duration: Time,
    status: Index,
) -> Index:
    """Adds to `status` the checks of a run that starts from a state. The state's own come first."""
    # An input outside the run would be lost to the runs before and after it.
    is_outside = ((input_times < 0) | (input_times > duration)) & (input_times < jnp.inf)
    return first_failure(
        passed_on(state._status),
        passed_on(status),
        (duration < 0, Status.BAD_DURATION),
        (is_outside.any(), Status.BAD_INPUTS),
        (forgets(network), Status.FINITE_MEMORY),
    )


def _state_after(handovers: list[Handover], readout: Past | None, status: Index) -> State:
    """The state at the end of a run. It fails if a layer has too many spikes under way."""
    overflowed = jnp.stack([handover.overflowed for handover in handovers]).any()
    return State(
        _layers=tuple(handover.past for handover in handovers),
        _inputs=tuple(handover.inputs for handover in handovers),
        _readout=readout,
        _status=first_failure(passed_on(status), (overflowed, Status.MAX_PENDING)),
    )


def _readout_after(
    readout: Readout | None, past: Past | None, spikes: Events, duration: Time
) -> Past | None:
    """The readout's part of the state at the end of a run, given the last layer's `spikes`."""
    if readout is None or past is None:
        return None
    circuit = assemble(readout._as_layer(), math.inf)
    no_spikes = jnp.full((circuit.size, 1), jnp.inf, duration.dtype)
    incoming = Queue.padded(spikes.times, spikes.sources)
    # A readout has no delays, so no spike stays under way, and the smallest buffer will do.
    return hand_over(circuit, past, incoming, no_spikes, duration, capacity=1).past

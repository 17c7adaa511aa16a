"""The compiled program behind `simulate`, and its result, `Run`.

The program runs the groups of layers in turn, each on the spikes of earlier ones. It cannot raise
an error or grow a buffer. It reports a `Status`, and `simulate` acts on that.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Real

from .._common.checks import is_traced
from .._common.types import Flag, Index, Time
from .._engine.groups import Group, as_queue, groups_of, links_of
from .._engine.layers import Ran, continue_group, run_group
from .._engine.queue import Queue, in_order
from .._engine.state.circuit import assemble
from .._engine.state.past import Handover, hand_over
from .._engine.trials import Rule
from .._model.current import Currents
from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network, cast_network, float_type
from .._model.precision import latest_time
from .._model.spikes import Spikes, as_events
from .._model.status import Status, any_outside, first_failure, network_status, passed_on
from .._model.summary import counted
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
        >>> run
        Run: 50 ms, OK
          layers[0]: 1 neuron, 1 spike, 20 Hz, 0% silent, at most 1 of 32 slots used
          layers[1]: 1 neuron, 1 spike, 20 Hz, 0% silent, at most 1 of 32 slots used
    """

    layers: tuple[Spikes, ...]
    status: Index
    readout: ReadoutPotential | None = None
    state: State | None = None
    _duration: Float[Array, "*batch"] | None = None

    @property
    def output(self) -> Spikes:
        """The spikes of the last layer."""
        if not self.layers:
            raise ValueError("a network without layers fires no spikes: use run.readout")
        return self.layers[-1]

    def __repr__(self) -> str:
        if not isinstance(self._duration, Array | np.ndarray) or is_traced(self):
            return super().__repr__()
        duration, batch = float(np.mean(self._duration)), np.shape(self.status)
        status = Status(int(np.max(self.status))).name
        lines = [f"Run: {f'batch {batch}, ' if batch else ''}{duration:g} ms, {status}"]
        for index, spikes in enumerate(self.layers):
            counts, (neurons, slots) = np.asarray(spikes.counts), spikes.times.shape[-2:]
            rate = 1000 * counts.mean() / duration if duration > 0 else 0
            lines.append(
                f"  layers[{index}]: {counted('neuron', neurons)}, "
                f"{counted('spike', int(counts.sum()))}, {float(f'{rate:.3g}'):g} Hz, "
                f"{np.mean(counts == 0):.0%} silent, at most {counts.max()} of {slots} slots used"
            )
        if self.readout is not None:
            lines.append("  readout: see its mean(), max() and at(times)")
        return "\n".join(lines)


class Modes(NamedTuple):
    """The options that choose which program is compiled. The first two are those of `simulate`."""

    simplified: bool
    forward_mode: bool
    is_long: bool | None  # see `Rule`
    checks_times: bool  # whether the run may be so long that its spike times lose precision
    keeps_releases: bool = False


class Attempt(NamedTuple):
    """A run with buffers of one size. Its `readout` is still to be added."""

    run: Run
    full_layer: Index  # the first layer whose buffer filled up, or zero if none did
    releases: tuple[Array | None, ...]  # of each group, if the `Modes` keep them


@partial(tuned_jit, static_argnums=(5, 6))  # max_spikes and modes
def run_once(
    network: Network,
    inputs: Spikes | Events,
    duration: float | Real[Array, ""],
    state: State | None,
    currents: Currents,
    max_spikes: tuple[int, ...],
    modes: Modes,
) -> Attempt:
    """Runs one trial, with a buffer of `max_spikes[i]` spikes for each neuron of layer i."""
    dtype = jnp.result_type(inputs.times, float_type(network))
    network, currents = cast_network(network, dtype), cast_floats(currents, dtype)
    events = as_events(inputs)
    input_times = events.times.astype(dtype)
    checked_times = jnp.where(events._is_channel() | (input_times == jnp.inf), input_times, jnp.nan)
    duration = lax.stop_gradient(jnp.asarray(duration, dtype))
    status = first_failure(
        passed_on(network_status(network)),
        (~_is_precise(checked_times), Status.BAD_INPUTS),
        (~jnp.isfinite(duration), Status.BAD_DURATION),
        (any_outside(currents, "finite"), Status.BAD_CURRENT),
    )
    if state is not None:
        state = cast_floats(state, dtype)
        status = _status_from_state(network, state, input_times, duration, status)
    # With invalid values the search might never end, so such a run gets no time at all.
    end = jnp.where(status == Status.OK, duration, -jnp.inf)
    if state is not None:  # a failed run hands no input over to the next
        input_times = jnp.where(input_times <= end, input_times, jnp.inf)
    spikes: list[Spikes | Events] = [Events(input_times, events.sources, events.channels)]

    layers: list[Spikes] = []
    handovers, releases, full_layer = [], [], jnp.int32(0)
    for position, group in enumerate(groups_of(network)):
        indices = slice(group.links.indices.start, group.links.indices.stop)
        incoming, capacities = as_queue(group.links.read(spikes)), max_spikes[indices]
        rule = Rule(network.memory, max(capacities), *modes[:3], modes.keeps_releases)
        if state is None:
            span = _start(group.layers[0], input_times), end
            ran = run_group(group, rule, incoming, span, currents=currents[indices])
        else:
            past, under_way = state._groups[position], state._inputs[position]
            ran, handover = continue_group(
                group, rule, past, under_way, incoming, jnp.maximum(end, 0), currents[indices]
            )
            handovers.append(handover)
        releases.append(ran.releases if modes.keeps_releases else None)
        for times, overflowed in _by_layer(group, ran, capacities):
            full_layer = jnp.where((status == Status.OK) & overflowed, len(layers), full_layer)
            status = first_failure(
                passed_on(status),
                (overflowed, Status.MAX_SPIKES),
                (
                    ~_is_precise(times) if modes.checks_times else jnp.array(False),
                    Status.BAD_DURATION,
                ),
            )
            layers.append(Spikes(times))
            spikes.append(layers[-1])

    if state is not None:
        readout = _readout_after(network, state, spikes, jnp.maximum(end, 0))
        state = _state_after(handovers, readout, state, status)
        status = state._status
    run = Run(tuple(layers), status, state=state, _duration=duration)
    return Attempt(run, full_layer, tuple(releases))


def _by_layer(group: Group, ran: Ran, capacities: tuple[int, ...]) -> list[tuple[Array, Flag]]:
    """Each layer's spikes in a buffer of its own capacity, and whether they overflow that."""
    if len(group.layers) == 1:
        return [(ran.times, ran.overflowed)]
    parts = []
    for neurons, capacity in zip(group.neurons, capacities):
        times = ran.times[neurons.start : neurons.stop]
        is_full = ran.overflowed & (times[:, -1] < jnp.inf).any()
        parts.append((times[:, :capacity], is_full | (times[:, capacity:] < jnp.inf).any()))
    return parts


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


def _state_after(
    handovers: list[Handover], readout: Handover | None, before: State, status: Index
) -> State:
    """The state at the end of a run. It fails if a group has too many spikes under way."""
    overflowed = jnp.stack([x.overflowed for x in (*handovers, readout) if x is not None]).any()
    return State(
        _groups=tuple(handover.past for handover in handovers),
        _inputs=tuple(handover.inputs for handover in handovers),
        _readout=readout.past if readout else None,
        _to_readout=readout.inputs if readout and before._to_readout is not None else None,
        _status=first_failure(passed_on(status), (overflowed, Status.MAX_PENDING)),
    )


def _readout_after(
    network: Network, state: State, spikes: list[Spikes | Events], duration: Time
) -> Handover | None:
    """The readout at the end of a run, given the inputs and then the `spikes` of each layer."""
    if network.readout is None or state._readout is None:
        return None
    group = Group((network.readout._as_layer(),), links_of(network))
    incoming, capacity = as_queue(group.links.read(spikes)), 1
    if state._to_readout is None:  # no spike stays under way, so the smallest buffer will do
        incoming = Queue.padded(*incoming)
    else:
        incoming, capacity = (
            state._to_readout.followed_by(in_order(*incoming)),
            state._to_readout.capacity,
        )
    no_spikes = jnp.full((group.size, 1), jnp.inf, duration.dtype)
    return hand_over(
        assemble(group, math.inf), state._readout, incoming, no_spikes, duration, capacity
    )

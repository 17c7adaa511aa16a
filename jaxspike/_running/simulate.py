"""One trial with fixed weights: checks the arguments, and finds room for the spikes."""

import math
from collections.abc import Sequence
from typing import Any

from jax import Array

from .._common.checks import is_traced, power_of_two, require_count
from .._common.times import one_time
from .._model.events import Events
from .._model.network import Network, has_default_memory
from .._model.spikes import Inputs, Spikes, as_trial_inputs
from .._model.status import Status
from .._model.usable import usable
from .guard import full_buffer, guard
from .readout import ReadoutPotential
from .run import Modes, Run, run_once
from .runaway import RunawayError, is_runaway
from .state import State, require_state_of

_MOST_SPIKES = 2**20  # a neuron, for a buffer that grows by itself


def simulate(
    network: Network,
    inputs: Inputs,
    duration: float | Array,
    *,
    state: State | None = None,
    max_spikes: int | Sequence[int] | None = None,
    throw: bool = True,
    simplified: bool = False,
    forward_mode: bool = False,
) -> Run:
    """Finds every spike that a network fires before time `duration`.

    The spike times are differentiable by every array of `network` and by `inputs`.

    Args:
        network: The network.
        inputs: One train an input channel, or one trial of `Events`; in ms. Times before zero
            count too.
        duration: The time at which the trial ends, in ms.
        state: For LIF layers, a `State` to start from at time zero: `State.at_rest(network)`, or
            the `run.state` of the run before. The inputs must then lie from zero to `duration`.
            Gradients pass through it, unless you give it to `jax.lax.stop_gradient`.
        max_spikes: Room for the spikes of each neuron: one number, or one a layer. By default
            enough for 200 Hz, and outside `jit` and `vmap` as much more as is needed, unless the
            firing runs away.
        throw: Whether a full buffer or an invalid value raises. If not, read `run.status`.
        simplified: Whether gradients leave out the effect of a neuron's earlier spikes through
            its AHP (Eq 19, 20). The spikes are the same.
        forward_mode: Whether to allow `jvp` and `jacfwd`, in place of `grad`. Forward mode over
            a gradient, as in `jax.hessian`, needs no option.
    """
    inputs = as_trial_inputs(inputs)
    network, duration = usable(network, len(inputs)), one_time(duration, "duration")
    if state is not None:
        require_state_of(network, state)
    guess = _guess(_assumed_duration(network) if is_traced(duration) else duration)
    room = _by_layer(guess if max_spikes is None else max_spikes, len(network.layers))
    modes = Modes(simplified, forward_mode, has_default_memory(network))
    run, full_layer = run_once(network, inputs, duration, state, room, modes)

    if not is_traced(run.status) and run.status == Status.MAX_SPIKES:
        trial, index = (network, inputs, duration, state, modes), int(full_layer)
        if max_spikes is None:
            run, full_layer = _with_room(*trial, run, index, _MOST_SPIKES)
            if throw and run.status == Status.MAX_SPIKES:
                raise RunawayError(int(full_layer))
        elif throw:  # a larger run or two only serve to say what would do
            whole, _ = _with_room(*trial, run, index, 4 * max(room[index], guess))
            enough = max(int(layer.counts.max()) for layer in whole.layers)
            is_known = whole.status != Status.MAX_SPIKES
            raise full_buffer(index, room[index], enough if is_known else None)
    layers, after = run.layers, run.state
    if throw:
        layers, after = guard((layers, after), run.status, full_layer, room)
    if network.readout is None:
        return Run(layers, run.status, None, after)
    past = None if state is None else state._readout
    readout = ReadoutPotential._of(network.readout, layers[-1], duration, past)
    return Run(layers, run.status, readout, after)


def _with_room(
    network: Network,
    inputs: Spikes | Events,
    duration: float,
    state: State | None,
    modes: Modes,
    run: Run,
    full_layer: Any,
    most: int,
) -> tuple[Run, Any]:
    """Repeats a run that filled a buffer with larger ones, up to `most` or until it runs away."""
    least = _guess(duration)
    while run.status == Status.MAX_SPIKES:
        times, layer = run.layers[full_layer].times, network.layers[full_layer]
        if times.shape[1] >= most or is_runaway(layer, network.memory, times, duration):
            break
        room = tuple(max(4 * spikes.times.shape[1], least) for spikes in run.layers)
        run, full_layer = run_once(network, inputs, duration, state, room, modes)
    return run, full_layer


def _guess(duration: float) -> int:
    """Room for 200 Hz."""
    return min(power_of_two(16 + duration / 5), 2**15)


def _assumed_duration(network: Network) -> float:
    return 2 * network.memory if network.memory < math.inf else 1000.0


def _by_layer(max_spikes: int | Sequence[int], layers: int) -> tuple[int, ...]:
    sizes = max_spikes if isinstance(max_spikes, Sequence) else [max_spikes] * layers
    if len(sizes) != layers:
        raise ValueError(f"max_spikes has {len(sizes)} numbers for {layers} layers")
    return tuple(require_count(size, "max_spikes") for size in sizes)

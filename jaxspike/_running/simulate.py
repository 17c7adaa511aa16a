"""One trial with fixed weights, layer by layer."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._common.checks import is_traced, power_of_two, require_count
from .._common.times import one_time
from .._engine.layers import no_history, queue_for, run_layer
from .._engine.window.assemble import chunk_for
from .._model.events import Events
from .._model.forgetting import is_forgetful
from .._model.network import Network, cast, float_type, has_default_memory
from .._model.precision import latest_time
from .._model.spikes import Inputs, Spikes, as_events, as_trial_inputs
from .._model.status import Status, first_failure, network_status
from .._model.usable import usable
from .._xla.cpu import tuned_jit
from .guard import full_buffer, guard
from .readout import ReadoutPotential
from .runaway import RunawayError, is_runaway

_MOST_SPIKES = 2**20  # a neuron, for a buffer that grows by itself


class Run(eqx.Module):
    """The result of `simulate`.

    Attributes:
        layers: The spikes of each layer.
        status: A `Status` code: zero if the run is complete.
        readout: The potentials of the network's `Readout`, if it has one. They have the methods
            `mean`, `max` and `at`.
    """

    layers: tuple[Spikes, ...]
    status: Array
    readout: ReadoutPotential | None = None

    @property
    def output(self) -> Spikes:
        """The spikes of the last layer."""
        return self.layers[-1]


class _Modes(NamedTuple):
    simplified: bool
    forward_mode: bool
    checks_memory: bool


def simulate(
    network: Network,
    inputs: Inputs,
    duration: float | Array,
    *,
    max_spikes: int | Sequence[int] | None = None,
    throw: bool = True,
    simplified: bool = False,
    forward_mode: bool = False,
) -> Run:
    """Finds every spike that a network at rest fires before time `duration`.

    The spike times are differentiable by every array of `network` and by `inputs`.

    Args:
        network: The network.
        inputs: One train an input channel, or one trial of `Events`; in ms. Times before zero
            count too.
        duration: The time at which the trial ends, in ms.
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
    guess = _guess(_assumed_duration(network) if is_traced(duration) else duration)
    room = _by_layer(guess if max_spikes is None else max_spikes, len(network.layers))
    modes = _Modes(simplified, forward_mode, has_default_memory(network))
    run, full_layer = _run(network, inputs, duration, room, modes)

    if not is_traced(run.status) and run.status == Status.MAX_SPIKES:
        trial, index = (network, inputs, duration, modes), int(full_layer)
        if max_spikes is None:
            run, full_layer = _with_room(*trial, run, index, _MOST_SPIKES)
            if throw and run.status == Status.MAX_SPIKES:
                raise RunawayError(int(full_layer))
        elif throw:  # a larger run or two only serve to say what would do
            whole, _ = _with_room(*trial, run, index, 4 * max(room[index], guess))
            enough = max(int(layer.counts.max()) for layer in whole.layers)
            is_known = whole.status != Status.MAX_SPIKES
            raise full_buffer(index, room[index], enough if is_known else None)
    layers = guard(run.layers, run.status, full_layer, room) if throw else run.layers
    if network.readout is None:
        return Run(layers, run.status)
    return Run(layers, run.status, ReadoutPotential._of(network.readout, layers[-1], duration))


def _with_room(
    network: Network,
    inputs: Spikes | Events,
    duration: float,
    modes: _Modes,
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
        run, full_layer = _run(network, inputs, duration, room, modes)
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


@partial(tuned_jit, static_argnums=(3, 4))
def _run(
    network: Network,
    inputs: Spikes | Events,
    duration: Array,
    room: tuple[int, ...],
    modes: _Modes,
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
    until = jnp.where(status == Status.OK, duration, -jnp.inf)
    events = Events(jnp.where(times < until, times, jnp.inf), events.sources, events.channels)

    layers, full_layer = [], jnp.int32(0)
    for index, (layer, max_spikes) in enumerate(zip(network.layers, room)):
        incoming = queue_for(layer, events)
        span = incoming.times[0], until
        options = max_spikes, chunk_for(incoming.capacity), modes.simplified, modes.forward_mode
        fired = run_layer(layer, network.memory, no_history(layer, 0), incoming, span, *options)
        layers.append(Spikes(fired.times))
        events = as_events(layers[-1])
        full_layer = jnp.where((status == Status.OK) & fired.overflowed, index, full_layer)
        status = first_failure(
            (status != Status.OK, status),
            (fired.overflowed, Status.MAX_SPIKES),
            (~_is_precise(fired.times), Status.BAD_DURATION),
        )
    if modes.checks_memory:
        is_cut = (times.min() + network.memory < until) & is_forgetful(network)
        status = first_failure((status != Status.OK, status), (is_cut, Status.SHORT_MEMORY))
    return Run(tuple(layers), status), full_layer


def _is_precise(times: Array) -> Array:
    return ((jnp.abs(times) <= latest_time(times.dtype)) | (times == jnp.inf)).all()

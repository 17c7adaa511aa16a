"""The response of a fixed network to a recording of any length."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.times import one_time
from .._engine.layers import no_history, run_layer, with_finite_memory
from .._engine.queue import Queue, merge
from .._engine.window.assemble import TUNED_CHUNK
from .._model.forgetting import warn_if_forgetful
from .._model.network import Network, cast, fires_by_itself, float_type, has_bias
from .._model.spikes import Inputs, Trains, as_trains
from .._model.status import Status, first_failure, network_status, require_valid_values
from .._model.usable import usable
from .._xla.cpu import tuned_jit
from .runaway import refuse_runaway
from .stream import (
    Stretch,
    all_forgotten,
    first_spike,
    guess_max_inputs,
    last_spike,
    stretches,
    with_room,
)


def predict(
    network: Network,
    inputs: Inputs,
    duration: float | None = None,
    *,
    layer: int = -1,
    progress: bool = False,
) -> Trains:
    """The spikes that `simulate` finds, for a recording of any length and without gradients.

    Time is counted from a moving origin, so float32 stays accurate, and buffers grow as needed.

    Args:
        network: The network.
        inputs: One train an input channel, in ms.
        duration: The time at which to stop. By default, once the last input is forgotten. A
            network that fires without input needs one.
        layer: The layer whose spikes to return.
        progress: Whether to show a progress bar.

    Returns:
        One float64 NumPy train a neuron, in ms.
    """
    trains = as_trains(inputs, "inputs")
    network = usable(network, len(trains))
    require_valid_values(network)
    if duration is None and fires_by_itself(network):
        raise ValueError("give a duration: a bias reaches its threshold, so the firing never ends")
    network = with_finite_memory(network)
    forgotten = last_spike(trains) + len(network.layers) * network.memory
    end = forgotten if duration is None else one_time(duration, "duration")
    start = min(first_spike(trains), 0) if has_bias(network) else first_spike(trains)
    warn_if_forgetful(network, math.inf if duration is None else end - start)
    sizes = {"max_inputs": guess_max_inputs(trains, network.memory), "max_recent": 64}
    sizes["max_spikes"] = 512

    def blank() -> Playback:
        return _at_rest(network, **sizes)

    def check(full: Playback) -> None:
        refuse_runaway(network, full.spikes, float(stretch.duration))

    state = blank()

    def is_at_rest() -> bool:
        return all_forgotten(state.inputs + state.own, network)

    pieces: list[Trains] = [[np.empty(0)] for _ in range(network.layers[layer].size)]
    label = "simulating" if progress else None
    between = partial(stretches, trains, [], dtype=float_type(network), progress=label)
    parts: Iterable[Stretch] = between(-np.inf, end, is_at_rest=is_at_rest)
    if any(layer._constant_bias is not None for layer in network.layers):
        parts = chain(*(between(*x, is_at_rest=None) for x in ((start, min(end, 0)), (0, end))))
    elif has_bias(network):  # it begins at time zero, and from then on no gap can be skipped
        early = between(-np.inf, min(end, 0), is_at_rest=is_at_rest)
        parts = chain(early, between(0, end, is_at_rest=None))
    for stretch in parts:
        running = network if stretch.origin >= 0 else _without_bias(network)
        elapsed = stretch.duration.dtype.type(max(stretch.origin, 0))
        arguments = (
            running,
            stretch.inputs,
            stretch.duration,
            elapsed if has_bias(network) else None,
        )
        state = with_room(_play, state, arguments, sizes, blank, check)
        for train, row in zip(pieces, np.asarray(state.spikes[layer], np.float64)):
            train.append(stretch.origin + row[row < np.inf])
    return [np.concatenate(train) for train in pieces]


def _without_bias(network: Network) -> Network:
    """As it is before time zero."""
    layers = tuple(
        x
        if x.bias is x._constant_bias
        else eqx.tree_at(lambda y: y.bias, x, replace_fn=jnp.zeros_like)
        for x in network.layers
    )
    return eqx.tree_at(lambda x: x.layers, network, layers)


class Playback(NamedTuple):
    """A network with fixed weights between two stretches. All but `status` is by layer."""

    inputs: tuple[Queue, ...]
    own: tuple[Queue, ...]
    spikes: tuple[Array, ...]  # those of the latest stretch
    status: Array


def at_rest(network: Network, max_inputs: int, max_recent: int, max_spikes: int) -> Playback:
    network = cast(network, dtype := float_type(network))
    rooms = [max_inputs, *(layer.size * max_recent for layer in network.layers[:-1])]
    return Playback(
        tuple(Queue.none(room, dtype) for room in rooms),
        tuple(no_history(layer, max_recent) for layer in network.layers),
        tuple(jnp.full((layer.size, max_spikes), jnp.inf, dtype) for layer in network.layers),
        network_status(network),
    )


def play(
    state: Playback, network: Network, inputs: Queue, duration: Array, elapsed: Array | None = None
) -> Playback:
    """Runs one more stretch, whose `inputs` count from time zero. A bias began `elapsed` before."""
    network, memory = cast(network, float_type(network)), network.memory
    span = jnp.zeros_like(duration), jnp.where(state.status == Status.OK, duration, -jnp.inf)
    layers: list[tuple] = []
    checks: list[tuple] = [(state.status != Status.OK, state.status)]
    for layer, earlier, own, spikes in zip(network.layers, *state[:3]):
        queue = earlier.then(inputs)
        fired = run_layer(
            layer, memory, own, queue, span, spikes.shape[1], TUNED_CHUNK, elapsed=elapsed
        )
        earlier, _, lost_input = queue.history(earlier.capacity, duration, memory)
        own, _, lost_own = jax.vmap(Queue.history, (0, None, None, None))(
            fired.logs, own.capacity, duration, memory
        )
        checks += [
            (fired.overflowed, Status.MAX_SPIKES),
            (lost_input, Status.MAX_RECENT if layers else Status.MAX_INPUTS),
            (lost_own.any(), Status.MAX_RECENT),
        ]
        layers.append((earlier, own, fired.times))
        inputs = merge(fired.times, rows_ascend=True, quickly=True)
    queues, logs, fresh = zip(*layers)
    return Playback(queues, logs, fresh, first_failure(*checks))


_at_rest = jax.jit(at_rest, static_argnames=("max_inputs", "max_recent", "max_spikes"))
_play = tuned_jit(play)

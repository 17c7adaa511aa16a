"""The response of a fixed network to a recording of any length."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._core.events import Events, Queue, merge, no_events
from ._core.locate import Activity, locate
from ._network import Network, cast, float_type, require_inputs
from ._spikes import Spikes, Trains, as_trains
from ._status import Status, earliest_failure, network_status
from ._stream import all_forgotten, guess_max_inputs, last_spike, stretches, with_room


def predict(
    network: Network,
    inputs: Spikes | Iterable[ArrayLike],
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
        duration: The time at which to stop. By default, once the last input is forgotten.
        layer: The layer whose spikes to return.
        progress: Whether to show a progress bar.

    Returns:
        One float64 NumPy train a neuron, in ms.
    """
    trains = as_trains(inputs, "inputs")
    require_inputs(network, len(trains))
    if duration is None:
        duration = last_spike(trains) + len(network.layers) * network.memory
    sizes = {"max_inputs": guess_max_inputs(trains, network.memory), "max_recent": 32}
    sizes["max_spikes"] = 512
    state = Playback.at_rest(network, **sizes)

    def is_at_rest() -> bool:
        times = [x.times for x in state.windows] + [x.recent for x in state.activity]
        return all_forgotten(times, network.memory)

    pieces: list[Trains] = [[np.empty(0)] for _ in range(network.layers[layer].size)]
    label = "simulating" if progress else None
    for stretch in stretches(trains, [], float(duration), float_type(network), is_at_rest, label):
        step = partial(play, network, stretch.inputs, stretch.duration)
        state = with_room(step, state, sizes, lambda: Playback.at_rest(network, **sizes))
        for train, row in zip(pieces, np.asarray(state.spikes[layer], np.float64)):
            train.append(stretch.origin + row[row < np.inf])
    return [np.concatenate(train) for train in pieces]


class Playback(NamedTuple):
    """A network with fixed weights between two stretches. All but `status` is by layer."""

    windows: tuple[Events, ...]
    activity: tuple[Activity, ...]
    spikes: tuple[Array, ...]  # those of the latest stretch
    status: Array

    @staticmethod
    @partial(jax.jit, static_argnames=("max_inputs", "max_recent", "max_spikes"))
    def at_rest(network: Network, max_inputs: int, max_recent: int, max_spikes: int) -> "Playback":
        zero = jnp.zeros((), float_type(network))
        return Playback(
            tuple(no_events(max_inputs, zero.dtype) for _ in network.layers),
            tuple(Activity.at_rest(layer, zero, max_recent) for layer in network.layers),
            tuple(jnp.full((x.size, max_spikes), jnp.inf, zero.dtype) for x in network.layers),
            network_status(network),
        )


@jax.jit
def play(network: Network, inputs: Events, duration: Array, state: Playback) -> Playback:
    """Runs one more stretch, whose `inputs` ascend from time zero."""
    network = cast(network, float_type(network))
    until = jnp.where(state.status == Status.OK, duration, -jnp.inf)
    windows, activities, spikes, statuses = [], [], [], [state.status]
    for layer, window, activity, earlier in zip(network.layers, *state[:3]):
        queue = Queue.of(window, inputs)
        located = locate(layer, activity, queue, until, earlier.shape[1], network.memory)
        windows.append(queue.last_window(duration))
        activities.append(located.activity.shift(duration))
        spikes.append(located.times)
        statuses.append(located.status)
        inputs = merge(located.times)
    return Playback(tuple(windows), tuple(activities), tuple(spikes), earliest_failure(*statuses))

"""`predict`: the response of a fixed network to a recording of any length.

This is the loop on the host. `stream` cuts the recording into segments, a player runs each of
them, and their spikes are put back on the recording's own time in float64.
"""

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.times import finite_time
from .._common.types import Index
from .._model.checked_network import checked_network
from .._model.events import Events
from .._model.layer import Layer
from .._model.memory import kept_for
from .._model.network import Network, cast_network, fires_by_itself, float_type, has_bias
from .._model.spikes import Inputs, Trains, as_trains
from .._model.status import require_valid_values
from .._xla.cpu import tuned_jit
from .._xla.host import on_host
from .playback import Playback, at_rest, play
from .run import Modes, run_once
from .runaway import refuse_runaway
from .simulate import simulate
from .state import State
from .stream import (
    Segment,
    all_forgotten,
    first_spike,
    guess_max_inputs,
    last_spike,
    segments,
    step_and_grow,
)

_compiled_at_rest = jax.jit(at_rest, static_argnames=("max_inputs", "max_recent", "max_spikes"))
_compiled_play = tuned_jit(play)


@on_host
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
    Gaps in which the network is at rest are skipped.

    Args:
        network: The network.
        inputs: One train an input channel, in ms.
        duration: The time at which to stop, in ms. By default, once the last input has faded.
            A network that fires without input needs one.
        layer: The index of the layer whose spikes to return; by default the last.
        progress: Whether to show a progress bar.

    Returns:
        One float64 NumPy train a neuron, in ms.

    Examples:
        An input after an hour gets as precise an answer as one at the start:

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> (train,) = js.predict(network, [[0.0, 3_600_000.0]])
        >>> train.round(2).tolist()
        [1.98, 3600001.98]
    """
    trains = as_trains(inputs, "inputs")
    network = checked_network(network, len(trains))
    require_valid_values(network)
    if not network.layers:
        raise ValueError("a network without layers fires no spikes: use simulate, and run.readout")
    if duration is None and fires_by_itself(network):
        raise ValueError("give a duration: a bias reaches its threshold, so the firing never ends")
    if not (_keeps_own_time(network) and jax.default_backend() in ("cpu", "gpu")):
        return _predict(network, trains, duration, layer, progress)
    with jax.enable_x64():
        return _predict(cast_network(network, jnp.float64), trains, duration, layer, progress)


def _keeps_own_time(network: Network) -> bool:
    """Whether spikes may follow from each other without input, so that their rounding adds up.

    Within a segment the kernel keeps time in float64, which is enough for feedback.
    """
    has_loops = (x.recurrent is not None and not x._has_state_form for x in network.layers)
    return fires_by_itself(network) or any(has_loops)


def _predict(
    network: Network, trains: Trains, duration: float | None, layer: int, progress: bool
) -> Trains:
    memory = float(kept_for(network))
    forgotten = last_spike(trains) + len(network.layers) * memory
    end = forgotten if duration is None else finite_time(duration, "duration")
    start = min(first_spike(trains), 0)

    player: _Player | _StatePlayer
    has_state = network.memory == math.inf and all(x._has_state_form for x in network.layers)
    if has_state and any(x._extensions for x in network.layers):
        player = _StatePlayer(Network(network.layers))
    elif any(x.synapses or x._options for x in network.layers):  # neither player can carry these
        with jax.enable_x64():
            return simulate(network, trains, end).layers[layer].to_trains()
    else:
        player = _Player(network, memory, max_inputs=guess_max_inputs(trains, memory))
    pieces_by_neuron: list[Trains] = [[np.empty(0)] for _ in range(network.layers[layer].size)]
    label = "simulating" if progress else None
    for segment in _segments_to_run(network, trains, start, end, player.is_at_rest, label):
        player.play(segment)
        for pieces, row in zip(
            pieces_by_neuron, np.asarray(player.state.spikes[layer], np.float64)
        ):
            pieces.append(segment.origin + row[row < np.inf])
    return [np.concatenate(pieces) for pieces in pieces_by_neuron]


class _Player:
    """Carries a network's `Playback` from segment to segment, and grows its buffers as needed."""

    def __init__(self, network: Network, memory: float, max_inputs: int) -> None:
        self.network, self.memory = network, memory
        self.capacities = {"max_inputs": max_inputs, "max_recent": 64, "max_spikes": 512}
        self.state = self._blank()

    def _blank(self) -> Playback:
        return _compiled_at_rest(self.network, **self.capacities)

    def is_at_rest(self) -> bool:
        """Whether no earlier spike has any effect left."""
        return all_forgotten(self.state.inputs + self.state.own, self.network, self.memory)

    def play(self, segment: Segment) -> None:
        """Runs the segment. Its spikes are then in `state.spikes`."""
        network = self.network if segment.origin >= 0 else _before_time_zero(self.network)
        elapsed = segment.duration.dtype.type(max(segment.origin, 0)) if has_bias(network) else None

        def refuse_if_runaway(overflowed: Playback) -> None:
            refuse_runaway(self.network, overflowed.spikes, float(segment.duration))

        self.state = step_and_grow(
            _compiled_play,
            self.state,
            arguments=(network, segment.inputs, segment.duration, elapsed),
            sizes=self.capacities,
            at_rest=self._blank,
            refuse_runaway=refuse_if_runaway,
        )


class _Ran(NamedTuple):
    end: State
    spikes: tuple[Array, ...]

    @property
    def status(self) -> Index:
        return self.end._status


class _StatePlayer:
    """The same with a `State`, for networks that are no chain of the paper's layers."""

    def __init__(self, network: Network) -> None:
        self.network, self.capacities = network, {"max_spikes": 256, "max_pending": 1024}
        self.state = self.before = self._blank()

    def _blank(self) -> _Ran:
        return _Ran(State.at_rest(self.network, max_pending=self.capacities["max_pending"]), ())

    def is_at_rest(self) -> bool:
        """Whether the last segment changed nothing."""
        old, new = (
            jax.tree.leaves([x.traces for x in ran.end._groups])
            for ran in (self.before, self.state)
        )
        is_silent = not any(np.isfinite(x).any() for x in self.state.spikes)
        queues = *self.state.end._inputs, *(x.feedback for x in self.state.end._groups)
        is_silent &= not any(np.isfinite(x.times).any() for x in queues)
        return is_silent and all(np.allclose(x, y, rtol=1e-6, atol=1e-30) for x, y in zip(old, new))

    def play(self, segment: Segment) -> None:
        network = self.network if segment.origin >= 0 else _before_time_zero(self.network)
        events, count = Events(*segment.inputs, network._channels), len(network.layers)
        modes = Modes(simplified=False, forward_mode=False, is_long=False, checks_times=False)

        def step(start: _Ran) -> _Ran:
            capacities = (self.capacities["max_spikes"],) * count
            run = run_once(network, events, segment.duration, start.end, (), capacities, modes).run
            assert run.state is not None
            return _Ran(run.state, tuple(x.times for x in run.layers))

        self.before = self.state
        self.state = step_and_grow(
            step,
            self.before._replace(spikes=()),
            arguments=(),
            sizes=self.capacities,
            at_rest=self._blank,
            refuse_runaway=lambda ran: refuse_runaway(network, ran.spikes, float(segment.duration)),
        )


def _segments_to_run(
    network: Network,
    trains: Trains,
    start: float,
    end: float,
    is_at_rest: Callable[[], bool],
    label: str | None,
) -> Iterable[Segment]:
    """The segments from `start` to `end`. Gaps in the input are skipped, unless a bias fires."""

    def between(first: float, last: float, *, skips_gaps: bool) -> Iterable[Segment]:
        return segments(
            trains,
            desired=[],
            start=first,
            end=last,
            dtype=float_type(network),
            is_at_rest=is_at_rest if skips_gaps else None,
            progress=label,
            skips_start=first != 0 or not has_bias(network),  # a bias charges from time zero
        )

    if not has_bias(network):
        return between(start, end, skips_gaps=True)
    # The bias of a LIF layer comes on at time zero, so no segment may reach across that.
    fires_early = fires_by_itself(_before_time_zero(network))
    before_zero = between(start, min(end, 0), skips_gaps=not fires_early)
    return chain(before_zero, between(0, end, skips_gaps=not fires_by_itself(network)))


def _before_time_zero(network: Network) -> Network:
    """The network with a bias of zero in its LIF layers. Any other layer's bias is always on."""

    def switched_off(layer: Layer) -> Layer:
        if layer.bias is None or layer._constant_bias is not None:
            return layer
        return eqx.tree_at(lambda x: x.bias, layer, replace_fn=jnp.zeros_like)

    return eqx.tree_at(lambda x: x.layers, network, tuple(map(switched_off, network.layers)))

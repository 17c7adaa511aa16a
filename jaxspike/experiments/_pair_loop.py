"""The compiled loop that trains one learner beside its witness.

Each turn takes one segment of time. It draws the input, plays it to the witness, and runs the
online rule on the learner with the witness's spikes as the desired ones. No recording is ever
stored: only *snapshots* of the learner's weights are, from which the curve of its MAPE is drawn.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from .._common.checks import power_of_two
from .._common.types import Flag, Index
from .._engine.queue import merge
from .._model.network import Network, Weights, weights_of
from .._model.status import Status, first_failure
from .._running.playback import Playback, at_rest, play
from .._training.online.advance import advance
from .._training.online.rule import OnlineRule
from .._training.online.state import OnlineState
from .._xla.arrays import put
from .._xla.fused import fused_call
from .._xla.platforms import per_platform
from ._poisson_queue import INPUT_SEGMENT, poisson_queue

SNAPSHOTS = 50  # after the one at the start
_PATIENCE = 2000.0  # ms an update, after which a pair that hardly fires is stopped


class Training(NamedTuple):
    """What all pairs of one call share; see the arguments of `train_pairs`."""

    rule: OnlineRule
    updates: int
    rate: float
    sinusoidal: bool
    memory: float  # ms for which the witnesses keep a spike


class SeededPair(NamedTuple):
    """A pair with the seed of its input, or a batch of them."""

    witness: Network
    learner: Network
    seed: UInt32[Array | np.ndarray, "*pairs 2"]


class Trained(NamedTuple):
    """The result for a pair, or for a batch. Checkpoints store its leaves, by these names."""

    weights: Weights  # each with an axis of snapshots: the start, then equal shares of the updates
    updates: Int[Array | np.ndarray, "*pairs"]
    status: Int[Array | np.ndarray, "*pairs"]


class _Loop(NamedTuple):
    """The state between two segments."""

    segments: Index  # how many are done
    witness: Playback
    learner: OnlineState
    snapshots: Weights  # NaN where none has been taken


def train_pair(training: Training, max_recent: int, pair: SeededPair, is_wanted: Flag) -> Trained:
    """Trains one pair. One that is not wanted only fills up a batch, and costs nothing.

    `max_recent` is the capacity for the spikes of one neuron within the network's memory.
    """
    # Within a fused call, each pair of a batch runs for just as long as it needs.
    loop = partial(fused_call, partial(_run_loop, training, max_recent))
    return per_platform(loop, pair, is_wanted)


def _run_loop(training: Training, max_recent: int, pair: SeededPair, is_wanted: Flag) -> Trained:
    witness, learner = pair.witness, pair.learner
    settings = training.rule._settings(learner)._replace(max_updates=training.updates)
    channels = witness.layers[0].weights.shape[1]
    max_inputs = power_of_two(max_recent + 1.2 * channels * training.rate * training.memory / 1000)
    state = training.rule._init(learner, max_inputs, max_recent)
    playback = at_rest(witness, max_inputs, max_recent, max_spikes=8 * max_recent)
    key = jax.random.wrap_key_data(jnp.asarray(pair.seed))
    duration = jnp.asarray(INPUT_SEGMENT, state.error.dtype)

    def is_running(loop: _Loop) -> Flag:
        is_ok = (loop.witness.status == Status.OK) & (loop.learner.status == Status.OK)
        has_time = loop.segments < 100 + training.updates * _PATIENCE / INPUT_SEGMENT
        return is_wanted & is_ok & has_time & (loop.learner.updates < training.updates)

    def run_segment(loop: _Loop) -> _Loop:
        segment_key = jax.random.fold_in(key, loop.segments)
        inputs = poisson_queue(
            segment_key, channels, duration, rate=training.rate, sinusoidal=training.sinusoidal
        )
        playback = play(loop.witness, witness, inputs, duration)
        trains = [playback.spikes[layer][neuron] for layer, neuron in settings.supervised]
        desired = merge(jnp.stack(trains), rows_ascend=True)
        state = advance(settings, loop.learner, inputs, desired, duration)
        slot = jnp.ceil(state.updates / training.updates * SNAPSHOTS).astype(jnp.int32)
        snapshots = put(loop.snapshots, slot, weights_of(state.network))
        return _Loop(loop.segments + 1, playback, state, snapshots)

    start = _Loop(jnp.int32(0), playback, state, jax.tree.map(_first_snapshot, weights_of(learner)))
    end = lax.while_loop(is_running, run_segment, start)
    status = first_failure(
        (end.witness.status != Status.OK, end.witness.status), (jnp.array(True), end.learner.status)
    )
    return Trained(jax.tree.map(_fill_forward, end.snapshots), end.learner.updates, status)


def _first_snapshot(weights: Float[Array, "*shape"]) -> Float[Array, " snapshots *shape"]:
    """A buffer of snapshots that holds the initial weights, and NaN after them."""
    return jnp.full((SNAPSHOTS + 1, *weights.shape), jnp.nan, weights.dtype).at[0].set(weights)


def _fill_forward(
    snapshots: Float[Array, " snapshots *shape"],
) -> Float[Array, " snapshots *shape"]:
    """A share of the updates in which no segment ended keeps the snapshot before it."""
    is_taken = ~jnp.isnan(snapshots.reshape(len(snapshots), -1)[:, 0])
    return snapshots[lax.cummax(jnp.where(is_taken, jnp.arange(len(snapshots)), 0))]

"""One learner beside its witness, on Poisson input that is drawn as it is needed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._common.checks import power_of_two
from .._engine.queue import Queue, merge
from .._model.network import Network, Weights, weights_of
from .._model.status import Status, first_failure
from .._running.predict import at_rest, play
from .._training.online.advance import advance
from .._training.online.rule import OnlineRule
from .._xla.arrays import put
from .._xla.native import native
from ._protocol import MODULATION

SNAPSHOTS = 50
_STRETCH = 8000.0  # ms; a whole number of periods of the modulation
_PATIENCE = 2000.0  # ms an update, after which a pair that hardly fires is stopped


class Protocol(NamedTuple):
    rule: OnlineRule
    updates: int
    rate: float
    sinusoidal: bool


class Trained(NamedTuple):
    weights: Weights  # at the start, and then after each equal share of the updates
    updates: Array
    status: Array


def train_pair(
    protocol: Protocol, room: int, witness: Network, learner: Network, seed: Array, wanted: Array
) -> Trained:
    """`room` is for the spikes of one neuron within a memory. An un`wanted` pair costs nothing."""
    # Within `native`, each pair of a batch runs for just as long as it needs.
    return native(lambda *x: _train(protocol, room, *x), witness, learner, seed, wanted)


def _train(
    protocol: Protocol, room: int, witness: Network, learner: Network, seed: Array, wanted: Array
) -> Trained:
    settings = protocol.rule._settings(learner)._replace(max_updates=protocol.updates)
    channels = witness.layers[0].weights.shape[1]
    max_inputs = power_of_two(room + 1.2 * channels * protocol.rate * witness.memory / 1000)
    state = protocol.rule._init(learner, max_inputs, room)
    playback = at_rest(witness, max_inputs, room, 8 * room)
    key, duration = jax.random.wrap_key_data(seed), jnp.asarray(_STRETCH, state.error.dtype)

    def is_running(carry: tuple) -> Array:
        stretches, playback, state, _ = carry
        is_fine = (playback.status == Status.OK) & (state.status == Status.OK)
        is_patient = stretches < 100 + protocol.updates * _PATIENCE / _STRETCH
        return wanted & is_fine & is_patient & (state.updates < protocol.updates)

    def run_stretch(carry: tuple) -> tuple:
        stretches, playback, state, snapshots = carry
        inputs = _poisson(jax.random.fold_in(key, stretches), channels, protocol, duration)
        playback = play(playback, witness, inputs, duration)
        desired = jnp.stack([playback.spikes[x][y] for x, y in settings.supervised])
        state = advance(settings, state, inputs, merge(desired, rows_ascend=True), duration)
        slot = jnp.ceil(state.updates / protocol.updates * SNAPSHOTS).astype(jnp.int32)
        return stretches + 1, playback, state, put(snapshots, slot, weights_of(state.network))

    def blanks(weights: Array) -> Array:
        return jnp.full((SNAPSHOTS + 1, *weights.shape), jnp.nan, weights.dtype).at[0].set(weights)

    carry = jnp.int32(0), playback, state, jax.tree.map(blanks, weights_of(learner))
    _, playback, state, snapshots = lax.while_loop(is_running, run_stretch, carry)
    status = first_failure(
        (playback.status != Status.OK, playback.status), (jnp.array(True), state.status)
    )
    return Trained(jax.tree.map(_fill_forward, snapshots), state.updates, status)


def _poisson(key: Array, channels: int, protocol: Protocol, duration: Array) -> Queue:
    """The trains of `poisson`, drawn on the device as one queue."""
    # With evenly spread phases the total rate is constant, and only its shares swing.
    by_channel = protocol.rate / 1000 * (0.5 if protocol.sinusoidal and channels > 1 else 1)
    expected = channels * by_channel * _STRETCH
    room = 16 * int((expected + 10 * expected**0.5) / 16 + 2)  # exceeded once in 1e20 stretches
    gaps, choices = jax.random.uniform(key, (2, room), duration.dtype)
    times = jnp.cumsum(-jnp.log1p(-gaps)) / (channels * by_channel)
    if not protocol.sinusoidal:
        return Queue.of(
            jnp.where(times < duration, times, jnp.inf), (choices * channels).astype(jnp.int32)
        )
    angle, phases = (
        2 * jnp.pi * MODULATION * times / 1000,
        2 * jnp.pi * jnp.arange(channels)[:, None] / channels,
    )
    counts = jnp.arange(1, channels + 1)[:, None]
    shares = (
        counts
        + jnp.sin(angle) * jnp.cos(phases).cumsum(0)
        + jnp.cos(angle) * jnp.sin(phases).cumsum(0)
    )
    sources = jnp.sum(shares[:-1] <= choices * channels, 0, dtype=jnp.int32)
    return Queue.of(jnp.where(times < duration, times, jnp.inf), sources)


def _fill_forward(snapshots: Array) -> Array:
    """A share of the updates in which no stretch ended keeps the snapshot before it."""
    is_taken = ~jnp.isnan(snapshots.reshape(len(snapshots), -1)[:, 0])
    return snapshots[lax.cummax(jnp.where(is_taken, jnp.arange(len(snapshots)), 0))]

"""The work that `table.py` counts and times: the paper's pairs under `vmap`, and wide layers.

A *pair* is a witness network, and a learner that is to reproduce the witness's spikes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._common.types import Scalar
from .._model.layer import Layer
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network
from .._model.spikes import Spikes, between
from .._running.simulate import simulate
from .._training.initialise import scale_to_rate
from .._training.online.capped_step import capped_step
from .._training.online.learn import learn
from .._training.online.rule import OnlineRule
from .._training.online.state import OnlineState
from .._training.result import LearningResult
from ..experiments import poisson
from ..experiments._protocol import witness
from ..experiments._single_neuron import independent_pair

DURATION = 2000.0  # ms
_INPUT_CAPACITY, _OUTPUT_CAPACITY = 64, 256  # spikes of a channel, and of a neuron
_RATE = 10.0  # Hz
_RECORDING_DURATION = 60_000.0  # ms, for `learn`


class _Pair(NamedTuple):
    witness: Network
    learner: Network
    inputs: Spikes

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "_Pair":
        inputs = poisson(10, DURATION, seed=rng)
        witness_network, learner = independent_pair(rng)
        return cls(witness_network, learner, Spikes.from_trains(inputs, _INPUT_CAPACITY))


class Batch(NamedTuple):
    """Learners of experiment 2a, each with its inputs and its witness's spikes.

    Every array has a first axis over the pairs.
    """

    learners: Network
    inputs: Spikes
    desired: Spikes

    @classmethod
    def draw(cls, pairs: int, seed: int = 0) -> "Batch":
        """Random pairs. Each has a seed of its own, so a larger batch begins with a smaller."""
        drawn = [_Pair.draw(np.random.default_rng([seed, index])) for index in range(pairs)]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
        desired = jax.jit(jax.vmap(_output))(stacked.witness, stacked.inputs)
        return cls(stacked.learner, stacked.inputs, desired)


def online_step(batch: Batch) -> OnlineState:
    """Runs the online rule on every pair, for the whole `DURATION`."""

    def train_pair(learner: Network, inputs: Spikes, desired: Spikes) -> OnlineState:
        rule = OnlineRule()
        return rule.step(rule.init(learner), inputs, desired, DURATION)

    return jax.vmap(train_pair)(batch.learners, batch.inputs, batch.desired)


def gradient(batch: Batch) -> Float[Array, "pairs post pre"]:
    """For every learner, the gradient by its weights of a squared error in its spike times."""

    def error(learner: Network, inputs: Spikes, desired: Spikes) -> Scalar:
        # An empty slot holds `inf`, and counts as a spike at the end.
        fired_times = jnp.minimum(_output(learner, inputs).times, DURATION)
        desired_times = jnp.minimum(desired.times, DURATION)
        return ((fired_times - desired_times) ** 2).sum()

    gradients = jax.vmap(jax.grad(error))(batch.learners, batch.inputs, batch.desired)
    return gradients.layers[0].weights


def wide_learning(hidden: int) -> Callable[[], LearningResult]:
    """Prepares a call of `learn`, for 10 inputs, `hidden` neurons and one output, all at 10 Hz."""
    inputs = poisson(10, _RECORDING_DURATION, _RATE)
    desired = poisson(1, _RECORDING_DURATION, _RATE, seed=1)
    first, last = witness((10, hidden, 1)).layers
    network = Network([first, Layer(last.weights * 10 / hidden, last.delays)], PAPERS_MEMORY)
    network = scale_to_rate(network, between(inputs, 0.0, 5000.0), 5000.0, _RATE)
    # The step is so small that the rates stay as they are.
    return lambda: learn(network, inputs, desired, optimizer=capped_step(1e-4), progress=False)


def first_learning() -> None:
    """A short call of `learn`, whose time is nearly all spent compiling."""
    inputs = poisson(5, 1000.0)
    learn(witness((5, 5, 1), (3.0, 6.0)), inputs, inputs[:1], progress=False)


def _output(network: Network, inputs: Spikes) -> Spikes:
    return simulate(network, inputs, DURATION, max_spikes=_OUTPUT_CAPACITY).output

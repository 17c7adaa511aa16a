"""The work that is counted and timed: the paper's pairs under `vmap`, and wide layers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Spikes, between
from .._running.simulate import simulate
from .._training.initialise import scale_to_rate
from .._training.online.learn import learn
from .._training.online.rule import OnlineRule
from .._training.online.state import OnlineState
from .._training.online.steps import capped_step
from ..experiments import poisson
from ..experiments._protocol import witness
from ..experiments._single_neuron import independent_pair

DURATION = 2000.0  # ms
_INPUTS, _OUTPUTS = 64, 256  # room for the spikes of a channel, and of a neuron
_RATE = 10.0  # Hz
_RECORDING = 60_000.0  # ms, for `learn`


class Batch(NamedTuple):
    """Learners of experiment 2a, each with its inputs and its witness's spikes."""

    learners: Network
    inputs: Spikes
    desired: Spikes

    @classmethod
    def draw(cls, pairs: int, seed: int = 0) -> "Batch":
        def one(index: int) -> tuple:
            rng = np.random.default_rng([seed, index])
            inputs = poisson(10, DURATION, seed=rng)
            return *independent_pair(rng), Spikes.from_trains(inputs, _INPUTS)

        witnesses, learners, inputs = jax.tree.map(lambda *x: np.stack(x), *map(one, range(pairs)))
        return cls(learners, inputs, jax.jit(jax.vmap(_output))(witnesses, inputs))


def online_step(batch: Batch) -> OnlineState:
    def of_pair(learner: Network, inputs: Spikes, desired: Spikes) -> OnlineState:
        rule = OnlineRule()
        return rule.step(rule.init(learner), inputs, desired, DURATION)

    return jax.vmap(of_pair)(*batch)


def gradient(batch: Batch) -> Array:
    def error(learner: Network, inputs: Spikes, desired: Spikes) -> Array:
        ours, theirs = (jnp.minimum(x.times, DURATION) for x in (_output(learner, inputs), desired))
        return ((ours - theirs) ** 2).sum()

    return jax.vmap(jax.grad(error))(*batch).layers[0].weights


def wide_learning(hidden: int) -> Callable[[], Any]:
    """`learn` for 10 inputs, `hidden` neurons and one output, which all fire at 10 Hz."""
    inputs, desired = poisson(10, _RECORDING, _RATE), poisson(1, _RECORDING, _RATE, seed=1)
    first, last = witness((10, hidden, 1)).layers
    network = Network([first, Layer(last.weights * 10 / hidden, last.delays)])
    network = scale_to_rate(network, between(inputs, 0.0, 5000.0), 5000.0, _RATE)
    # The step is so small that the rates stay as they are.
    return lambda: learn(network, inputs, desired, None, capped_step(1e-4), progress=False)


def first_learning() -> None:
    inputs = poisson(5, 1000.0)
    learn(witness((5, 5, 1), (3.0, 6.0)), inputs, inputs[:1], progress=False)


def _output(network: Network, inputs: Spikes) -> Spikes:
    return simulate(network, inputs, DURATION, max_spikes=_OUTPUTS).output

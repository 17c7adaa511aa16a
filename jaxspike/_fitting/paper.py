"""The paper's online rule, started from weights that fire at the recorded rate."""

from itertools import pairwise

import numpy as np

from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import between
from .._training.initialise import scale_to_rate
from .._training.online.learn import learn
from .._training.online.steps import capped_step
from .problem import Fitted, Problem
from .relay import commonest_lag

_RISE = 2.0  # ms from the arrival of a PSP to the spike that it typically causes
_SAMPLE = 2000  # input spikes on which the initial rate is set


def fit_paper(problem: Problem) -> Fitted:
    network = initial_network(problem)
    scale = float(np.abs(network.layers[-1].weights).mean())
    step = capped_step(0.001 * scale)
    result = learn(
        network,
        problem.inputs,
        problem.desired,
        problem.end,
        step,
        progress=problem.progress,
        checkpoint=problem.checkpoint("paper"),
    )
    return Fitted(result.network, list(range(len(problem.inputs))), result.updates)


def initial_network(problem: Problem) -> Network:
    """Random excitatory layers, each scaled to fire about as often as the desired trains."""
    rng = np.random.default_rng(problem.seed)
    sizes = problem.sizes
    lag = commonest_lag(problem.inputs, problem.desired)
    delay = max(lag / (len(sizes) - 1) - _RISE, 0.1)
    pooled = np.sort(np.concatenate(problem.inputs))
    end = pooled[:_SAMPLE][-1] + lag + 1
    sample = [train - pooled[0] for train in between(problem.inputs, -np.inf, end)]
    wanted = max(min(_SAMPLE / len(pooled), 1) * np.mean([len(x) for x in problem.desired]), 1)
    layers = (Layer(rng.uniform(3, 9, (post, pre)) / pre, delay) for pre, post in pairwise(sizes))
    return scale_to_rate(
        Network(layers), sample, end - pooled[0], 1000 * wanted / (end - pooled[0])
    )

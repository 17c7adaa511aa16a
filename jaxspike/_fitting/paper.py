"""The paper's online rule, started from weights that fire at the recorded rate."""

from itertools import pairwise

import numpy as np

from .._network import Layer, Network
from .._online.learn import learn
from .._online.steps import capped_step
from .._predict import predict
from .._spikes import Trains
from .problem import Fitted, Problem, between
from .relay import commonest_lag

_RISE = 2.0  # ms from the arrival of a PSP to the spike that it typically causes
_SAMPLE = 2000  # input spikes on which the initial rate is set


def fit_paper(problem: Problem) -> Fitted:
    network = initial_network(problem)
    scale = float(np.abs(network.layers[-1].weights).mean())
    step = capped_step(0.001 * scale)
    result = learn(
        network, problem.inputs, problem.desired, problem.end, step, progress=problem.progress
    )
    return Fitted(result.network, list(range(len(problem.inputs))), result.updates)


def initial_network(problem: Problem) -> Network:
    """Random excitatory layers, each scaled to fire about as often as the desired trains."""
    rng = np.random.default_rng(problem.seed)
    sizes = [len(problem.inputs), *problem.hidden, len(problem.desired)]
    lag = commonest_lag(problem.inputs, problem.desired)
    delay = max(lag / (len(sizes) - 1) - _RISE, 0.1)
    pooled = np.sort(np.concatenate(problem.inputs))
    end = pooled[:_SAMPLE][-1] + lag + 1
    share = min(_SAMPLE / len(pooled), 1)
    wanted = max(share * np.mean([len(train) for train in problem.desired]), 1)
    trains, layers = between(problem.inputs, -np.inf, end), []
    for pre, post in pairwise(sizes):
        shape = rng.uniform(0.5, 1.5, (post, pre))
        layers.append(_scaled(shape, delay, trains, end, wanted))
        trains = predict(Network(layers[-1:]), trains, end)
    return Network(layers)


def _scaled(shape: np.ndarray, delay: float, inputs: Trains, end: float, wanted: float) -> Layer:
    low, high = np.full((2, len(shape), 1), [[[1e-3]], [[1e2]]])
    for _ in range(12):
        scale = np.sqrt(low * high)
        fired = predict(Network([Layer(scale * shape, delay)]), inputs, end)
        enough = np.array([[len(train) >= wanted] for train in fired])
        low, high = np.where(enough, low, scale), np.where(enough, scale, high)
    return Layer(high * shape, delay)

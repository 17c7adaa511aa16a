"""The paper's online rule, started from weights that fire at the recorded rate."""

from functools import reduce
from itertools import pairwise
from operator import and_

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
    # The rule punishes a spike where none was recorded, so it gets the time when all were observed.
    observed = reduce(and_, problem.data.observed)
    inputs, desired = (
        [observed.keep(x) for x in y] for y in (problem.data.inputs, problem.data.desired)
    )
    result = learn(
        network,
        inputs,
        desired,
        problem.end,
        step,
        progress=problem.jobs.progress,
        checkpoint=problem.jobs.checkpoint("paper"),
    )
    return Fitted(result.network, list(range(len(inputs))), result.updates)


def initial_network(problem: Problem) -> Network:
    """Random excitatory layers, each scaled to fire about as often as the desired trains."""
    rng = np.random.default_rng(problem.jobs.seed)
    sizes, inputs, desired = problem.sizes, problem.data.inputs, problem.data.desired
    lag = commonest_lag(inputs, desired)
    delay = max(lag / (len(sizes) - 1) - _RISE, 0.1)
    pooled = np.sort(np.concatenate(inputs))
    end = pooled[:_SAMPLE][-1] + lag + 1
    sample = [train - pooled[0] for train in between(inputs, -np.inf, end)]
    wanted = max(min(_SAMPLE / len(pooled), 1) * np.mean([len(x) for x in desired]), 1)
    weights = [rng.uniform(3, 9, (post, pre)) / pre for pre, post in pairwise(sizes)]
    layers = [
        Layer(weights[0], delay, mask=_mask(problem)),
        *(Layer(x, delay) for x in weights[1:]),
    ]
    return scale_to_rate(
        Network(layers), sample, end - pooled[0], 1000 * wanted / (end - pooled[0])
    )


def _mask(problem: Problem) -> np.ndarray | None:
    """Keeps each target from seeing its own spikes."""
    allowed = problem.data.allowed
    if allowed.all():
        return None
    if problem.hidden and not allowed.all(0).any():
        raise ValueError("hidden neurons need an input that is no target: name fewer targets")
    return np.asarray(allowed.all(0)) if problem.hidden else allowed

"""The network from which the online rule and the Kalman step start.

A silent neuron has no spike times to differentiate. So the network starts out firing about as often
as the targets do, and about as long after its inputs.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Bool

from ..._model.layer import Layer
from ..._model.network import Network
from ..._model.spikes import between
from ..._training.initialise import scale_to_rate
from ..baseline import commonest_lag
from .problem import Problem

_RISE = 2.0  # ms from the arrival of a PSP to the spike that it typically causes
_SHORTEST_DELAY = 0.1  # ms
_SAMPLE_SPIKES = 2000  # input spikes on which the initial rate is set


def initial_network(problem: Problem) -> Network:
    """Random excitatory layers, each scaled to fire about as often as the desired trains."""
    rng = np.random.default_rng(problem.jobs.seed)
    inputs, desired = problem.dataset.inputs, problem.dataset.desired
    lag = commonest_lag(inputs, desired)
    depth = len(problem.hidden) + 1
    delay = max(lag / depth - _RISE, _SHORTEST_DELAY)
    first, *later = (rng.uniform(3, 9, (post, pre)) / pre for pre, post in pairwise(problem.sizes))
    layers = [Layer(first, delay, mask=_input_mask(problem))]
    layers += [Layer(weights, delay) for weights in later]

    # The rate is set on a sample from the start of the recording, moved to time zero.
    pooled = np.sort(np.concatenate(inputs))
    start, end = pooled[0], pooled[:_SAMPLE_SPIKES][-1] + lag + 1
    sample = [train - start for train in between(inputs, -np.inf, end)]
    sampled_share = min(_SAMPLE_SPIKES / len(pooled), 1)
    wanted_spikes = max(sampled_share * float(np.mean([len(train) for train in desired])), 1)
    duration = end - start
    return scale_to_rate(Network(layers), sample, duration, rate=1000 * wanted_spikes / duration)


def _input_mask(problem: Problem) -> Bool[np.ndarray, "*post pre"] | None:
    """The first layer's mask, which keeps each target from seeing its own spikes.

    A hidden neuron reaches every target, so it gets only the inputs that all of them may use.
    """
    allowed = problem.dataset.allowed
    if allowed.all():
        return None
    if not problem.hidden:
        return allowed
    allowed_to_all = np.asarray(allowed.all(axis=0))
    if not allowed_to_all.any():
        raise ValueError("hidden neurons need an input that is no target: name fewer targets")
    return allowed_to_all

"""The rule "kalman": one pass of the Kalman step over the weights and the delays.

The step itself is in `_training/kalman.py`. Afterwards each output neuron gets the threshold at
which it scores best when it runs free.
"""

import warnings
from functools import partial
from itertools import pairwise

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._model.network import Network
from ..._running.predict import predict
from ..._training.kalman import kalman
from ..._training.result import SilenceWarning
from .initial_network import initial_network
from .problem import Problem, Solution

_THRESHOLD_FACTORS = (0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0)
_MOST_WEIGHTS = 256


def fit_by_kalman_step(problem: Problem) -> Solution:
    # A checkpoint of this name is from a run with excitatory weights only, and goes on as one.
    excitatory = problem.jobs.checkpoint_path("kalman")
    keep_sign = excitatory is not None and excitatory.exists()
    checkpoint = excitatory if keep_sign else problem.jobs.checkpoint_path("kalman-signed")
    run_kalman = partial(kalman, prior_variance=0.1, outliers=10.0) if problem.hidden else kalman
    start = initial_network(problem)
    with warnings.catch_warnings(action="ignore", category=SilenceWarning):  # `fit` judges that
        result = run_kalman(
            start,
            problem.dataset.inputs,
            problem.dataset.desired,
            train=("weights", "delays"),
            process_noise=1e-6,
            keep_sign=keep_sign,
            checkpoint=checkpoint,
            progress=problem.jobs.progress,
        )
    network = _with_best_thresholds(result.network, problem)
    return Solution(network, list(range(len(problem.dataset.inputs))), result.updates)


def is_affordable(problem: Problem) -> bool:
    """Whether the filter, whose cost is the square of the parameters, would be quick."""
    return sum(pre * post for pre, post in pairwise(problem.sizes)) <= _MOST_WEIGHTS


def _with_best_thresholds(network: Network, problem: Problem) -> Network:
    """Tries each factor on all output thresholds at once, and keeps each neuron's best."""
    outputs = network.layers[-1].size
    gammas = []
    for factor in _THRESHOLD_FACTORS:
        scaled = _scale_thresholds(network, np.full(outputs, factor))
        gammas.append(problem.gammas(predict(scaled, problem.dataset.inputs, problem.end)))
    best = np.nan_to_num(gammas, nan=-np.inf).argmax(axis=0)
    return _scale_thresholds(network, np.array(_THRESHOLD_FACTORS)[best])


def _scale_thresholds(network: Network, factors: Float[np.ndarray, " outputs"]) -> Network:
    threshold = network.layers[-1].threshold
    scaled = jnp.asarray(factors, threshold.dtype) * threshold
    return eqx.tree_at(lambda tree: tree.layers[-1].threshold, network, scaled)

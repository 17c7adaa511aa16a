"""The Kalman step on weights and delays, followed by the threshold that scores best."""

import warnings
from itertools import pairwise
from typing import Any

from .._training.kalman import kalman
from .._training.result import SilenceWarning
from .calibrate import best_threshold
from .paper import initial_network
from .problem import Fitted, Problem

_FACTORS = (0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0)


def fit_kalman(problem: Problem) -> Fitted:
    # A checkpoint of this name is from a run with excitatory weights only, and goes on as one.
    earlier = problem.jobs.checkpoint("kalman")
    keeps_sign = earlier is not None and earlier.exists()
    options: dict[str, Any] = {
        "checkpoint": earlier if keeps_sign else problem.jobs.checkpoint("kalman-signed"),
        "keep_sign": keeps_sign,
        "progress": problem.jobs.progress,
    }
    if problem.hidden:
        options |= {"prior_variance": 0.1, "outliers": 10.0}
    start = initial_network(problem)
    with warnings.catch_warnings(action="ignore", category=SilenceWarning):  # `fit` judges that
        result = kalman(
            start,
            problem.data.inputs,
            problem.data.desired,
            train=("weights", "delays"),
            process_noise=1e-6,
            **options,
        )
    network = best_threshold(result.network, problem, _FACTORS)
    return Fitted(network, list(range(problem.sizes[0])), result.updates)


def is_few_enough(problem: Problem) -> bool:
    """Whether the filter, whose cost is the square of the parameters, would be quick."""
    return sum(pre * post for pre, post in pairwise(problem.sizes)) <= 256

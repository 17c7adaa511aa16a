"""Picks thresholds by how well the neurons score when they run free."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._model.network import Network
from .._model.spikes import Trains
from .._running.predict import predict
from .problem import Problem, gammas


def best_threshold(
    network: Network, channels: Trains, problem: Problem, factors: Sequence[float] | np.ndarray
) -> tuple[Network, np.ndarray]:
    """The network with the best of these factors on each output's threshold, and its scores.

    `factors` has one row a candidate, of one value or one an output.
    """

    def with_factor(factor: np.ndarray) -> Network:
        last = network.layers[-1]
        threshold = jnp.asarray(factor * np.ones(last.size), last.threshold.dtype) * last.threshold
        return eqx.tree_at(lambda net: net.layers[-1].threshold, network, threshold)

    candidates = np.broadcast_to(
        np.reshape(factors, (len(factors), -1)), (len(factors), len(problem.desired))
    )
    runs = (predict(with_factor(x), channels, problem.end) for x in candidates)
    scores = np.nan_to_num(
        [gammas(x, problem.desired, problem.start, problem.end) for x in runs], nan=-np.inf
    )
    best = scores.argmax(0), np.arange(scores.shape[1])
    return with_factor(candidates[best]), scores[best]

"""Picks thresholds by how well the neurons score when they run free."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._model.network import Network
from .._running.predict import predict
from .problem import Problem


def best_threshold(network: Network, problem: Problem, factors: Sequence[float]) -> Network:
    """The network with the best of these factors on each output's threshold."""
    last = network.layers[-1]

    def with_factor(factor: float | NDArray) -> Network:
        threshold = jnp.asarray(factor * np.ones(last.size), last.threshold.dtype) * last.threshold
        return eqx.tree_at(lambda net: net.layers[-1].threshold, network, threshold)

    runs = (predict(with_factor(x), problem.data.inputs, problem.end) for x in factors)
    scores = np.nan_to_num(list(map(problem.gammas, runs)), nan=-np.inf)
    return with_factor(np.array(factors)[scores.argmax(0)])

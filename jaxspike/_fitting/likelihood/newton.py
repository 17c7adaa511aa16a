"""Newton's method on the log posterior, which is concave in a cell's weights."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from .cell import Cell, OfTimes
from .points import Points
from .prior import Prior
from .task import Task

_BLOCK = 4096  # points whose features are in memory at once
_MOST_STEPS = 20
_STEP_LENGTHS = np.append(0, 2.0 ** np.arange(-8, 1.6, 0.5))


class Posterior(NamedTuple):
    cell: Cell  # its mode
    covariance: NDArray  # of the cell's `vector`
    prior: Prior
    log_likelihood: float

    @property
    def kernel_covariances(self) -> NDArray:
        """`[inputs, taus, taus]`."""
        return _by_input(self.covariance, self.cell)

    @property
    def history_covariance(self) -> NDArray:
        first = self.cell.weights.size
        return self.covariance[first:-1, first:-1]


def maximise(cell: Cell, prior: Prior, task: Task, points: Points, tolerance: float) -> Posterior:
    """Learns the prior along the way. It stops when a step gains under `tolerance` nats a spike."""
    inputs, spikes, _ = task
    features = cell.features(inputs, spikes)
    log_odds = points.log_odds(cell.log_rate(inputs, spikes))
    for _ in range(_MOST_STEPS):
        slope, curvature = _derivatives(features, points, log_odds)
        # Near `cell`, the log likelihood is a parabola, and so the posterior a Gaussian.
        pull = slope + curvature @ cell.vector
        covariance = np.linalg.inv(curvature + prior.precision())
        mode = cell.with_vector(covariance @ pull)
        prior = prior.improved(mode.weights, _by_input(covariance, cell))
        precision = prior.precision()
        step = np.linalg.solve(curvature + precision, pull) - cell.vector

        change = cell.with_vector(step).log_rate(inputs, spikes)(points.times)
        values = [
            _log_posterior(points, log_odds + x * change, cell.vector + x * step, precision)
            for x in _STEP_LENGTHS
        ]
        length = _STEP_LENGTHS[np.argmax(values)]
        cell, log_odds = cell.with_vector(cell.vector + length * step), log_odds + length * change
        if max(values) - values[0] < tolerance * points.is_spike.sum():
            break
    return Posterior(cell, covariance, prior, _log_likelihood(points, log_odds))


def _by_input(covariance: NDArray, cell: Cell) -> NDArray:
    """The block of each input's weights."""
    places = np.arange(cell.weights.size).reshape(cell.weights.shape)
    return covariance[places[:, :, None], places[:, None]]


def _derivatives(features: OfTimes, points: Points, log_odds: NDArray) -> tuple[NDArray, NDArray]:
    """The gradient of the log likelihood, and the negative of its Hessian."""
    chances = expit(log_odds)
    misses, spreads = points.is_spike - chances, np.sqrt(chances * (1 - chances))
    slope, curvature = np.zeros(()), np.zeros(())
    for first in range(0, len(chances), _BLOCK):
        times = points.times[first : first + _BLOCK]
        block = features(np.pad(times, (0, _BLOCK - len(times)), "edge"))[: len(times)]
        slope = slope + misses[first : first + _BLOCK].astype(np.float32) @ block
        block *= spreads[first : first + _BLOCK, None].astype(np.float32)
        curvature = curvature + block.T @ block
    # The sums of float32 may leave it slightly indefinite.
    return slope, curvature + np.diag(1e-6 * curvature.diagonal())


def _log_posterior(points: Points, log_odds: NDArray, vector: NDArray, precision: NDArray) -> float:
    return _log_likelihood(points, log_odds) - vector @ precision @ vector / 2


def _log_likelihood(points: Points, log_odds: NDArray) -> float:
    return log_odds[points.is_spike].sum() - np.logaddexp(0, log_odds).sum()

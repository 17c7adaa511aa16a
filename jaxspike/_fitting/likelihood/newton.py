"""Newton's method on the log posterior, which is concave in a cell's parameters θ.

With the log odds z of `sample_times.py`, and the precision Λ of `prior.py`:

    log posterior(θ) = Σ_spikes z(t) − Σ_all times log(1 + exp z(t)) − ½ θᵀ Λ θ

Each step also improves the prior, and ends with a line search.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from ..types import AtTimes
from .cell import Cell, FeatureFunction, Parameters
from .cell_data import CellData
from .prior import Prior
from .sample_times import SampleTimes

_BLOCK = 4096  # sample times whose features are in memory at once
_MOST_STEPS = 20
_STEP_LENGTHS = np.append(0, 2.0 ** np.arange(-8, 1.6, 0.5))

_Matrix = Float[np.ndarray, "parameters parameters"]


class Posterior(NamedTuple):
    """The Laplace approximation: a Gaussian around the most probable cell."""

    cell: Cell
    covariance: _Matrix
    prior: Prior  # as it was learnt
    log_likelihood: float

    @property
    def kernel_covariances(self) -> Float[np.ndarray, "inputs taus taus"]:
        return _input_blocks(self.covariance, self.cell)

    @property
    def history_covariance(self) -> Float[np.ndarray, "history_taus history_taus"]:
        first = self.cell.weights.size
        return self.covariance[first:-1, first:-1]


def maximise(
    cell: Cell, prior: Prior, data: CellData, samples: SampleTimes, tolerance: float
) -> Posterior:
    """Climbs from `cell` and `prior`, until a step gains under `tolerance` nats a spike."""
    features = cell.features(data.inputs, data.spikes)
    log_odds = samples.log_odds(cell.log_rate(data.inputs, data.spikes))
    for _ in range(_MOST_STEPS):
        gradient, curvature = _derivatives(features, samples, log_odds)
        # Near `cell` the log likelihood is the parabola `linear_term · θ − ½ θᵀ curvature θ`, and
        # so the posterior is a Gaussian. That improves the prior, under which the step is taken.
        linear_term = gradient + curvature @ cell.parameters
        covariance = np.linalg.inv(curvature + prior.precision())
        mode = cell.with_parameters(covariance @ linear_term)
        prior = prior.improved(mode.weights, _input_blocks(covariance, cell))
        precision = prior.precision()
        step = np.linalg.solve(curvature + precision, linear_term) - cell.parameters

        # The log odds are linear in θ, so one pass over the times serves every length of step.
        change = cell.with_parameters(step).log_rate(data.inputs, data.spikes)(samples.times)
        log_posteriors = [
            _log_likelihood(samples, log_odds + length * change)
            + _log_prior(cell.parameters + length * step, precision)
            for length in _STEP_LENGTHS
        ]
        best_length = _STEP_LENGTHS[np.argmax(log_posteriors)]
        cell = cell.with_parameters(cell.parameters + best_length * step)
        log_odds = log_odds + best_length * change
        gain = max(log_posteriors) - log_posteriors[0]  # the first length is zero
        if gain < tolerance * samples.is_spike.sum():
            break
    return Posterior(cell, covariance, prior, _log_likelihood(samples, log_odds))


def _input_blocks(covariance: _Matrix, cell: Cell) -> Float[np.ndarray, "inputs taus taus"]:
    """The diagonal block that belongs to each input's weights."""
    indices = np.arange(cell.weights.size).reshape(cell.weights.shape)
    return covariance[indices[:, :, None], indices[:, None]]


def _derivatives(
    features: FeatureFunction, samples: SampleTimes, log_odds: AtTimes
) -> tuple[Parameters, _Matrix]:
    """The gradient of the log likelihood, and the negative of its Hessian.

    With the features x, and the probability p that a time is a spike:

        gradient = Σ (is_spike − p) x        curvature = Σ p (1 − p) x xᵀ
    """
    probabilities = expit(log_odds)
    residuals = samples.is_spike - probabilities
    stds = np.sqrt(probabilities * (1 - probabilities))
    gradient, curvature = np.zeros(()), np.zeros(())
    for first in range(0, len(probabilities), _BLOCK):
        block = slice(first, first + _BLOCK)
        times = samples.times[block]
        # The last block is padded, so that one compiled program serves all of them.
        design = features(np.pad(times, (0, _BLOCK - len(times)), "edge"))[: len(times)]
        gradient = gradient + residuals[block].astype(np.float32) @ design
        design *= stds[block, None].astype(np.float32)
        curvature = curvature + design.T @ design
    # The sums of float32 may leave the curvature slightly indefinite.
    return gradient, curvature + np.diag(1e-6 * curvature.diagonal())


def _log_likelihood(samples: SampleTimes, log_odds: AtTimes) -> float:
    return log_odds[samples.is_spike].sum() - np.logaddexp(0, log_odds).sum()


def _log_prior(parameters: Parameters, precision: _Matrix) -> float:
    return -float(parameters @ precision @ parameters) / 2

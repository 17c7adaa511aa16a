"""Poisson regressions of a correlogram on shapes, thousands of them at once.

The model for the count in each bin is

    counts ~ Poisson(expected · exp(Σ_j b_j · background_j + height · shape))

The *background* is a few shapes that are always in the regression. Each of many other shapes is
tried beside it, one at a time. To fit each exactly would be slow, so there are two short cuts:
`LogRatios` makes the regression linear, to estimate heights, and `deviances` is a score test.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from .correlogram import ByLag, Correlogram
from .shapes import Shapes

_RIDGE = 1 / 5.0**2  # a prior on each height, which only keeps empty bins from sending it off
_MOST_STEPS = 50
_EMPTY_BIN = 0.05  # spikes
_TINY = 1e-12

_ByShape = Float[np.ndarray, " shapes"]


class Heights(NamedTuple):
    """The best multiple of each shape, if it alone were added to the background."""

    values: _ByShape
    precisions: _ByShape  # their inverse variances, if the bins are independent

    @property
    def gains(self) -> _ByShape:
        """The deviance that each shape explains."""
        return self.values**2 * self.precisions


class LogRatios(NamedTuple):
    """The log of the counts over those expected, as data for weighted least squares.

    The log is linearised around the fitted mean μ, as in one step of iteratively reweighted least
    squares:

        value = log(μ / expected) + (count − μ) / μ,    with the precision μ
    """

    values: ByLag
    precisions: ByLag

    @classmethod
    def from_correlogram(cls, gram: Correlogram) -> "LogRatios":
        # Where the model has missed a peak, the counts are the better point to linearise around.
        is_missed = gram.counts > gram.fitted + 5 * np.sqrt(gram.fitted) + 5
        means = np.where(is_missed, gram.counts, gram.fitted) + _TINY
        # A bin that inhibition has emptied hides its depth, but still shows that it is there.
        precisions = np.maximum(means, np.minimum(gram.expected, _EMPTY_BIN))
        at_means = np.log(means / (gram.expected + _TINY))
        return cls(at_means + (gram.counts - means) / precisions, precisions)

    def heights(self, background: Shapes, shapes: Shapes) -> Heights:
        """Regresses on each shape together with the background, which is projected out once."""
        weighted = background * self.precisions
        overlaps = shapes @ weighted.T
        projections = overlaps @ np.linalg.inv(_information(self.precisions, background))
        precisions = shapes**2 @ self.precisions - np.vecdot(projections, overlaps) + _RIDGE
        scores = shapes @ (self.precisions * self.values) - projections @ (weighted @ self.values)
        return Heights(scores / precisions, precisions)

    def misfit(self, shapes: Shapes) -> float:
        """The mean χ² of a bin, after the best sum of these shapes. It is about 1 if they fit."""
        residuals = _project_out(self.precisions, shapes, self.values)
        return float(np.mean(self.precisions * residuals**2))

    def dispersion(self, gram: Correlogram, background: Shapes, shape: ByLag) -> float:
        """The variance of the height of `shape`, over what independent bins would give."""
        remainder = _project_out(self.precisions, background, shape)
        return float(_dispersions(gram, self.precisions, remainder))


def deviances(
    gram: Correlogram, background: Shapes, shapes: Float[np.ndarray, "psps latencies lags"]
) -> Float[np.ndarray, " candidates"]:
    """For each shape a statistic that is χ² with one degree of freedom, if the shape is absent.

    With the means μ of the background alone, and the part s of a shape that is not background:

        score = Σ s (count − μ)      variance = Σ s² μ      jump = Σ s³ μ / variance

    With few spikes the score is skewed. So it is read as `jump · (k − m)`, where k is one Poisson
    count with the mean `m = variance / jump²`, which has the same variance and skew. The statistic
    is that count's deviance `2 (k log(k / m) − (k − m))`, over the dispersion.
    """
    means = _poisson_regression(gram, background)
    shapes = _project_out(means, background, shapes)
    squares = shapes**2
    score, variance = shapes @ (gram.counts - means), squares @ means + _TINY
    jump = (squares * shapes) @ means / variance
    jump = np.copysign(np.maximum(np.abs(jump), 1e-4), jump)
    mean = variance / jump**2
    count = np.maximum(mean + score / jump, 0)
    deviance = 2 * (xlogy(count, count / mean) - (count - mean))
    # Bursts matter by a PSP's width, and hardly by its latency. So one latency stands for all.
    dispersions = _dispersions(gram, means, shapes[:, shapes.shape[1] // 3])
    return np.ravel(np.maximum(deviance, 0) / dispersions[:, None])


def _poisson_regression(gram: Correlogram, shapes: Shapes) -> ByLag:
    """The mean counts under the best sum of these shapes, found exactly by Newton's method."""

    def log_posterior(heights: _ByShape) -> float:
        effect = np.minimum(heights @ shapes, 100)
        log_likelihood = gram.counts @ effect - gram.expected @ np.exp(effect)
        return float(log_likelihood - _RIDGE * heights @ heights / 2)

    heights, means = np.zeros(len(shapes)), gram.expected
    for _ in range(_MOST_STEPS):
        gradient = shapes @ (gram.counts - means) - _RIDGE * heights
        step = np.linalg.solve(_information(means, shapes), gradient)
        if step @ gradient < 1e-4:
            break
        while log_posterior(heights + step) < log_posterior(heights):
            step /= 2
        heights += step
        means = gram.expected * np.exp(heights @ shapes)
    return means


def _information(
    means: ByLag, shapes: Float[np.ndarray, "shapes lags"]
) -> Float[np.ndarray, "shapes shapes"]:
    """The Fisher information about the heights of these shapes, with that of their prior."""
    return (shapes * means) @ shapes.T + _RIDGE * np.eye(len(shapes))


def _project_out(
    means: ByLag, background: Shapes, shapes: Float[np.ndarray, "*shapes lags"]
) -> Float[np.ndarray, "*shapes lags"]:
    """What is left of each shape after its regression on the background, weighted by `means`."""
    projection = np.linalg.solve(_information(means, background), background * means)
    return shapes - (shapes @ projection.T) @ background


def _dispersions(
    gram: Correlogram, means: ByLag, shapes: Float[np.ndarray, "*shapes lags"]
) -> Float[np.ndarray, "*shapes"]:
    """The variance of `shape · counts` for each shape, over what independent bins would give."""
    scaled = shapes * np.sqrt(means)
    variances = np.vecdot(scaled @ gram.correlation, scaled)
    return np.asarray((variances + _TINY) / (np.vecdot(scaled, scaled) + _TINY))

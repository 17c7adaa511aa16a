"""Regressions of a correlogram's log rate on shapes, many of them at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from .correlogram import Correlogram

_RIDGE = 1 / 5.0**2  # a prior on each height, which only keeps empty bins from sending it off
_MOST_STEPS = 50
_EMPTY = 0.05  # spikes
_TINY = 1e-12


class Heights(NamedTuple):
    """The best multiple of each shape, if it alone were added to the background."""

    values: NDArray
    precisions: NDArray

    @property
    def gains(self) -> NDArray:
        """In deviance."""
        return self.values**2 * self.precisions


class LogRatios(NamedTuple):
    """The log of the counts over those expected, linearised. `means` is also its precision."""

    values: NDArray
    means: NDArray

    @classmethod
    def of(cls, seen: Correlogram) -> "LogRatios":
        is_missed = seen.counts > seen.fitted + 5 * np.sqrt(seen.fitted) + 5
        means = np.where(is_missed, seen.counts, seen.fitted) + _TINY
        # A bin that inhibition has emptied hides its depth, but still shows that it is there.
        precisions = np.maximum(means, np.minimum(seen.expected, _EMPTY))
        ratios = np.log(means / (seen.expected + _TINY))
        return cls(ratios + (seen.counts - means) / precisions, precisions)

    def heights(self, background: NDArray, shapes: NDArray) -> Heights:
        weighted = background * self.means
        overlaps = shapes @ weighted.T
        taken = overlaps @ np.linalg.inv(_information(self.means, background))
        precisions = shapes**2 @ self.means - np.vecdot(taken, overlaps) + _RIDGE
        scores = shapes @ (self.means * self.values) - taken @ (weighted @ self.values)
        return Heights(scores / precisions, precisions)

    def misfit(self, shapes: NDArray) -> float:
        """χ² a bin, after the best sum of these shapes."""
        return float(np.mean(self.means * _beyond(self.means, shapes, self.values) ** 2))

    def dispersion(self, seen: Correlogram, background: NDArray, shape: NDArray) -> float:
        return float(_dispersions(seen, self.means, _beyond(self.means, background, shape)))


def deviances(seen: Correlogram, background: NDArray, shapes: NDArray) -> NDArray:
    """For each shape a statistic that is χ² with one degree of freedom, if the shape is absent.

    With few spikes the score is skewed. So it is read as the one Poisson count that has the same
    variance and skew, and that count's deviance is taken.

    `shapes` is `[PSPs, latencies, lags]`, and the result is flat.
    """
    means = _poisson_regression(seen, background)
    shapes = _beyond(means, background, shapes)
    squares = shapes**2
    score, variance = shapes @ (seen.counts - means), squares @ means + _TINY
    jump = (squares * shapes) @ means / variance
    jump = np.copysign(np.maximum(np.abs(jump), 1e-4), jump)
    mean = variance / jump**2
    count = np.maximum(mean + score / jump, 0)
    deviance = 2 * (xlogy(count, count / mean) - (count - mean))
    # Bursts matter by a PSP's width, and hardly by its latency.
    dispersions = _dispersions(seen, means, shapes[:, shapes.shape[1] // 3])
    return np.ravel(np.maximum(deviance, 0) / dispersions[:, None])


def _poisson_regression(seen: Correlogram, shapes: NDArray) -> NDArray:
    """The mean counts, with the best multiple of each shape added to the log rate."""

    def value(heights: NDArray) -> float:
        effect = np.minimum(heights @ shapes, 100)
        likelihood = seen.counts @ effect - seen.expected @ np.exp(effect)
        return likelihood - _RIDGE * heights @ heights / 2

    heights, means = np.zeros(len(shapes)), seen.expected
    for _ in range(_MOST_STEPS):
        slope = shapes @ (seen.counts - means) - _RIDGE * heights
        step = np.linalg.solve(_information(means, shapes), slope)
        if step @ slope < 1e-4:
            break
        while value(heights + step) < value(heights):
            step /= 2
        heights += step
        means = seen.expected * np.exp(heights @ shapes)
    return means


def _information(means: NDArray, shapes: NDArray) -> NDArray:
    return (shapes * means) @ shapes.T + _RIDGE * np.eye(len(shapes))


def _beyond(means: NDArray, background: NDArray, shapes: NDArray) -> NDArray:
    """What is left of each shape when the background has taken what it can."""
    projection = np.linalg.solve(_information(means, background), background * means)
    return shapes - (shapes @ projection.T) @ background


def _dispersions(seen: Correlogram, means: NDArray, shapes: NDArray) -> NDArray:
    """The variance of each shape's sum over the counts, over what independent bins would give."""
    scaled = shapes * np.sqrt(means)
    variances = np.vecdot(scaled @ seen.correlation, scaled)
    return (variances + _TINY) / (np.vecdot(scaled, scaled) + _TINY)

"""The coincidence factor Γ over the observed time, and the Γ that chance would give.

Γ already allows for chance at a constant rate. But a model that follows only the slow changes of
rate scores above zero too, so its spikes are also scored after a jitter that destroys their timing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.intervals import Intervals
from ..metrics import coincidence_factor
from .types import Train

_LEAST_JITTER = 25.0  # ms
_JITTER_IN_WINDOWS = 5
_DRAWS = 40


class JitteredGamma(NamedTuple):
    """Γ when each predicted spike is moved at random, which keeps only the slow changes of rate."""

    mean: float
    bound: float  # two standard deviations over the mean, which one draw in forty exceeds


def observed_gamma(predicted: Train, recorded: Train, observed: Intervals, window: float) -> float:
    """Γ with the unobserved time cut out. It is NaN if no time was observed."""
    if not observed.duration:
        return np.nan
    return coincidence_factor(
        observed.clock_of(predicted), observed.clock_of(recorded), observed.duration, window
    )


def jitter_for(window: float) -> float:
    """The most ms by which a spike is moved, to either side."""
    return max(_LEAST_JITTER, _JITTER_IN_WINDOWS * window)


def jittered_gamma(
    predicted: Train,
    recorded: Train,
    observed: Intervals,
    window: float,
    rng: np.random.Generator,
) -> JitteredGamma:
    """Scores many copies of `predicted`, each with its own uniform jitter."""
    spikes = observed.keep(predicted)
    jitters = jitter_for(window) * rng.uniform(-1, 1, (_DRAWS, len(spikes)))
    gammas = [observed_gamma(spikes + jitter, recorded, observed, window) for jitter in jitters]
    mean = np.mean(gammas)
    return JitteredGamma(float(mean), float(mean + 2 * np.std(gammas)))


def mean_of_defined(scores: Sequence[float]) -> float:
    """The mean of the scores that are not NaN. If there are none it is NaN, without a warning."""
    return float("nan") if np.isnan(scores).all() else float(np.nanmean(scores))

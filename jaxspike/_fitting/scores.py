"""Coincidence factors over the observed time, and what chance would give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.intervals import Intervals
from ..metrics import coincidence_factor

_JITTER, _JITTERED_WINDOWS = 25.0, 5  # ms; or this many windows, if that is more
_DRAWS = 40


class Jittered(NamedTuple):
    """Γ when each predicted spike is moved at random, which keeps only the slow changes of rate."""

    mean: float
    bound: float  # what one draw in forty exceeds


def gamma(predicted: NDArray, recorded: NDArray, observed: Intervals, window: float) -> float:
    if not observed.duration:
        return np.nan
    ours, theirs = observed.clock_of(predicted), observed.clock_of(recorded)
    return coincidence_factor(ours, theirs, observed.duration, window)


def jitter_for(window: float) -> float:
    return max(_JITTER, _JITTERED_WINDOWS * window)


def jittered(
    predicted: NDArray,
    recorded: NDArray,
    observed: Intervals,
    window: float,
    rng: np.random.Generator,
) -> Jittered:
    inside = observed.keep(predicted)
    moves = jitter_for(window) * rng.uniform(-1, 1, (_DRAWS, len(inside)))
    draws = [gamma(inside + x, recorded, observed, window) for x in moves]
    return Jittered(float(np.mean(draws)), float(np.mean(draws) + 2 * np.std(draws)))


def mean(scores: Sequence[float]) -> float:
    """Of those that are defined."""
    return float("nan") if np.isnan(scores).all() else float(np.nanmean(scores))

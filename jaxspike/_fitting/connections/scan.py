"""Sets every candidate PSP against one correlogram, beside whatever mimics show in it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc

from .artefacts import roughness, without_artefacts
from .correlogram import Correlogram
from .onset import abrupt_onset
from .regression import Heights, LogRatios, deviances
from .shapes import (
    BARS,
    CANDIDATE_LATENCIES,
    CANDIDATE_PRIOR,
    CANDIDATES,
    GRID,
    MIMICS,
    USUAL_LATENCY,
    tails,
)

_MOST_MIMICS = 4
_MISFIT = 0.05  # of a candidate's gain: this much may be left over because its shape is not exact
_DOUBT = 4.0  # deviance by which a candidate must beat a mimic, to be preferred
_NEAR = 0.05  # ms
_SMALLEST_P = 1e-300


class Scan(NamedTuple):
    """The arrays have one value a candidate."""

    p: float  # of "no candidate is there"
    abrupt_onset: float  # NaN, if there is none
    has_mimics: bool
    heights: NDArray
    variances: NDArray
    evidence: NDArray  # a logarithm, up to a constant


def scan(seen: Correlogram) -> Scan:
    seen = without_artefacts(seen).scattered(roughness(seen))
    ratios = LogRatios.of(seen)
    background, best = _background(ratios)
    has_mimics = len(background) > 1
    p = _combined(erfc(np.sqrt(deviances(seen, background, CANDIDATES.reshape(*GRID, -1)) / 2)))

    dispersion = ratios.dispersion(seen, background, CANDIDATES[best])
    onset = abrupt_onset(ratios, background, dispersion)
    background = np.vstack([background, tails(best)])
    heights = ratios.heights(background, CANDIDATES)
    evidence = (heights.gains / dispersion - np.log(heights.precisions)) / 2
    evidence[np.abs(CANDIDATE_LATENCIES - onset) > _NEAR] = -np.inf
    # Where no candidate has the right shape, its height is less certain than the counts suggest.
    misfit = ratios.misfit(np.vstack([background, CANDIDATES[evidence.argmax()]]))
    variances = dispersion * max(misfit, 1) / heights.precisions
    return Scan(p, onset, has_mimics, heights.values, variances, evidence)


def _background(ratios: LogRatios) -> tuple[NDArray, int]:
    """A constant and the mimics that show; and the likeliest candidate beside them.

    A connection is half of any bell. So a mimic must either explain what the best candidate leaves
    over, or explain the correlogram about as well by itself.
    """
    background = np.ones((1, len(ratios.values)))
    while True:
        heights = ratios.heights(background, CANDIDATES)
        best = _likeliest(heights)
        gain = heights.gains[best]
        beside = ratios.heights(np.vstack([background, CANDIDATES[best]]), MIMICS).gains
        alone = ratios.heights(background, MIMICS).gains
        lead = _DOUBT
        if len(background) > 1:  # mimics come together, and then a late PSP is the less likely
            lead += _MISFIT * gain + 2 * CANDIDATE_LATENCIES[best] / USUAL_LATENCY
        excess = np.maximum(beside - BARS - _MISFIT * gain, alone - np.maximum(BARS, gain - lead))
        if excess.max() < 0 or len(background) > _MOST_MIMICS:
            return background, best
        background = np.vstack([background, MIMICS[excess.argmax()]])


def _likeliest(heights: Heights) -> int:
    return int(np.argmax(heights.gains / 2 + np.log(CANDIDATE_PRIOR)))


def _combined(p: NDArray) -> float:
    """Cauchy's combination, which holds for tests that overlap (Liu and Xie 2020, JASA 115:393)."""
    total = CANDIDATE_PRIOR @ (1 / np.tan(np.pi * np.clip(p, _SMALLEST_P, 0.99)))
    return float(np.arctan2(1, total) / np.pi)

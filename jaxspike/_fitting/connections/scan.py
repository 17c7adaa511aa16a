"""Sets every candidate PSP against one correlogram, beside whatever mimics show in it.

That gives one p-value for "there is no connection". It also gives a height for each candidate, and
the evidence for it, which `effects.py` averages.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erfc

from .artefacts import excess_variance, without_sorting_artefacts
from .correlogram import Correlogram
from .onset import abrupt_onset
from .regression import Heights, LogRatios, deviances
from .shapes import (
    CANDIDATE_GRID,
    CANDIDATE_LATENCIES,
    CANDIDATE_PRIOR,
    CANDIDATES,
    MIMIC_THRESHOLDS,
    MIMICS,
    TYPICAL_LATENCY,
    Shapes,
    tails,
)

_MOST_MIMICS = 4
_MISFIT = 0.05  # of a candidate's gain: this much may be left over because its shape is not exact
_MARGIN = 4.0  # deviance by which a candidate must beat a mimic, to be preferred
_SAME_LATENCY = 0.05  # ms
_SMALLEST_P = 1e-300

_ByCandidate = Float[np.ndarray, " candidates"]


class Scan(NamedTuple):
    """What one correlogram says of a connection."""

    p: float  # of "no candidate is there"
    abrupt_onset: float  # in ms; NaN, if there is none
    has_mimics: bool
    heights: _ByCandidate  # of the peak, in log rate
    variances: _ByCandidate  # of those heights
    evidence: _ByCandidate  # the log of the marginal likelihood, up to a constant


def scan(gram: Correlogram) -> Scan:
    """Tests for a connection, and measures each candidate as if it were the true one."""
    gram = without_sorting_artefacts(gram).scale_variance(excess_variance(gram))
    ratios = LogRatios.from_correlogram(gram)
    background, best = _choose_background(ratios)
    has_mimics = len(background) > 1
    chi_squares = deviances(gram, background, CANDIDATES.reshape(*CANDIDATE_GRID, -1))
    p = _combine_p_values(erfc(np.sqrt(chi_squares / 2)))

    dispersion = ratios.dispersion(gram, background, CANDIDATES[best])
    onset = abrupt_onset(ratios, background, dispersion)
    background = np.vstack([background, tails(best)])
    heights = ratios.heights(background, CANDIDATES)
    evidence = (heights.gains / dispersion - np.log(heights.precisions)) / 2
    # An abrupt onset rules out every other latency. NaN rules out none.
    evidence[np.abs(CANDIDATE_LATENCIES - onset) > _SAME_LATENCY] = -np.inf
    # Where no candidate has the right shape, its height is less certain than the counts suggest.
    misfit = ratios.misfit(np.vstack([background, CANDIDATES[evidence.argmax()]]))
    variances = dispersion * max(misfit, 1) / heights.precisions
    return Scan(p, onset, has_mimics, heights.values, variances, evidence)


def _choose_background(ratios: LogRatios) -> tuple[Shapes, int]:
    """A constant and the mimics that show, and the index of the likeliest candidate beside them.

    Mimics are added one at a time. But a connection looks like half of a bell, and must not be
    explained away by one. So a mimic must either explain what the best candidate leaves over, or
    explain the correlogram about as well by itself.
    """
    background = np.ones((1, len(ratios.values)))
    while True:
        heights = ratios.heights(background, CANDIDATES)
        best = _likeliest_candidate(heights)
        candidate_gain = heights.gains[best]
        gains_beside = ratios.heights(np.vstack([background, CANDIDATES[best]]), MIMICS).gains
        gains_alone = ratios.heights(background, MIMICS).gains
        margin = _MARGIN
        if len(background) > 1:  # mimics come together, and then a late PSP is the less likely
            margin += _MISFIT * candidate_gain + 2 * CANDIDATE_LATENCIES[best] / TYPICAL_LATENCY
        excess = np.maximum(
            gains_beside - MIMIC_THRESHOLDS - _MISFIT * candidate_gain,
            gains_alone - np.maximum(MIMIC_THRESHOLDS, candidate_gain - margin),
        )
        if excess.max() < 0 or len(background) > _MOST_MIMICS:
            return background, best
        background = np.vstack([background, MIMICS[excess.argmax()]])


def _likeliest_candidate(heights: Heights) -> int:
    return int(np.argmax(heights.gains / 2 + np.log(CANDIDATE_PRIOR)))


def _combine_p_values(p: _ByCandidate) -> float:
    """One p-value from those of all candidates.

    It is Cauchy's combination, which holds for tests that overlap (Liu and Xie 2020, JASA 115:393):

        cot(π · combined) = Σ prior · cot(π · p)
    """
    total = CANDIDATE_PRIOR @ (1 / np.tan(np.pi * np.clip(p, _SMALLEST_P, 0.99)))
    return float(np.arctan2(1, total) / np.pi)

"""Faults of a recording that show in a correlogram."""

import numpy as np
from scipy.special import xlogy

from .correlogram import LAGS, Correlogram

_SPOILT = np.abs(LAGS) < 1.0  # ms
_EVIDENT = 9.0  # a deviance, with two degrees of freedom
_FULL, _FEWEST_BINS, _ROUGH = 3.0, 40, 3.0  # spikes in a bin; such bins; a factor of variance
_MEDIAN_OF_CHI_SQUARE = 0.455

# Just before an input spike, no connection from that input can be the cause.
_JUST_BEFORE = np.array([(LAGS > -0.6) & (LAGS < -0.15), (LAGS > -0.15) & (LAGS < 0)])
_EARLIER = (LAGS > -6.0) & (LAGS < -1.0)


def without_artefacts(seen: Correlogram) -> Correlogram:
    """Leaves out the lags around zero, if they are spoilt.

    Spike sorting loses spikes that overlap, and counts some twice.
    """
    usual = (seen.counts @ _EARLIER + 1) / (seen.expected @ _EARLIER + 1)
    counts, means = _JUST_BEFORE @ seen.counts, usual * _JUST_BEFORE @ seen.expected + 1e-12
    if 2 * np.sum(xlogy(counts, counts / means) - counts + means) < _EVIDENT:
        return seen
    counts, fitted, expected = (x * ~_SPOILT for x in (seen.counts, seen.fitted, seen.expected))
    return Correlogram(counts, fitted, expected, seen.correlation)


def roughness(seen: Correlogram) -> float:
    """How much more than Poisson counts the bins scatter, if that is clearly more.

    Spikes or stretches that a file holds several times do that. It is measured between neighbouring
    bins before the input spike, which no smooth effect disturbs.
    """
    counts, means = seen.counts[LAGS < -1], seen.fitted[LAGS < -1]
    pairs = counts[1:] + counts[:-1]
    share = (means[1:] + 1e-12) / (means[1:] + means[:-1] + 2e-12)
    is_full = (means[1:] > _FULL) & (means[:-1] > _FULL) & (pairs > 0)
    if is_full.sum() < _FEWEST_BINS:
        return 1.0
    squares = (counts[1:] - share * pairs)[is_full] ** 2 / (share * (1 - share) * pairs)[is_full]
    factor = float(np.median(squares)) / _MEDIAN_OF_CHI_SQUARE
    return factor if factor > _ROUGH else 1.0

"""Spike sorting loses spikes that overlap, and counts some twice. That shows around zero lag."""

import numpy as np
from scipy.special import xlogy

from .correlogram import LAGS, Correlogram

_SPOILT = np.abs(LAGS) < 1.0  # ms
_EVIDENT = 9.0  # a deviance, with two degrees of freedom

# Just before an input spike, no connection from that input can be the cause.
_JUST_BEFORE = np.array([(LAGS > -0.6) & (LAGS < -0.15), (LAGS > -0.15) & (LAGS < 0)])
_EARLIER = (LAGS > -6.0) & (LAGS < -1.0)


def without_artefacts(seen: Correlogram) -> Correlogram:
    """Leaves out the lags around zero, if they are spoilt."""
    usual = (seen.counts @ _EARLIER + 1) / (seen.expected @ _EARLIER + 1)
    counts, means = _JUST_BEFORE @ seen.counts, usual * _JUST_BEFORE @ seen.expected + 1e-12
    if 2 * np.sum(xlogy(counts, counts / means) - counts + means) < _EVIDENT:
        return seen
    counts, fitted, expected = (x * ~_SPOILT for x in (seen.counts, seen.fitted, seen.expected))
    return Correlogram(counts, fitted, expected, seen.correlation)

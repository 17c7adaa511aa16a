"""Finds faults of a recording that show in a correlogram, before they are taken for connections.

Both tests look only at negative lags, where no connection from the input can be the cause.
"""

import numpy as np
from scipy.special import xlogy

from .correlogram import LAGS, Correlogram

_IS_NEAR_ZERO = np.abs(LAGS) < 1.0  # ms
_JUST_BEFORE = np.array([(LAGS > -0.6) & (LAGS < -0.15), (LAGS > -0.15) & (LAGS < 0)])
_EARLIER = (LAGS > -6.0) & (LAGS < -1.0)
_EVIDENT_DEVIANCE = 9.0  # with two degrees of freedom

_FULL_BIN = 3.0  # spikes
_FEWEST_FULL_BINS = 40
_EVIDENT_FACTOR = 3.0  # of variance
_MEDIAN_OF_CHI_SQUARE = 0.455  # with one degree of freedom


def without_sorting_artefacts(gram: Correlogram) -> Correlogram:
    """Empties the bins within 1 ms of zero lag, if spike sorting has spoilt them.

    Sorting loses spikes that overlap, and counts some twice. That shows in two ranges of lag just
    before the input spike. Their counts n are set against the means μ that earlier lags suggest:

        deviance = 2 Σ (n log(n / μ) − n + μ)
    """
    earlier_ratio = (gram.counts @ _EARLIER + 1) / (gram.expected @ _EARLIER + 1)
    counts = _JUST_BEFORE @ gram.counts
    means = earlier_ratio * _JUST_BEFORE @ gram.expected + 1e-12
    deviance = 2 * np.sum(xlogy(counts, counts / means) - counts + means)
    if deviance < _EVIDENT_DEVIANCE:
        return gram
    is_kept = ~_IS_NEAR_ZERO
    return gram._replace(
        counts=gram.counts * is_kept, fitted=gram.fitted * is_kept, expected=gram.expected * is_kept
    )


def excess_variance(gram: Correlogram) -> float:
    """The variance of the bins over that of Poisson counts, if it is clearly more. Otherwise 1.

    Spikes or intervals that a file holds several times cause this. It is measured between
    neighbouring bins, which no smooth effect disturbs. Of the N spikes in two such bins, the later
    one should hold a binomial number n, with the share q that the model gives it. So

        χ² = (n − q N)² / (q (1 − q) N)

    and the factor is the median of these, over the median of the χ² distribution.
    """
    counts, means = gram.counts[LAGS < -1], gram.fitted[LAGS < -1]
    totals = counts[1:] + counts[:-1]
    shares = (means[1:] + 1e-12) / (means[1:] + means[:-1] + 2e-12)
    is_full = (means[1:] > _FULL_BIN) & (means[:-1] > _FULL_BIN) & (totals > 0)
    if is_full.sum() < _FEWEST_FULL_BINS:
        return 1.0
    errors, variances = counts[1:] - shares * totals, shares * (1 - shares) * totals
    factor = float(np.median(errors[is_full] ** 2 / variances[is_full])) / _MEDIAN_OF_CHI_SQUARE
    return factor if factor > _EVIDENT_FACTOR else 1.0

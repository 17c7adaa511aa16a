"""The cross-correlogram: a target's spikes at each lag from those of one input.

Beside the counts, it holds how many spikes a model expects in each bin, with and without the
input's effect. The bins are about 0.1 ms wide near zero lag, and grow wider with the lag.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from ..types import AtTimes, Train

LONGEST_LAG = 50.0  # ms, to either side
_BINS = 112  # to either side
_KNEE = 3.0  # ms; the width of a bin is in proportion to its lag plus this
_POSITIVE_EDGES = np.geomspace(_KNEE, _KNEE + LONGEST_LAG, _BINS + 1) - _KNEE
EDGES = np.append(-_POSITIVE_EDGES[:0:-1], _POSITIVE_EDGES)
LAGS = (EDGES[1:] + EDGES[:-1]) / 2  # the centres of the bins

_ERROR_BIN = 10.0  # ms, about as long as a PSP
_SMOOTHING = 4.0  # bins
_PSEUDO_COUNT = 0.1  # spikes, which keep empty bins from a rate of zero

ByLag = Float[np.ndarray, " lags"]


class Correlogram(NamedTuple):
    """Spikes of the target in each bin of lag, summed over the spikes of one input.

    Attributes:
        counts: How many were recorded.
        fitted: How many the model expects.
        expected: How many it would expect if the input spike at zero lag had no effect.
        correlation: The covariance of the counts, over the root of `fitted` on either side. For
            independent Poisson counts that is the identity. But if the input bursts, one spike of
            the target counts at several lags.
    """

    counts: ByLag
    fitted: ByLag
    expected: ByLag
    correlation: Float[np.ndarray, "lags lags"]

    def scale_variance(self, factor: float) -> "Correlogram":
        """With counts that vary `factor` times as much."""
        return self._replace(correlation=factor * self.correlation)

    def fitted_by_smoothing(self) -> "Correlogram":
        """Takes the smoothed counts as `fitted`, for use before there is a model.

        Against a constant rate, the noise on a broad hump would look like sharp peaks.
        """
        smoothed = gaussian_filter1d([self.counts, self.expected], _SMOOTHING)
        counts, expected = smoothed + _PSEUDO_COUNT
        return self._replace(fitted=self.expected * counts / expected)


def overdispersion(
    times: AtTimes, is_spike: Bool[np.ndarray, " times"], probabilities: AtTimes
) -> float:
    """The variance of the model's errors, over what it would be if the model were right.

    With the probability p that each sample time is a spike, and bins of 10 ms, it is

        max(1, Σ_bins (Σ_times in the bin (is_spike − p))² / Σ_times p (1 − p))
    """
    _, bins = np.unique(times // _ERROR_BIN, return_inverse=True)
    errors = np.bincount(bins, is_spike - probabilities)
    return max(float(errors @ errors / (probabilities @ (1 - probabilities))), 1.0)


def correlogram(
    train: Train,
    times: AtTimes,
    is_spike: Bool[np.ndarray, " times"],
    probabilities: AtTimes,
    kernel: ByLag,
) -> Correlogram:
    """The correlogram of one input with the target.

    Args:
        train: The input's spikes.
        times: The target's spikes and the dummy times, in order; see `likelihood/sample_times.py`.
        is_spike: Which of `times` are spikes.
        probabilities: The model's probability that each of `times` is a spike.
        kernel: What the model lets one spike of `train` add to the log rate, at `LAGS`.
    """
    # List every pair of an input spike and a time within the longest lag of it.
    firsts, ends = times.searchsorted(train - LONGEST_LAG), times.searchsorted(train + LONGEST_LAG)
    pair_counts = ends - firsts
    indices = np.arange(pair_counts.sum()) + np.repeat(ends - np.cumsum(pair_counts), pair_counts)
    bins = _bin_indices(times[indices] - np.repeat(train, pair_counts))

    # Without any pair, `bincount` gives integers.
    counts = np.bincount(bins, is_spike[indices], len(LAGS)).astype(float)
    fitted = np.bincount(bins, probabilities[indices], len(LAGS)).astype(float)

    # Each time is a Bernoulli draw, which adds its variance to every two bins that it falls in.
    stds = np.sqrt(probabilities[indices] * (1 - probabilities[indices]))
    std_by_bin = sparse.csr_array((stds, (indices, bins)), (len(times), len(LAGS)))
    scale = 1 / np.sqrt(fitted + 1e-12)
    correlation = scale[:, None] * (std_by_bin.T @ std_by_bin).toarray() * scale
    return Correlogram(counts, fitted, fitted * np.exp(-kernel), correlation)


def _bin_indices(lags: Float[np.ndarray, " pairs"]) -> Int[np.ndarray, " pairs"]:
    """The bin of each lag. It inverts the formula of `EDGES`, which is quicker than a search."""
    from_centre = np.log1p(np.abs(lags) / _KNEE) * (_BINS / np.log1p(LONGEST_LAG / _KNEE))
    return np.clip(_BINS + np.copysign(from_centre, lags), 0, 2 * _BINS - 1).astype(int)

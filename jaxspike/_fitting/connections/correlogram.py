"""A cell's spikes at each lag from those of one input, beside how many it should have."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

LONGEST = 50.0  # ms, to either side
_BINS, _KNEE = 112, 3.0  # to either side; up to this many ms they are about 0.1 ms wide
_AFTER = np.geomspace(_KNEE, _KNEE + LONGEST, _BINS + 1) - _KNEE
EDGES = np.append(-_AFTER[:0:-1], _AFTER)
LAGS = (EDGES[1:] + EDGES[:-1]) / 2
_WINDOW = 10.0  # ms, about as long as a PSP
_BLUR, _FEW = 4.0, 0.1  # bins; spikes that keep an empty stretch from a rate of zero


class Correlogram(NamedTuple):
    counts: NDArray
    fitted: NDArray
    expected: NDArray  # if the input spike had no effect
    correlation: NDArray  # [lags, lags]: in a burst, one spike of the cell counts at several lags

    def scattered(self, factor: float) -> "Correlogram":
        """With this much more variance."""
        return self._replace(correlation=factor * self.correlation)

    def fitted_by_smoothing(self) -> "Correlogram":
        """For want of a model. Against a constant rate, the noise on a hump looks like peaks."""
        counts, expected = gaussian_filter1d([self.counts, self.expected], _BLUR) + _FEW
        return self._replace(fitted=self.expected * counts / expected)


def overdispersion(times: NDArray, is_spike: NDArray, chances: NDArray) -> float:
    """The variance of the model's errors, over what it would be if the model were right."""
    windows = np.unique(times // _WINDOW, return_inverse=True)[1]
    errors = np.bincount(windows, is_spike - chances)
    return max(errors @ errors / (chances @ (1 - chances)), 1.0)


def correlogram(
    train: NDArray, times: NDArray, is_spike: NDArray, chances: NDArray, kernel: NDArray
) -> Correlogram:
    """`times` are spikes and blanks, each with the chance to be a spike under a fitted model.

    `kernel` is what that model lets a spike of `train` add to the log rate, at `LAGS`.
    """
    firsts, ends = times.searchsorted(train - LONGEST), times.searchsorted(train + LONGEST)
    sizes = ends - firsts
    rows = np.arange(sizes.sum()) + np.repeat(ends - np.cumsum(sizes), sizes)
    bins = _bins_of(times[rows] - np.repeat(train, sizes))

    spreads = np.sqrt(chances[rows] * (1 - chances[rows]))
    weighted = sparse.csr_array((spreads, (rows, bins)), (len(times), len(LAGS)))
    counts, fitted = (np.bincount(bins, x[rows], len(LAGS)) for x in (is_spike, chances))
    scale = 1 / np.sqrt(fitted + 1e-12)
    correlation = scale[:, None] * (weighted.T @ weighted).toarray() * scale
    return Correlogram(counts, fitted, fitted * np.exp(-kernel), correlation)


def _bins_of(lags: NDArray) -> NDArray:
    places = np.log1p(np.abs(lags) / _KNEE) * (_BINS / np.log1p(LONGEST / _KNEE))
    return np.clip(_BINS + np.copysign(places, lags), 0, 2 * _BINS - 1).astype(int)

"""A cell's spikes at each lag from those of one input, beside how many it should have."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

LONGEST = 50.0  # ms, to either side
_AFTER = np.geomspace(3.0, 3.0 + LONGEST, 113) - 3.0  # bins of 0.08 ms at first, and wider later
EDGES = np.append(-_AFTER[:0:-1], _AFTER)
LAGS = (EDGES[1:] + EDGES[:-1]) / 2
_WINDOW = 10.0  # ms, about as long as a PSP


class Correlogram(NamedTuple):
    counts: NDArray
    fitted: NDArray
    expected: NDArray  # if the input spike had no effect
    correlation: NDArray  # [lags, lags]: in a burst, one spike of the cell counts at several lags

    def scattered(self, factor: float) -> "Correlogram":
        """With this much more variance."""
        return self._replace(correlation=factor * self.correlation)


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
    firsts, ends = train.searchsorted(times - LONGEST), train.searchsorted(times + LONGEST)
    rows = np.repeat(np.arange(len(times)), ends - firsts)
    starts = np.append(0, np.cumsum(ends - firsts))
    lags = times[rows] - train[np.arange(len(rows)) + (firsts - starts[:-1])[rows]]
    bins = EDGES[1:-1].searchsorted(lags)

    spreads = np.sqrt(chances * (1 - chances))[rows]
    weighted = sparse.csr_array((spreads, bins, starts), (len(times), len(LAGS)))
    counts, fitted = (np.bincount(bins, x[rows], len(LAGS)) for x in (is_spike, chances))
    scale = 1 / np.sqrt(fitted + 1e-12)
    correlation = scale[:, None] * (weighted.T @ weighted).toarray() * scale
    return Correlogram(counts, fitted, fitted * np.exp(-kernel), correlation)

"""Even steps over the observed time, on which one function of time is held at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.intervals import Intervals
from .cell import Cell, OfTimes

_STEPS = (1.0, 0.5, 0.25, 0.1)  # ms
_LARGEST_CHANGE = 2.0  # of the log rate
_MOST_STEPS = 2**25
_BLOCK = 2**20


class Grid(NamedTuple):
    observed: Intervals
    size: int

    @classmethod
    def resolving(cls, cell: Cell, observed: Intervals, longest: float = 1.0) -> "Grid":
        """With the longest step in which no kernel of the cell changes much."""
        lags = np.arange(0, cell.delays.max() + 5, _STEPS[-1])
        kernels = cell.kernels(lags)
        for step in _STEPS:
            change = np.abs(cell.kernels(lags + step) - kernels).max()
            if step <= longest and change < _LARGEST_CHANGE:
                break
        return cls(observed, min(int(np.ceil(observed.duration / step)), _MOST_STEPS))

    @property
    def step(self) -> float:
        return self.observed.duration / self.size

    def times(self, places: NDArray) -> NDArray:
        """Places count steps, and need not be whole."""
        return self.observed.time_at(places * self.step)

    def places(self, train: NDArray) -> NDArray:
        """Of the spikes that were observed."""
        return np.minimum(self.observed.clock_of(train) / self.step, np.nextafter(self.size, 0))

    def sample(self, function: OfTimes, rng: np.random.Generator | None = None) -> NDArray:
        """At the start of each step, or with `rng` anywhere in it."""
        values = np.empty(self.size, np.float32)
        for first in range(0, self.size, _BLOCK):
            places = np.arange(first, min(first + _BLOCK, self.size), dtype=float)
            places += 0 if rng is None else rng.random(len(places))
            values[first : first + _BLOCK] = function(self.times(places))
        return values

"""A grid of even steps over the observed time, which skips the gaps.

The fit needs the rate at all times only to integrate it, to draw from it and to run the cell free.
Each of those holds one number a step. A *position* counts steps from the start, and need not be
whole.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._common.intervals import Intervals
from ..types import AtTimes, TimeFunction, Train
from .cell import Cell

_STEPS = (1.0, 0.5, 0.25, 0.1)  # ms
_LARGEST_CHANGE = 2.0  # of a kernel within one step, in log rate
_MOST_STEPS = 2**25
_BLOCK = 2**20  # steps that are evaluated at once

OnGrid = Float[np.ndarray, " steps"]


class Grid(NamedTuple):
    observed: Intervals
    size: int  # the number of steps

    @classmethod
    def resolving(cls, cell: Cell, observed: Intervals, longest_step: float = 1.0) -> "Grid":
        """The grid with the longest step in which no kernel of `cell` changes much."""
        lags = np.arange(0, cell.delays.max() + 5, _STEPS[-1])
        kernels = cell.kernels(lags)
        for step in _STEPS:
            change = np.abs(cell.kernels(lags + step) - kernels).max()
            if step <= longest_step and change < _LARGEST_CHANGE:
                break
        return cls(observed, min(int(np.ceil(observed.duration / step)), _MOST_STEPS))

    @property
    def step(self) -> float:
        """The length of a step, in ms."""
        return self.observed.duration / self.size

    def times_at(self, positions: Float[np.ndarray, " times"]) -> AtTimes:
        return self.observed.time_at(positions * self.step)

    def positions_of(self, train: Train) -> Float[np.ndarray, " observed_spikes"]:
        """The position of each spike that was observed. It is always under `size`."""
        return np.minimum(self.observed.clock_of(train) / self.step, np.nextafter(self.size, 0))

    def evaluate(self, function: TimeFunction, rng: np.random.Generator | None = None) -> OnGrid:
        """The function in float32, at the start of each step, or with `rng` anywhere in it."""
        values = np.empty(self.size, np.float32)
        for first in range(0, self.size, _BLOCK):
            positions = np.arange(first, min(first + _BLOCK, self.size), dtype=float)
            if rng is not None:
                positions += rng.random(len(positions))
            values[first : first + _BLOCK] = function(self.times_at(positions))
        return values

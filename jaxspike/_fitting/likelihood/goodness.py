"""How well a fitted cell's rate accounts for spikes, given the recorded spikes before them.

There are two measures. The first is the log likelihood `Σ log rate(spike) − ∫ rate dt`, less that
of a constant rate. The second is time rescaling: if the model is right, then

    1 − exp(−∫ rate dt), from one spike to the next,

is uniform between 0 and 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..types import AtTimes
from .cell import Cell
from .cell_data import CellData
from .grid import Grid

_LONGEST_STEP = 0.25  # ms
_HIGHEST_LOG_RATE = 30.0  # so that its exponential is finite


class Goodness(NamedTuple):
    bits_per_spike: float  # the gain in log likelihood over a constant rate
    rescaled_intervals: Float[np.ndarray, " intervals"]  # sorted

    @property
    def rescaling_distance(self) -> float:
        """The Kolmogorov-Smirnov distance of the rescaled intervals from a uniform distribution."""
        count = len(self.rescaled_intervals)
        if not count:
            return np.nan
        uniform = (np.arange(count) + 0.5) / count
        return np.abs(self.rescaled_intervals - uniform).max() + 0.5 / count


def goodness_of_fit(
    cell: Cell, data: CellData, constant_rate: float, rng: np.random.Generator
) -> Goodness:
    """Scores `cell` on the observed time of `data`, whose trains may begin before that.

    It is compared with a cell that fires at `constant_rate` per ms.
    """
    data = data.dithered(rng)
    spikes = data.observed.keep(data.spikes)
    if not (len(spikes) and constant_rate):
        return Goodness(np.nan, np.empty(0))
    log_rate = cell.log_rate(data.inputs, data.spikes)
    grid = Grid.resolving(cell, data.observed, _LONGEST_STEP)

    def rate(times: AtTimes) -> AtTimes:
        return np.exp(np.minimum(log_rate(times), _HIGHEST_LOG_RATE))

    # The rate jumps at a spike, so a step that holds one is integrated in two parts.
    rates, positions = grid.evaluate(rate, rng), grid.positions_of(spikes)
    steps, fractions = positions.astype(int), positions % 1
    before_spike = fractions * rate(grid.times_at(steps + fractions / 2))
    after_spike = (1 - fractions) * rate(grid.times_at(positions + (1 - fractions) / 2))
    rates[steps] = before_spike + after_spike
    integral = grid.step * np.cumsum(rates, dtype=float)

    log_likelihood = log_rate(spikes).sum(dtype=float) - integral[-1]
    baseline = len(spikes) * np.log(constant_rate) - constant_rate * data.observed.duration
    between_spikes = np.maximum(np.diff(integral[steps] - grid.step * after_spike), 0)
    return Goodness(
        bits_per_spike=(log_likelihood - baseline) / len(spikes) / np.log(2),
        rescaled_intervals=np.sort(-np.expm1(-between_spikes)),
    )

"""How well a fitted cell's rate accounts for spikes, given the spikes before them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cell import Cell
from .grid import Grid
from .task import Task

_LONGEST_STEP = 0.25  # ms
_HIGHEST = 30.0  # of a log rate, so that its exponential is finite


class Goodness(NamedTuple):
    bits: float  # a spike, over a constant rate
    rescaled: NDArray  # the intervals as sorted quantiles, which are even if the model is right

    @property
    def distance(self) -> float:
        """Kolmogorov and Smirnov's, of those from an even spread."""
        ranks = (np.arange(count := len(self.rescaled)) + 0.5) / max(count, 1)
        return np.abs(self.rescaled - ranks).max() + 0.5 / count if count else np.nan


def goodness(cell: Cell, task: Task, usual_rate: float, rng: np.random.Generator) -> Goodness:
    """On the observed time of `task`. Its trains may begin before that."""
    task = task.off_the_ticks(rng)
    spikes = task.observed.keep(task.spikes)
    if not (len(spikes) and usual_rate):
        return Goodness(np.nan, np.empty(0))
    log_rate = cell.log_rate(task.inputs, task.spikes)
    grid = Grid.resolving(cell, task.observed, _LONGEST_STEP)

    def rate(times: NDArray) -> NDArray:
        return np.exp(np.minimum(log_rate(times), _HIGHEST))

    # The rate jumps at a spike, so a step that holds one is taken in two parts.
    rates, places = grid.sample(rate, rng), grid.places(spikes)
    steps, shares = places.astype(int), places % 1
    before = shares * rate(grid.times(steps + shares / 2))
    after = (1 - shares) * rate(grid.times(places + (1 - shares) / 2))
    rates[steps] = before + after
    integral = grid.step * np.cumsum(rates, dtype=float)

    ours = log_rate(spikes).sum(dtype=float) - integral[-1]
    constant = len(spikes) * np.log(usual_rate) - usual_rate * task.observed.duration
    # Time rescaling: the rate's integral from one spike to the next is exponential, with mean 1.
    between = np.maximum(np.diff(integral[steps] - grid.step * after), 0)
    return Goodness((ours - constant) / len(spikes) / np.log(2), np.sort(-np.expm1(-between)))

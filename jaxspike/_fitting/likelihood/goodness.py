"""How well a fitted cell's rate accounts for spikes, given the spikes before them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cell import Cell
from .grid import Grid
from .task import Task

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
    grid, log_rate = (
        Grid.resolving(cell, task.observed, 0.25),
        cell.log_rate(task.inputs, task.spikes),
    )
    rates = grid.sample(lambda times: np.exp(np.minimum(log_rate(times), _HIGHEST)), rng)
    integral = grid.step * np.cumsum(rates, dtype=float)

    ours = log_rate(spikes).sum(dtype=float) - integral[-1]
    constant = len(spikes) * np.log(usual_rate) - usual_rate * task.observed.duration
    # Time rescaling: the rate's integral from one spike to the next is exponential, with mean 1.
    between = np.diff(integral[grid.places(spikes).astype(int)])
    return Goodness((ours - constant) / len(spikes) / np.log(2), np.sort(-np.expm1(-between)))

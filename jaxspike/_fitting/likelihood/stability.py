"""Keeps a fitted cell from running away when it is fed its own spikes.

A history filter that is fitted to bursts excites. On recorded spikes that does no harm, since real
bursts end. But a model that runs free would fire ever faster (Gerhard et al. 2017, PLoS Comput
Biol 13:e1005390). So the exciting part is scaled down until steady firing cannot sustain itself.
"""

import numpy as np
from numpy.typing import NDArray

from .cell import HISTORY_TAUS, MEMORY, Cell, exponentials
from .grid import Grid
from .task import Task

_HARMLESS = 0.5  # what slow, steady firing may add to the log rate
_FAST = 50.0  # ms between spikes
_MARGIN = 1.5  # by which the log rate must stay under that of the steady firing
_BURSTY = 1.2  # what one spike adds to the log rate of a cell that counts as bursting
_DAMPER = 3  # the part of the history with 8 ms
_AGES = np.geomspace(0.5, MEMORY, 200)


def is_bursty(cell: Cell) -> bool:
    return bool((exponentials(_AGES[_AGES > 1]) @ cell.history).max() > _BURSTY)


def damped(cell: Cell, depth: float) -> Cell:
    """With this much more of an AHP."""
    return cell._replace(history=cell.history - depth * (HISTORY_TAUS[_DAMPER] == HISTORY_TAUS))


def tamed(cell: Cell, refractory: float, usual_rate: float | None = None) -> Cell:
    """For a cell without noise; or, given its `usual_rate`, for one with."""
    periods = np.geomspace(refractory, MEMORY, 100)
    if usual_rate is None:  # at a threshold, any gain would keep fast firing going
        limits = np.where(periods < _FAST, 0, _HARMLESS)
    else:  # it may excite itself as far as it stays under the rate that causes this
        limits = np.maximum(np.log(1 / periods / usual_rate) - _MARGIN, _HARMLESS)
    steady: NDArray = 1 / np.expm1(periods[:, None] / HISTORY_TAUS)  # summed over earlier spikes
    parts = exponentials(_AGES)
    exciting = np.linalg.lstsq(parts, np.maximum(parts @ cell.history, 0))[0]
    for share in np.linspace(0, 1, 21):
        if (steady @ (history := cell.history - share * exciting) <= limits).all():
            break
    # A sum of exponentials cannot be cut off at zero exactly. The slowest part takes up the rest.
    history[-1] -= max(((steady @ history - limits) / steady[:, -1]).max(), 0)
    return cell._replace(history=history)


def safe_to_sample(cell: Cell, task: Task, refractory: float) -> Cell:
    """Tamed, and with the bias that makes up for the spikes which that costs."""
    if not len(task.spikes):
        return cell
    calm = tamed(cell, refractory, len(task.spikes) / task.observed.duration)
    if (calm.history == cell.history).all():
        return cell
    grid = Grid.resolving(calm, task.observed)
    rates = np.exp(grid.sample(calm.log_rate(task.inputs, task.spikes)), dtype=float)
    return calm._replace(bias=calm.bias + np.log(len(task.spikes) / (grid.step * rates.sum())))

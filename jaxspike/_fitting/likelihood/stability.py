"""Keeps a fitted cell from running away when it is fed its own spikes.

A history filter that is fitted to bursts excites. On recorded spikes that does no harm, since real
bursts end. But a model that runs free would fire ever faster (Gerhard et al. 2017, PLoS Comput
Biol 13:e1005390). So the exciting part is scaled down until steady firing cannot sustain itself.

If the cell has long fired once every T ms, its earlier spikes add this to its log rate:

    Σ_n history(n T) = Σ_k history[k] / (exp(T / τ_k) − 1)
"""

import numpy as np

from .cell import HISTORY_TAUS, MEMORY, Cell, history_basis
from .cell_data import CellData
from .grid import Grid

_HARMLESS = 0.5  # what slow, steady firing may add to the log rate
_FAST_PERIOD = 50.0  # ms between spikes, under which firing counts as fast
_MARGIN = 1.5  # by which the log rate must stay under that of the steady firing
_BURSTY = 1.2  # what one spike adds to the log rate of a cell that counts as bursting
_AHP_INDEX = 3  # of the exponential with 8 ms, in `HISTORY_TAUS`
_AGES = np.geomspace(0.5, MEMORY, 200)  # ms


def is_bursty(cell: Cell) -> bool:
    """Whether a spike of the cell makes another much more likely, at any age over 1 ms."""
    return bool((history_basis(_AGES[_AGES > 1]) @ cell.history).max() > _BURSTY)


def with_deeper_ahp(cell: Cell, depth: float) -> Cell:
    """Each spike lowers the log rate by `depth` more, which decays with 8 ms."""
    history = cell.history.copy()
    history[_AHP_INDEX] -= depth
    return cell._replace(history=history)


def stabilised(cell: Cell, refractory: float, mean_rate: float | None = None) -> Cell:
    """Takes as little excitation out of the history filter as stops steady firing at every period.

    Args:
        cell: The cell as it was fitted.
        refractory: The shortest period, in ms.
        mean_rate: The rate per ms of a cell that will run with noise. None is for one that will
            run with a sharp threshold.
    """
    periods = np.geomspace(refractory, MEMORY, 100)
    if mean_rate is None:  # at a threshold, any gain would keep fast firing going
        limits = np.where(periods < _FAST_PERIOD, 0, _HARMLESS)
    else:  # it may excite itself as far as it stays under the rate that causes this
        limits = np.maximum(np.log(1 / periods / mean_rate) - _MARGIN, _HARMLESS)
    steady_basis = 1 / np.expm1(periods[:, None] / HISTORY_TAUS)  # [periods, history_taus]
    basis = history_basis(_AGES)
    exciting_part, *_ = np.linalg.lstsq(basis, np.maximum(basis @ cell.history, 0))
    for share in np.linspace(0, 1, 21):
        history = cell.history - share * exciting_part
        if (steady_basis @ history <= limits).all():
            break
    # A sum of exponentials cannot be cut off at zero exactly. The slowest one takes up the rest.
    history[-1] -= max(((steady_basis @ history - limits) / steady_basis[:, -1]).max(), 0)
    return cell._replace(history=history)


def safe_to_sample(cell: Cell, data: CellData, refractory: float) -> Cell:
    """The stabilised noisy cell, with a bias that makes up for the spikes which that costs."""
    if not len(data.spikes):
        return cell
    stable = stabilised(cell, refractory, data.mean_rate)
    if (stable.history == cell.history).all():
        return cell
    grid = Grid.resolving(stable, data.observed)
    rates = np.exp(grid.evaluate(stable.log_rate(data.inputs, data.spikes)), dtype=float)
    expected_count = grid.step * rates.sum()
    return stable._replace(bias=stable.bias + np.log(len(data.spikes) / expected_count))

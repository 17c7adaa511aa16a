"""Turns the noisy cell into a neuron without noise that predicts its spikes best.

That neuron fires when its potential crosses a threshold. Three things are chosen by the
coincidence factor on the fitted part:

- the threshold;
- a lead: the noisy cell's hazard is still rising at the crossing, so it fires a little later;
- whether to hedge: the neuron's own past spikes are only a guess at the cell's, so half of their
  slow effect may be replaced by the effect that the inputs lead one to expect.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from ..._common.intervals import Intervals
from ..._model.spikes import Trains
from ..._running.stepping import crossings
from ...metrics import coincidence_factor
from .cell import MEMORY, Cell, exponentials, psps
from .grid import Grid
from .task import Task

_LEADS = np.arange(0, 3.1, 0.25)  # ms
_QUANTILES = np.linspace(
    0.02, 0.98, 25
)  # of the potential at recorded spikes: the thresholds tried
_MOST_FIRED = 4  # times the recorded count, at which a run is given up
_RATE_COST = 0.02
_HEDGE, _SLOW = 0.5, 25.0  # a share; and the age in ms from which history counts as slow
_LONGEST_STEP = 0.5  # ms
_MOST_SPIKES = 10_000  # three numbers need no more


class FreeRun(NamedTuple):
    """It fires where the log rate of `cell` passes `level`."""

    cell: Cell
    level: float
    gamma: float


def best_free_run(cell: Cell, task: Task, refractory: float, window: float) -> FreeRun:
    inputs, spikes, observed = task
    if not len(spikes):
        return FreeRun(cell, 0.0, np.nan)
    if len(inside := observed.keep(spikes)) > _MOST_SPIKES:
        observed = observed.between(-np.inf, inside[_MOST_SPIKES])
    grid = Grid.resolving(cell, observed, _LONGEST_STEP)
    recorded, inside = observed.clock_of(spikes), observed.keep(spikes)

    def calibrated(cell: Cell, drive: NDArray) -> FreeRun:
        thresholds = np.quantile(cell.log_rate(inputs, spikes)(inside) - cell.bias, _QUANTILES)
        history = exponentials(np.arange(grid.step, MEMORY, grid.step)) @ cell.history
        limits = int(refractory / grid.step), _MOST_FIRED * len(recorded)
        runs = [crossings(drive - x, history, *limits) for x in thresholds.astype(np.float32)]
        scores = _scores([(x - 0.5) * grid.step for x in runs], recorded, observed, window)
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        later = cell._replace(delays=cell.delays + _LEADS[column])
        return FreeRun(later, cell.bias + thresholds[row], scores.max())

    drive = grid.sample(cell.drive(inputs))
    # The slope of the rate against the drive, by linear regression.
    covariance = (drive[grid.places(spikes).astype(int)] - drive.mean()).sum() / observed.duration
    hedged = _hedged(cell, covariance / (drive.var() + 1e-9))
    both = calibrated(cell, drive), calibrated(hedged, grid.sample(hedged.drive(inputs)))
    return max(both, key=lambda x: x.gamma)


def _scores(runs: Trains, recorded: NDArray, observed: Intervals, window: float) -> NDArray:
    """`[runs, leads]`. Where Γ cannot tell runs apart, the one with the right count wins."""
    gammas = [
        [coincidence_factor(fired + lead, recorded, observed.duration, window) for lead in _LEADS]
        for fired in runs
    ]
    # Neighbouring thresholds are nearly as good, so their mean has less noise.
    smooth = gaussian_filter1d(np.nan_to_num(gammas), 1.0, 0, mode="nearest")
    ratios = np.array([(len(fired) + 1) / (len(recorded) + 1) for fired in runs])
    return smooth - _RATE_COST * np.log(ratios)[:, None] ** 2


def _hedged(cell: Cell, gain: float) -> Cell:
    """An input spike raises the rate by `gain` times its kernel, which brings its history."""
    step = 0.05
    ages = np.arange(0, MEMORY, step)
    parts, kernels = exponentials(ages), psps(ages)
    slow = _HEDGE * (parts @ cell.history) * -np.expm1(-ages / _SLOW)
    expected = gain * step * fftconvolve(kernels, slow[:, None], axes=0)[: len(ages)]
    weights = cell.weights + cell.weights @ np.linalg.lstsq(kernels, expected)[0].T
    return cell._replace(weights=weights, history=cell.history - np.linalg.lstsq(parts, slow)[0])

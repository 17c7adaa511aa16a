"""Turns the noisy cell into a neuron without noise that predicts its spikes best.

That neuron fires when its potential crosses a threshold. Three things are chosen by the
coincidence factor on the fitted part:

- the threshold;
- a lead: the noisy cell's hazard is still rising at the crossing, so it fires a little later;
- how far to hedge: the neuron's own past spikes are only a guess at the cell's, so a share of
  their slow effect is replaced by what the inputs lead one to expect. A cell that bursts gets
  a stronger AHP instead, since its own would let it fire at every chance.
"""

from collections.abc import Callable, Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from ..._common.intervals import Intervals
from ..._model.spikes import Trains
from ..._running.stepping import crossings
from ...metrics import coincidence_factor
from .cell import MEMORY, Cell, OfTimes, exponentials
from .grid import Grid
from .stability import damped, is_bursty, tamed
from .task import Task

_LEADS = np.arange(0, 3.1, 0.25)  # ms
_QUANTILES = np.append([1, 0.995], np.linspace(0.98, 0.02, 25))  # of the potential at spikes
_MOST_FIRED = 1.7  # times the recorded count, at which a run is given up
_BLUR = np.array([3.0, 1.0])  # thresholds and leads
_RATE_COST = 0.02  # of Γ, for a count that is off by a factor of e
_HEDGES = 0.0, 0.45, 0.9
_DAMPINGS = 0.0, 1.5, 6.0  # in standard deviations of the drive
_HALVINGS = 10
_STAND_IN = 0.35  # of the recent drive, for all of the slow history; set on simulated cells
_SLOW = 25.0  # the age in ms from which history counts as slow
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

    def variants() -> Iterator[tuple[Cell, OfTimes, NDArray]]:
        """Each with its drive, as a function and on the grid."""
        shares, dampings = ([0.0], _DAMPINGS) if is_bursty(cell) else (_HEDGES, [0.0])
        for share in shares:
            hedged = tamed(_hedged(cell, share), refractory)
            drive = grid.sample(of_inputs := hedged.drive(inputs))
            for damping in dampings:
                yield damped(hedged, damping * drive.std()), of_inputs, drive

    def calibrated(cell: Cell, of_inputs: OfTimes, drive: NDArray) -> FreeRun:
        at_spikes = of_inputs(inside) + cell.of_history(spikes)(inside)
        history = exponentials(np.arange(grid.step, MEMORY, grid.step)) @ cell.history

        def run(threshold: float, most: float) -> NDArray:
            excess = drive - np.float32(threshold)
            return (crossings(excess, history, int(refractory / grid.step), most) - 0.5) * grid.step

        runs = _downward(run, drive.max(), np.quantile(at_spikes, _QUANTILES), len(recorded))
        scores = _scores(list(runs.values()), recorded, observed, window)
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        later = cell._replace(delays=cell.delays + _LEADS[column])
        return FreeRun(later, cell.bias + list(runs)[row], scores.max())

    return max(starmap(calibrated, variants()), key=lambda x: x.gamma)


def _downward(
    run: Callable[[float, float], NDArray], highest: float, thresholds: NDArray, count: int
) -> dict[float, NDArray]:
    """The spikes at falling thresholds, from one that is never reached until there are too many."""
    runs, most = {highest + 1e-3: np.empty(0)}, _MOST_FIRED * count
    for threshold in thresholds[thresholds < highest]:
        if len(fired := run(threshold, most)) >= most:
            break
        runs[threshold] = fired
    else:
        return runs
    for _ in range(_HALVINGS):  # the count may have leapt over the recorded one
        if len(runs[lowest := min(runs)]) >= count:
            break
        if len(fired := run(middle := (lowest + threshold) / 2, most)) < most:
            runs[middle] = fired
        else:
            threshold = middle
    return runs


def _scores(runs: Trains, recorded: NDArray, observed: Intervals, window: float) -> NDArray:
    """`[runs, leads]`. Where Γ cannot tell runs apart, the one with the right count wins."""
    gammas = [
        [coincidence_factor(fired + lead, recorded, observed.duration, window) for lead in _LEADS]
        for fired in runs
    ]
    # Neighbouring settings are nearly as good, so their mean has less noise. The less reliable the
    # cell, the more of them are.
    scores = np.nan_to_num(gammas)
    smooth = gaussian_filter(scores, (1 - scores.max()) * _BLUR, mode="nearest")
    ratios = np.array([(len(fired) + 1) / (len(recorded) + 1) for fired in runs])
    return smooth - _RATE_COST * np.log(ratios)[:, None] ** 2


def _hedged(cell: Cell, share: float) -> Cell:
    """With less of its slow history. The recent drive, which would have caused that, stands in."""
    step = 0.1
    ages = np.arange(0, MEMORY, step)
    parts, kernels, recent = exponentials(ages), cell.psps(ages), np.exp(-ages / _SLOW)
    slow = np.linalg.lstsq(parts, (parts @ cell.history) * (1 - recent))[0]
    averaged = recent[:, None] * np.cumsum(kernels / recent[:, None], 0) / recent.sum()
    of_recent = cell.weights @ np.linalg.lstsq(kernels, averaged)[0].T
    return cell._replace(
        weights=cell.weights - share * _STAND_IN * of_recent, history=cell.history - share * slow
    )

"""Turns the noisy cell into the neuron without noise that predicts its spikes best.

That neuron fires when its potential crosses a threshold. It is run free on a grid, and three things
are chosen by its coincidence factor Γ on the fitted part:

- the threshold;
- a *lead*, which is added to its delays: the noisy cell's hazard is still rising at the crossing,
  so that cell fires a little later;
- how far to *hedge*: the neuron's own past spikes are only a guess at the cell's, so a share of
  their slow effect is replaced by what the inputs lead one to expect. A cell that bursts gets
  a stronger AHP instead, since its own would let it fire at every chance.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter

from ..._common.intervals import Intervals
from ..._model.spikes import Trains
from ..._running.stepping import crossings
from ...metrics import coincidence_factor
from ..types import TimeFunction, Train
from .cell import MEMORY, Cell, history_basis
from .cell_data import CellData
from .grid import Grid, OnGrid
from .stability import is_bursty, stabilised, with_deeper_ahp

_LONGEST_STEP = 0.5  # ms
_MOST_SPIKES = 10_000  # to choose three numbers, no more recorded spikes are needed

# The thresholds to try, as quantiles of the potential at the recorded spikes.
_QUANTILES = np.append([1, 0.995], np.linspace(0.98, 0.02, 25))
_MOST_FIRED = 1.7  # times the recorded count, at which a run is given up
_BISECTIONS = 10

_LEADS = np.arange(0, 3.1, 0.25)  # ms
_SMOOTHING = np.array([3.0, 1.0])  # of Γ, over this many thresholds and leads
_RATE_COST = 0.02  # of Γ, for a count that is off by a factor of e

_HEDGES = 0.0, 0.45, 0.9  # shares of the slow history
_SLOW_AGE = 25.0  # ms, from which history counts as slow
_STAND_IN = 0.35  # of the recent drive, for all of the slow history; set on simulated cells
_AHP_DEPTHS = 0.0, 1.5, 6.0  # in standard deviations of the drive

_Threshold = float | np.floating  # a log rate, less the bias


class FreeRun(NamedTuple):
    """A neuron without noise, which fires where the log rate of `cell` passes `level`."""

    cell: Cell
    level: float
    gamma: float  # as `_score_runs` adjusts it


class _Variant(NamedTuple):
    """A hedged form of the cell, with what its inputs add to the log rate."""

    cell: Cell
    drive: TimeFunction
    drive_on_grid: OnGrid


def best_free_run(cell: Cell, data: CellData, refractory: float, window: float) -> FreeRun:
    """The best hedge, threshold and lead for `cell`. `window` is that of a coincidence, in ms."""
    if not len(data.spikes):
        return FreeRun(cell, level=0.0, gamma=np.nan)
    spikes = data.observed.keep(data.spikes)
    if len(spikes) > _MOST_SPIKES:
        data = data._replace(observed=data.observed.between(-np.inf, spikes[_MOST_SPIKES]))
    grid = Grid.resolving(cell, data.observed, _LONGEST_STEP)
    runs = (
        _calibrate(variant, data.spikes, grid, refractory, window)
        for variant in _variants(cell, data.inputs, grid, refractory)
    )
    return max(runs, key=lambda run: run.gamma)


def _variants(cell: Cell, inputs: Trains, grid: Grid, refractory: float) -> Iterator[_Variant]:
    """The forms of `cell` to try. They come one at a time, since a drive on the grid is large."""
    hedges, depths = ([0.0], _AHP_DEPTHS) if is_bursty(cell) else (_HEDGES, [0.0])
    for share in hedges:
        hedged = stabilised(_hedged(cell, share), refractory)
        drive = hedged.input_drive(inputs)
        on_grid = grid.evaluate(drive)
        for depth in depths:
            yield _Variant(with_deeper_ahp(hedged, float(depth * on_grid.std())), drive, on_grid)


def _calibrate(
    variant: _Variant, spikes: Train, grid: Grid, refractory: float, window: float
) -> FreeRun:
    """The threshold and the lead with which one variant best predicts the recorded `spikes`."""
    cell, observed = variant.cell, grid.observed
    observed_spikes = observed.keep(spikes)
    at_spikes = variant.drive(observed_spikes) + cell.history_drive(spikes)(observed_spikes)
    history = history_basis(np.arange(grid.step, MEMORY, grid.step)) @ cell.history
    dead_steps = int(refractory / grid.step)

    def run(threshold: _Threshold, most_spikes: float) -> Train:
        """The neuron's spikes on the observed clock, each in the middle of the step before."""
        excess = variant.drive_on_grid - np.float32(threshold)
        return (crossings(excess, history, dead_steps, most_spikes) - 0.5) * grid.step

    runs = _run_at_falling_thresholds(
        run,
        highest_drive=variant.drive_on_grid.max(),
        thresholds=np.quantile(at_spikes, _QUANTILES),
        recorded_count=len(observed_spikes),
    )
    scores = _score_runs(list(runs.values()), observed.clock_of(spikes), observed, window)
    best_run, best_lead = np.unravel_index(scores.argmax(), scores.shape)
    return FreeRun(
        cell=cell._replace(delays=cell.delays + _LEADS[best_lead]),
        level=float(cell.bias + list(runs)[best_run]),
        gamma=scores.max(),
    )


def _run_at_falling_thresholds(
    run: Callable[[_Threshold, float], Train],
    highest_drive: _Threshold,
    thresholds: Float[np.ndarray, " thresholds"],
    recorded_count: int,
) -> dict[_Threshold, Train]:
    """The spikes at each threshold, from one that is never reached until there are too many."""
    too_many = _MOST_FIRED * recorded_count
    runs = {highest_drive + 1e-3: np.empty(0)}
    for threshold in thresholds[thresholds < highest_drive]:
        fired = run(threshold, too_many)
        if len(fired) >= too_many:
            too_low = threshold
            break
        runs[threshold] = fired
    else:
        return runs
    # The count may have leapt over the recorded one. If so, bisect the last step.
    for _ in range(_BISECTIONS):
        lowest = min(runs)
        if len(runs[lowest]) >= recorded_count:
            break
        middle = (lowest + too_low) / 2
        fired = run(middle, too_many)
        if len(fired) < too_many:
            runs[middle] = fired
        else:
            too_low = middle
    return runs


def _score_runs(
    runs: Trains, recorded: Train, observed: Intervals, window: float
) -> Float[np.ndarray, "runs leads"]:
    """Scores each run at each lead.

    Where Γ cannot tell runs apart, the one with the right count wins:

        score = smoothed Γ − _RATE_COST · log²(fired count / recorded count)
    """
    gammas = [
        [coincidence_factor(fired + lead, recorded, observed.duration, window) for lead in _LEADS]
        for fired in runs
    ]
    # Neighbouring settings are nearly as good, so their mean has less noise. The less reliable the
    # cell, the more of them are.
    scores = np.nan_to_num(gammas)
    smoothed = gaussian_filter(scores, (1 - scores.max()) * _SMOOTHING, mode="nearest")
    count_ratios = np.array([(len(fired) + 1) / (len(recorded) + 1) for fired in runs])
    return smoothed - _RATE_COST * np.log(count_ratios)[:, None] ** 2


def _hedged(cell: Cell, share: float) -> Cell:
    """Takes out a `share` of the slow history. The recent drive, which would cause it, stands in.

    The slow history is the filter times `1 − exp(−age / _SLOW_AGE)`. The recent drive is the drive
    averaged over the past with the weight `exp(−age / _SLOW_AGE)`. Least squares expresses each in
    the basis that the cell has.
    """
    ages = np.arange(0, MEMORY, 0.1)
    exponentials, psps = history_basis(ages), cell.psp_basis(ages)
    recency = np.exp(-ages / _SLOW_AGE)
    slow_history, *_ = np.linalg.lstsq(exponentials, (exponentials @ cell.history) * (1 - recency))
    averaged_psps = recency[:, None] * np.cumsum(psps / recency[:, None], axis=0) / recency.sum()
    averaging, *_ = np.linalg.lstsq(psps, averaged_psps)
    recent_drive = cell.weights @ averaging.T
    return cell._replace(
        weights=cell.weights - share * _STAND_IN * recent_drive,
        history=cell.history - share * slow_history,
    )

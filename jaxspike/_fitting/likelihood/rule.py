"""Fits one cell from its inputs, and then measures their effects on it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..connections.correlogram import LAGS, correlogram
from ..connections.effects import Effects, effects
from ..connections.scan import scan
from .cell import HISTORY_TAUS, Cell
from .delays import likely_delays
from .grid import Grid
from .newton import maximise
from .points import Points, draw_points
from .prior import Prior
from .task import Task

MOST_INPUTS = 200  # of one cell; Newton's method costs their square
_ROUGH, _FINE = 0.05, 0.005  # nats a spike
_LEFT_OUT = 0.2  # the share of spikes that count as far from the threshold
_SHORTEST_REFRACTORY, _LONGEST_REFRACTORY = 1.0, 2.0  # ms


class FittedCell(NamedTuple):
    cell: Cell
    kernel_covariances: NDArray  # [inputs, taus, taus]
    history_covariance: NDArray
    refractory: float
    used: NDArray  # the inputs that have a kernel
    prior: Prior  # of those

    @classmethod
    def silent(cls, inputs: int) -> "FittedCell":
        cell = Cell.constant(1e-12, np.zeros(inputs))
        spreads = np.zeros((inputs, *[len(cell.taus)] * 2)), np.zeros([len(HISTORY_TAUS)] * 2)
        return cls(cell, *spreads, _LONGEST_REFRACTORY, np.empty(0, int), Prior.usual(cell))


def fit_cell(task: Task, rng: np.random.Generator) -> FittedCell:
    count = len(task.inputs)
    if not len(task.spikes):
        return FittedCell.silent(count)
    shortest = np.diff(task.spikes).min(initial=np.inf)
    refractory = np.clip(shortest, _SHORTEST_REFRACTORY, _LONGEST_REFRACTORY)
    task = task.off_the_ticks(rng)
    rate = len(task.spikes) / task.observed.duration
    points = _points(Cell.constant(rate, np.zeros(count)), task, rng)
    delays, fastest, p = likely_delays(task.inputs, points, np.log(rate))

    is_empty = np.array([not len(train) for train in task.inputs])
    used = np.sort(np.lexsort((p, is_empty))[:MOST_INPUTS])
    task, cell = task.of_inputs(used), Cell.constant(rate, delays[used], fastest)
    cell, _, prior = maximise(cell, Prior.usual(cell), task, points.thinned(4), _ROUGH)
    found = maximise(cell, prior, task, _points(cell, task, rng), _FINE)

    covariances = np.zeros((count, *prior.shapes.shape))
    covariances[used] = found.kernel_covariances
    spreads = covariances, found.history_covariance
    return FittedCell(found.cell.among(used, count), *spreads, refractory, used, found.prior)


def near_threshold(fitted: FittedCell, task: Task, rng: np.random.Generator) -> Cell:
    """Fitted again, on only the times when its rate is high. Those decide whether it fires."""
    if not len(task.spikes):
        return fitted.cell
    task = task.off_the_ticks(rng)
    points = _points(fitted.cell, task, rng).thinned(2)
    log_rates = fitted.cell.log_rate(task.inputs, task.spikes)(points.times)
    is_high = log_rates >= np.quantile(log_rates[points.is_spike], _LEFT_OUT)
    return _refitted(fitted, task, Points(*(x[is_high] for x in points)))


def measure_effects(fitted: FittedCell, task: Task, rng: np.random.Generator) -> Effects:
    """`task` may cover more time than was fitted. The cell is first fitted on to all of it."""
    if not len(task.spikes):
        nothing = np.zeros(len(task.inputs))
        return Effects(nothing, nothing + np.inf, nothing * np.nan, nothing, nothing, nothing + 1)
    if not len(fitted.used):
        fitted = fit_cell(task, rng)
    task = task.off_the_ticks(rng)
    points = _points(fitted.cell, task, rng)
    cell = _refitted(fitted, task, points.thinned(2))
    chances = expit(points.log_odds(cell.log_rate(task.inputs, task.spikes)))
    seen = (
        correlogram(train, points.times, points.is_spike, chances, kernel)
        for train, kernel in zip(task.inputs, cell.kernels(LAGS))
    )
    return effects(list(map(scan, seen)))


def _refitted(fitted: FittedCell, task: Task, points: Points) -> Cell:
    cell, used = fitted.cell.of_inputs(fitted.used), task.of_inputs(fitted.used)
    found = maximise(cell, fitted.prior, used, points, _ROUGH)
    return found.cell.among(fitted.used, len(task.inputs))


def _points(cell: Cell, task: Task, rng: np.random.Generator) -> Points:
    log_rate = cell.log_rate(task.inputs, task.spikes)
    return draw_points(Grid.resolving(cell, task.observed), log_rate, task.spikes, rng)

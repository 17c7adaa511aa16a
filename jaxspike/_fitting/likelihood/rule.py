"""Fits one cell from its inputs, and then measures their effects on it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..connections.correlogram import LAGS, correlogram, overdispersion
from ..connections.effects import Effects, effects
from ..connections.scan import scan
from .cell import HISTORY_TAUS, Cell
from .delays import likely_delays
from .grid import Grid
from .newton import maximise
from .points import Points, draw_points
from .prior import Prior
from .stability import is_bursty
from .task import Task

MOST_INPUTS = 200  # of one cell; Newton's method costs their square
_ROUGH, _FINE = 0.05, 0.005  # nats a spike
_SHARP, _EARLIER = 0.2, 0.1  # ms; with PSPs this fast, delays this much earlier are tried too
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
    def unfitted(cls, cell: Cell, refractory: float, used: NDArray) -> "FittedCell":
        count, parts = cell.weights.shape
        spreads = np.zeros((count, parts, parts)), np.zeros([len(HISTORY_TAUS)] * 2)
        return cls(cell, *spreads, refractory, used, Prior.usual(cell.of_inputs(used)))

    @classmethod
    def silent(cls, inputs: int) -> "FittedCell":
        cell = Cell.constant(1e-12, np.zeros(inputs))
        return cls.unfitted(cell, _LONGEST_REFRACTORY, np.empty(0, int))


def first_guess(task: Task, rng: np.random.Generator) -> FittedCell:
    """A constant rate, with all that Newton's method leaves alone: the inputs and their delays."""
    if not len(task.spikes):
        return FittedCell.silent(len(task.inputs))
    shortest = np.diff(task.spikes).min(initial=np.inf)
    refractory = np.clip(shortest, _SHORTEST_REFRACTORY, _LONGEST_REFRACTORY)
    task, rate = task.off_the_ticks(rng), len(task.spikes) / task.observed.duration
    points = _points(Cell.constant(rate, np.zeros(len(task.inputs))), task, rng)
    delays, fastest, p = likely_delays(task.inputs, points, np.log(rate))
    is_empty = np.array([not len(train) for train in task.inputs])
    used = np.sort(np.lexsort((p, is_empty))[:MOST_INPUTS])
    return FittedCell.unfitted(Cell.constant(rate, delays, fastest), refractory, used)


def fit_cell(guess: FittedCell, task: Task, rng: np.random.Generator) -> FittedCell:
    """A rough fit says where to put the blanks for a fine one."""
    if not len(task.spikes):
        return guess
    task, cell = task.off_the_ticks(rng).of_inputs(guess.used), guess.cell.of_inputs(guess.used)
    rough = maximise(cell, guess.prior, task, _points(cell, task, rng).thinned(3), _ROUGH)
    starts, points = [rough.cell], _points(rough.cell, task, rng)
    if cell.taus[0] < _SHARP:  # a kernel can begin late by itself, but not early
        starts.append(rough.cell._replace(delays=np.maximum(cell.delays - _EARLIER, 0)))
    fits = (maximise(start, rough.prior, task, points, _FINE) for start in starts)
    found = max(fits, key=lambda x: x.log_likelihood)
    covariances = np.zeros_like(guess.kernel_covariances)
    covariances[guess.used] = found.kernel_covariances
    return guess._replace(
        cell=found.cell.among(guess.used, len(covariances)),
        kernel_covariances=covariances,
        history_covariance=found.history_covariance,
        prior=found.prior,
    )


def near_threshold(fitted: FittedCell, task: Task, rng: np.random.Generator) -> Cell:
    """Fitted again, on only the times when its rate is high. Those decide whether it fires.

    With smooth kernels the fit is made there already. In a bursting cell, those times are bursts.
    """
    if not len(task.spikes) or fitted.cell.is_smooth or is_bursty(fitted.cell):
        return fitted.cell
    task = task.off_the_ticks(rng)
    points = _points(fitted.cell, task, rng)
    log_rates = fitted.cell.log_rate(task.inputs, task.spikes)(points.times)
    is_high = log_rates >= np.quantile(log_rates[points.is_spike], _LEFT_OUT)
    return _refitted(fitted, task, Points(*(x[is_high] for x in points)), _FINE)


def measure_effects(fitted: FittedCell, task: Task, rng: np.random.Generator) -> Effects:
    """`task` may cover more time than was fitted. The cell is first fitted on to all of it."""
    if not len(task.spikes):
        nothing = np.zeros(len(task.inputs))
        interval = nothing - np.inf, nothing + np.inf
        return Effects(nothing, *interval, nothing * np.nan, nothing, nothing, nothing + 1)
    if not len(fitted.used):
        fitted = fit_cell(first_guess(task, rng), task, rng)
    task = task.off_the_ticks(rng)
    points = _points(fitted.cell, task, rng)
    cell = _refitted(fitted, task, points.thinned(2), _ROUGH)
    chances = expit(points.log_odds(cell.log_rate(task.inputs, task.spikes)))
    factor = overdispersion(points.times, points.is_spike, chances)
    seen = (
        correlogram(train, points.times, points.is_spike, chances, kernel).scattered(factor)
        for train, kernel in zip(task.inputs, cell.kernels(LAGS))
    )
    return effects(list(map(scan, seen)))


def _refitted(fitted: FittedCell, task: Task, points: Points, tolerance: float) -> Cell:
    cell, used = fitted.cell.of_inputs(fitted.used), task.of_inputs(fitted.used)
    found = maximise(cell, fitted.prior, used, points, tolerance)
    return found.cell.among(fitted.used, len(task.inputs))


def _points(cell: Cell, task: Task, rng: np.random.Generator) -> Points:
    log_rate = cell.log_rate(task.inputs, task.spikes)
    return draw_points(Grid.resolving(cell, task.observed), log_rate, task.spikes, rng)

"""The steps in which one cell is fitted to its target, and its inputs are tested.

1. `first_guess` picks the inputs, their delays and the PSPs.
2. `fit_cell` finds the weights.
3. `refit_near_threshold` adjusts them for a neuron without noise.
4. `measure_effects` tests each input for a connection, with the help of `connections/`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from ..connections.correlogram import LAGS, correlogram, overdispersion
from ..connections.effects import Effects, estimate_effects
from ..connections.scan import scan
from .cell import HISTORY_TAUS, Cell
from .cell_data import CellData
from .delays import estimate_timing
from .grid import Grid
from .newton import maximise
from .prior import Prior
from .sample_times import SampleTimes, draw_sample_times
from .stability import is_bursty

MOST_INPUTS = 200  # of one cell; Newton's method costs their square
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 0.05, 0.005  # nats a spike
_SHARP_TAU, _EARLIER = 0.2, 0.1  # ms; with PSPs this fast, delays this much earlier are tried too
_FAR_FROM_THRESHOLD = 0.2  # the share of spikes that count as such
_SHORTEST_REFRACTORY, _LONGEST_REFRACTORY = 1.0, 2.0  # ms


class FittedCell(NamedTuple):
    """A cell, with the posterior's uncertainty about it.

    Attributes:
        cell: The most probable cell. It has a row for every input, used or not.
        kernel_covariances: The posterior covariance of each input's weights.
        history_covariance: That of the history filter's weights.
        refractory: The time in ms after a spike in which its neuron cannot fire.
        used_inputs: The indices of the inputs that have a kernel.
        prior: The prior that was learnt for those inputs.
    """

    cell: Cell
    kernel_covariances: Float[np.ndarray, "inputs taus taus"]
    history_covariance: Float[np.ndarray, "history_taus history_taus"]
    refractory: float
    used_inputs: Int[np.ndarray, " used"]
    prior: Prior

    @classmethod
    def unfitted(
        cls, cell: Cell, refractory: float, used_inputs: Int[np.ndarray, " used"]
    ) -> "FittedCell":
        """A start for Newton's method, with the initial prior and covariances of zero."""
        inputs, taus = cell.weights.shape
        return cls(
            cell=cell,
            kernel_covariances=np.zeros((inputs, taus, taus)),
            history_covariance=np.zeros((len(HISTORY_TAUS), len(HISTORY_TAUS))),
            refractory=refractory,
            used_inputs=used_inputs,
            prior=Prior.initial(cell.select_inputs(used_inputs)),
        )

    @classmethod
    def silent(cls, inputs: int) -> "FittedCell":
        """The model of a target without spikes. It uses none of its `inputs`."""
        cell = Cell.constant(1e-12, delays=np.zeros(inputs))
        return cls.unfitted(cell, _LONGEST_REFRACTORY, used_inputs=np.empty(0, int))


def first_guess(data: CellData, rng: np.random.Generator) -> FittedCell:
    """A cell with a constant rate, and with everything chosen that Newton's method leaves alone.

    That is which inputs it uses, their delays, its fastest PSP and its refractory time.
    """
    if not len(data.spikes):
        return FittedCell.silent(len(data.inputs))
    shortest_interval = np.diff(data.spikes).min(initial=np.inf)
    refractory = np.clip(shortest_interval, _SHORTEST_REFRACTORY, _LONGEST_REFRACTORY)
    data, rate = data.dithered(rng), data.mean_rate
    samples = _draw_samples(Cell.constant(rate, delays=np.zeros(len(data.inputs))), data, rng)
    timing = estimate_timing(data.inputs, samples, np.log(rate))
    is_empty = np.array([not len(train) for train in data.inputs])
    clearest_first = np.lexsort((timing.p, is_empty))  # and empty trains last
    cell = Cell.constant(rate, timing.delays, timing.fastest_tau)
    return FittedCell.unfitted(cell, refractory, used_inputs=np.sort(clearest_first[:MOST_INPUTS]))


def fit_cell(guess: FittedCell, data: CellData, rng: np.random.Generator) -> FittedCell:
    """Finds the most probable weights. A rough fit says where to sample for a fine one."""
    if not len(data.spikes):
        return guess
    used, input_count = guess.used_inputs, len(data.inputs)
    data, cell = data.dithered(rng).select_inputs(used), guess.cell.select_inputs(used)
    few_samples = _draw_samples(cell, data, rng).thinned(3)
    rough = maximise(cell, guess.prior, data, few_samples, _ROUGH_TOLERANCE)

    samples, starts = _draw_samples(rough.cell, data, rng), [rough.cell]
    if cell.taus[0] < _SHARP_TAU:  # a kernel can begin late by itself, but not early
        starts.append(rough.cell._replace(delays=np.maximum(cell.delays - _EARLIER, 0)))
    posteriors = (maximise(start, rough.prior, data, samples, _FINE_TOLERANCE) for start in starts)
    best = max(posteriors, key=lambda posterior: posterior.log_likelihood)

    kernel_covariances = np.zeros_like(guess.kernel_covariances)
    kernel_covariances[used] = best.kernel_covariances
    return guess._replace(
        cell=best.cell.embed_inputs(used, input_count),
        kernel_covariances=kernel_covariances,
        history_covariance=best.history_covariance,
        prior=best.prior,
    )


def refit_near_threshold(fitted: FittedCell, data: CellData, rng: np.random.Generator) -> Cell:
    """Fits the cell again, on only the times when its rate is high. Those decide whether it fires.

    Two kinds of cell stay as they are. With smooth kernels, those times govern the fit already. In
    a bursting cell they are only the bursts.
    """
    if not len(data.spikes) or fitted.cell.is_smooth or is_bursty(fitted.cell):
        return fitted.cell
    data = data.dithered(rng)
    samples = _draw_samples(fitted.cell, data, rng)
    log_rates = fitted.cell.log_rate(data.inputs, data.spikes)(samples.times)
    is_high = log_rates >= np.quantile(log_rates[samples.is_spike], _FAR_FROM_THRESHOLD)
    return _refit(fitted, data, samples.select(is_high), _FINE_TOLERANCE)


def measure_effects(fitted: FittedCell, data: CellData, rng: np.random.Generator) -> Effects:
    """Sets each input's correlogram against what the rest of the model expects.

    `data` may cover more time than was fitted, so the cell is first fitted again to all of it.
    """
    if not len(data.spikes):
        return Effects.unknown(len(data.inputs))
    if not len(fitted.used_inputs):  # it had no spikes in the part that was fitted
        fitted = fit_cell(first_guess(data, rng), data, rng)
    data = data.dithered(rng)
    samples = _draw_samples(fitted.cell, data, rng)
    cell = _refit(fitted, data, samples.thinned(2), _ROUGH_TOLERANCE)
    probabilities = expit(samples.log_odds(cell.log_rate(data.inputs, data.spikes)))
    variance_factor = overdispersion(samples.times, samples.is_spike, probabilities)
    correlograms = (
        correlogram(train, samples.times, samples.is_spike, probabilities, kernel)
        for train, kernel in zip(data.inputs, cell.kernels(LAGS))
    )
    return estimate_effects([scan(gram.scale_variance(variance_factor)) for gram in correlograms])


def _refit(fitted: FittedCell, data: CellData, samples: SampleTimes, tolerance: float) -> Cell:
    """Goes on with Newton's method from a fitted cell, on other sample times."""
    used = fitted.used_inputs
    posterior = maximise(
        fitted.cell.select_inputs(used), fitted.prior, data.select_inputs(used), samples, tolerance
    )
    return posterior.cell.embed_inputs(used, len(data.inputs))


def _draw_samples(cell: Cell, data: CellData, rng: np.random.Generator) -> SampleTimes:
    """Sample times that lie mostly where the rate of `cell` is high."""
    log_rate = cell.log_rate(data.inputs, data.spikes)
    return draw_sample_times(Grid.resolving(cell, data.observed), log_rate, data.spikes, rng)

"""The times at which the likelihood is evaluated: every spike, and some *dummy times* for each.

The log likelihood of a train is

    Σ_spikes log rate(t) − ∫ rate(t) dt

The integral is large only where the rate is, so dummy times are drawn mostly there, with a known
density. Whether a sample time is a spike or a dummy is then a logistic regression:

    log odds(t) = log rate(t) − log density(t)

Its maximum tends to that of the likelihood, and with 16 dummies a spike it has a sixteenth more
variance (Baddeley et al. 2014, Biometrika 101:377).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..types import AtTimes, TimeFunction, Train
from .grid import Grid

_DUMMIES_PER_SPIKE = 16
_FEWEST_DUMMIES = 20_000
_UNIFORM_SHARE = 0.25  # of the dummies are drawn evenly, in case the guess at the rate is wrong
_HIGHEST_LOG_RATE = np.log(5.0)  # per ms; a first guess may be wild


class SampleTimes(NamedTuple):
    """Spikes and dummy times, merged in order of time."""

    times: AtTimes
    is_spike: Bool[np.ndarray, " times"]
    log_density: AtTimes  # of the dummy times, per ms

    def log_odds(self, log_rate: TimeFunction) -> AtTimes:
        """The log odds that each time is a spike, for a cell with this log rate."""
        return log_rate(self.times) - self.log_density

    def select(self, is_kept: Bool[np.ndarray, " times"]) -> "SampleTimes":
        return SampleTimes(self.times[is_kept], self.is_spike[is_kept], self.log_density[is_kept])

    def thinned(self, factor: int) -> "SampleTimes":
        """With every spike, and one dummy time in `factor`."""
        kept = self.select(self.is_spike | (np.cumsum(~self.is_spike) % factor == 0))
        return kept._replace(log_density=kept.log_density - np.log(factor))


def draw_sample_times(
    grid: Grid, log_rate: TimeFunction, spikes: Train, rng: np.random.Generator
) -> SampleTimes:
    """Draws dummy times, and merges them with the observed `spikes`.

    `log_rate` is a guess. A poor one costs precision, and brings no bias.
    """
    # The probability that a dummy time falls in each step.
    shares = grid.evaluate(lambda times: np.exp(np.minimum(log_rate(times), _HIGHEST_LOG_RATE)))
    shares *= (1 - _UNIFORM_SHARE) / shares.sum(dtype=float)
    shares += _UNIFORM_SHARE / grid.size
    cumulative = np.cumsum(shares, dtype=float)

    # Stratified sampling: one dummy time from each of `count` slices of equal probability.
    spike_positions = grid.positions_of(spikes)
    count = max(_DUMMIES_PER_SPIKE * len(spike_positions), _FEWEST_DUMMIES)
    quantiles = (np.arange(count) + rng.random(count)) * (cumulative[-1] / count)
    dummy_steps = np.minimum(cumulative.searchsorted(quantiles), grid.size - 1)
    dummy_positions = dummy_steps + rng.random(count)

    times = np.append(grid.observed.keep(spikes), grid.times_at(dummy_positions))
    steps = np.append(spike_positions, dummy_positions).astype(int)
    density = shares[steps] * (count / grid.step)
    order = np.argsort(times, kind="stable")
    return SampleTimes(
        times=times[order],
        is_spike=order < len(spike_positions),
        log_density=np.log(density[order], dtype=float),
    )

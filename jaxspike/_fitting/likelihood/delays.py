"""Sets each input's delay before the fit, from its correlogram with the target.

The likelihood is not concave in a delay, so Newton's method cannot find one. A correlogram lets
all delays be tried, with the same scan that later tests for connections.
"""

from typing import NamedTuple

import numpy as np

from ..._model.spikes import Trains
from ..connections.correlogram import LAGS, correlogram
from ..connections.effects import estimate_effects
from ..connections.scan import scan
from ..types import ByInput
from .sample_times import SampleTimes

_CLEAR_P = 0.01  # under this p-value, the onset of an input's effect is trusted
_CERTAIN_P = 1e-6  # under this one, so is its shape
_RISE_OVER_TAU = 2.5  # how much faster than its rise the fastest PSP of a kernel is


class Timing(NamedTuple):
    """What the correlograms say of a cell's inputs."""

    delays: ByInput  # ms
    fastest_tau: float  # the shortest time constant that any kernel needs; inf, if none is known
    p: ByInput  # of "the input has no effect"


def estimate_timing(inputs: Trains, samples: SampleTimes, log_rate: float) -> Timing:
    """An input's delay is the onset of its effect, or if that is unclear, the others' median.

    Args:
        inputs: The input trains.
        samples: The target's spikes, and dummy times that were drawn for a constant rate.
        log_rate: The log of that rate, per ms.
    """
    # Each dummy time stands for this many spikes of a cell that fires at the constant rate.
    expected = np.where(samples.is_spike, 0, np.exp(log_rate - samples.log_density))
    no_kernel = np.zeros(len(LAGS))
    correlograms = (
        correlogram(train, samples.times, samples.is_spike, expected, no_kernel) for train in inputs
    )
    scans = [scan(gram.fitted_by_smoothing()) for gram in correlograms]
    effects = estimate_effects(scans)

    is_clear = effects.p < _CLEAR_P
    typical_delay = np.median(effects.onsets[is_clear]) if is_clear.any() else 0.0
    delays = np.where(is_clear, effects.onsets, typical_delay)
    has_mimics = np.array([result.has_mimics for result in scans])
    if has_mimics.mean() > 0.5:  # activity that a population shares foretells spikes at once
        delays[has_mimics & (effects.p >= _CERTAIN_P)] = 0
    fastest_rise = effects.rises[effects.p < _CERTAIN_P].min(initial=np.inf)
    return Timing(delays, fastest_rise / _RISE_OVER_TAU, effects.p)

"""Sets each input's delay before the fit, from its correlogram with the cell.

The likelihood is not concave in a delay, and a correlogram lets all delays be tried.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model.spikes import Trains
from ..connections.correlogram import LAGS, correlogram
from ..connections.effects import effects
from ..connections.scan import scan
from .points import Points

_CLEAR = 0.01  # a p-value; other inputs get the usual delay of those under it
_CERTAIN = 1e-6  # a p-value, under which the shape of an effect is known too
_DETAIL = 2.5  # how much faster than its rise the fastest part of a kernel is


class Delays(NamedTuple):
    values: NDArray
    fastest: float  # the shortest time constant that any kernel needs
    p: NDArray  # of "the input has no effect"


def likely_delays(inputs: Trains, points: Points, log_rate: float) -> Delays:
    """`points` were drawn for the constant `log_rate`."""
    expected = np.where(points.is_spike, 0, np.exp(log_rate - points.log_density))
    seen = (correlogram(x, points.times, points.is_spike, expected, 0 * LAGS) for x in inputs)
    scans = [scan(x.fitted_by_smoothing()) for x in seen]
    found = effects(scans)
    is_clear = found.p < _CLEAR
    usual = np.median(found.onsets[is_clear]) if is_clear.any() else 0.0
    delays = np.where(is_clear, found.onsets, usual)
    has_mimics = np.array([x.has_mimics for x in scans])
    if has_mimics.mean() > 0.5:  # activity that a population shares foretells spikes at once
        delays[has_mimics & (found.p >= _CERTAIN)] = 0
    rises = found.rises[found.p < _CERTAIN]
    fastest = rises.min(initial=np.inf) / _DETAIL
    return Delays(delays, fastest, found.p)

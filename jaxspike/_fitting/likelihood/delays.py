"""Sets each input's delay before the fit, from its correlogram with the cell.

The likelihood is not concave in a delay, so all delays are tried. One PSP gives the most precise
onset. Where the effect is no simple PSP, a kernel of any shape overrules it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model.spikes import Trains
from ..connections.correlogram import LAGS, correlogram
from ..connections.effects import effects
from ..connections.regression import LogRatios
from ..connections.scan import scan
from ..connections.shapes import LATENCIES
from .cell import PSP_TAUS, psps
from .points import Points

_CLEAR = 0.01  # a p-value; other inputs get the usual delay of those under it
_DECISIVE = 10.0  # nats of evidence
_SPREAD = 3.0  # of a weight, in the prior

# For each delay, the PSPs of a kernel and a constant: [delays, lags, parts].
_PARTS = np.pad(psps(LAGS - LATENCIES[:, None]), [(0, 0), (0, 0), (0, 1)], constant_values=1)


class Delays(NamedTuple):
    values: NDArray
    p: NDArray  # of "the input has no effect"


def likely_delays(inputs: Trains, points: Points, log_rate: float) -> Delays:
    """`points` were drawn for the constant `log_rate`."""
    expected = np.where(points.is_spike, 0, np.exp(log_rate - points.log_density))
    seen = (correlogram(x, points.times, points.is_spike, expected, 0 * LAGS) for x in inputs)
    scans, by_delay = zip(*((scan(x), _evidence(LogRatios.of(x))) for x in seen))
    found, evidence = effects(scans), np.array(by_delay)
    is_clear = found.p < _CLEAR
    onsets = np.where(
        is_clear, found.onsets, np.median(found.onsets[is_clear]) if is_clear.any() else 0
    )
    at_onsets = [np.interp(onset, LATENCIES, row) for onset, row in zip(onsets, evidence)]
    is_refuted = evidence.max(1) > np.add(at_onsets, _DECISIVE)
    return Delays(np.where(is_refuted, LATENCIES[evidence.argmax(1)], onsets), found.p)


def _evidence(ratios: LogRatios) -> NDArray:
    """For a kernel of any shape, at each delay."""
    weighted = _PARTS.transpose(0, 2, 1) * ratios.means
    information = _SPREAD**2 * weighted @ _PARTS + np.eye(len(PSP_TAUS) + 1)
    scores = _SPREAD * weighted @ ratios.values
    gains = np.vecdot(scores, np.linalg.solve(information, scores[..., None])[..., 0])
    return (gains - np.linalg.slogdet(information)[1]) / 2

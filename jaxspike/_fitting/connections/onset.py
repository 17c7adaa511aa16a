"""Finds an abrupt onset. One PSP would miss a sharp peak in front of a slow hump."""

import numpy as np
from numpy.typing import NDArray

from .correlogram import LAGS
from .regression import LogRatios
from .shapes import LATENCIES

_DECISIVE, _DECISIVE_SHARE = 25.0, 0.015  # nats, and of all the evidence for an effect
_EARLIER = 2.0  # ms
_SPREAD = 3.0  # of each part's weight, in the prior

_AGES = np.maximum(LAGS - LATENCIES[:, None, None], 0) / np.geomspace(0.15, 20, 8)[:, None]
_PARTS = _AGES * np.exp(-_AGES)  # [onsets, parts, lags]


def abrupt_onset(ratios: LogRatios, background: NDArray, dispersion: float) -> float:
    """Where an effect of any shape clearly begins, in ms; otherwise NaN."""
    shared = np.broadcast_to(background, (len(LATENCIES), *background.shape))
    parts = _SPREAD * np.hstack([_PARTS, shared])
    weighted = parts * (ratios.means / dispersion)
    information, scores = weighted @ parts.mT + np.eye(parts.shape[1]), weighted @ ratios.values
    gains = np.vecdot(scores, np.linalg.solve(information, scores[..., None])[..., 0])
    evidence = (gains - np.linalg.slogdet(information)[1]) / 2
    best = evidence.argmax()
    # A smooth effect is fitted as well from any earlier start.
    loss = evidence[best] - max(np.interp(LATENCIES[best] - _EARLIER, LATENCIES, evidence), 0)
    return LATENCIES[best] if loss > _DECISIVE + _DECISIVE_SHARE * abs(evidence[best]) else np.nan

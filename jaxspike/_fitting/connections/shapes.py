"""What a correlogram may hold, in units of log rate: a connection, and what mimics one.

Each array has one shape a row, at the lags of a correlogram.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import lambertw

from .correlogram import EDGES, LAGS, LONGEST

SPAN = 10.0  # ms after its latency, over which the size of an effect is averaged
_LATEST, USUAL_LATENCY = 20.0, 4.0  # ms

# A PSP is `(x * exp(1 - x)) ** order`, where `x` is its age over that of its peak. Most rise
# smoothly. Those of a lower order rise at once, and decay slowly.
PEAKS = np.append(np.geomspace(0.15, 13.0, 18), np.geomspace(0.6, 6.0, 6))  # ms
_ORDERS = np.repeat([1.5, 0.5], [18, 6])
LEADS = -lambertw(-(0.1 ** (1 / _ORDERS)) / np.e).real * PEAKS  # to a tenth of the peak
LATENCIES = EDGES[(EDGES >= 0) & (EDGES <= _LATEST)]
LATENCY_PRIOR = np.gradient(LATENCIES) * np.exp(-LATENCIES / USUAL_LATENCY)
LATENCY_PRIOR /= LATENCY_PRIOR.sum()


def _psps(after_latency: NDArray) -> NDArray:
    """With a peak of 1, along a new first axis."""
    ages = np.maximum(after_latency[..., None] + LEADS, 0) / PEAKS
    return np.moveaxis((ages * np.exp(1 - ages)) ** _ORDERS, -1, 0)


def _bells(widths: list[float], centres: list[float]) -> NDArray:
    return np.array([np.exp(-(((LAGS - x) / y) ** 2) / 2) for x in centres for y in widths])


# A candidate is one PSP at one latency.
GRID = len(PEAKS), len(LATENCIES)
CANDIDATES = _psps(LAGS - LATENCIES[:, None]).reshape(-1, len(LAGS)).round(9)
CANDIDATE_LATENCIES = np.tile(LATENCIES, len(PEAKS))
CANDIDATE_PRIOR = np.tile(LATENCY_PRIOR / len(PEAKS), len(PEAKS))
SIZES = np.repeat(_psps(np.linspace(0, SPAN, 1001)).mean(1), len(LATENCIES))

# Each kind of mimic has a bar: the deviance from which it is allowed for. Larger families have
# higher ones, since their best member fits noise better.
_MIMICS = [
    (_bells([0.15, 0.3, 0.6, 1.2, 2.5, 5, 10, 20], [0]), 5.0),  # synchrony, from a shared input
    (_bells([10, 20], [-20, -10, -5, 5, 10, 20]), 9.0),  # activity that passes through a network
    (LAGS[None] / LONGEST, 9.0),  # rates that follow one stimulus, at different lags
    (CANDIDATES[::5, ::-1], 16.0),  # a connection the other way
]
MIMICS = np.vstack([shapes for shapes, _ in _MIMICS])
BARS = np.concatenate([np.full(len(shapes), bar) for shapes, bar in _MIMICS])


def tails(candidate: int) -> NDArray:
    """Real PSPs decay in many ways. These take that up, so that the rise sets the latency."""
    latency = CANDIDATE_LATENCIES[candidate]
    return _bells([5.5], [latency + 19, latency + 29, latency + 40])

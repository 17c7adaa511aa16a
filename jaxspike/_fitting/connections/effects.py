"""The size and latency of each input's effect on one cell, averaged over the candidates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, softmax

from .scan import Scan
from .shapes import GRID, LATENCIES, LATENCY_PRIOR, LEADS, PEAKS, SIZES

_CLEAR = 0.01  # a p-value
_ROUNDS, _LATENCY_ROUNDS = 10, 3
_HALVINGS = 18
_BLUR = 0.5  # ms
_INERTIA = 0.2  # the inputs that an even spread over the shapes counts as


class Effects(NamedTuple):
    """One value an input. A weight is a mean change of the log rate; see `shapes.SPAN`."""

    weights: NDArray
    lows: NDArray  # of their 95% intervals
    highs: NDArray
    latencies: NDArray  # when the effect has a tenth of its height
    onsets: NDArray  # when it begins, at the early end of its uncertainty
    rises: NDArray  # from there to its peak; zero, if it is abrupt
    p: NDArray


def effects(scans: Sequence[Scan]) -> Effects:
    p, abrupt, _, heights, variances, evidence = map(np.array, zip(*scans))
    shares = _shares(evidence.reshape(-1, *GRID), heights.reshape(-1, *GRID) > 0)
    sizes, flat = heights * SIZES, shares.reshape(len(scans), -1)
    weights = np.vecdot(flat, sizes)
    errors = np.sqrt(variances) * SIZES
    lows, highs = (_quantile(flat, sizes, errors, level) for level in (0.025, 0.975))
    # An effect is not clear if its sign is not.
    p = np.where(lows * highs < 0, np.maximum(p, _CLEAR), p)
    latencies = shares.sum(1) @ LATENCIES
    doubts = np.sqrt(np.abs(shares.sum(1) @ LATENCIES**2 - latencies**2))
    onsets = np.maximum(latencies - shares.sum(2) @ LEADS - doubts, 0)
    onsets = np.where(np.isnan(abrupt), onsets, abrupt)
    rises = np.where(np.isnan(abrupt), shares.sum(2) @ PEAKS, 0)
    return Effects(weights, lows, highs, latencies, onsets, rises, p)


def _quantile(shares: NDArray, means: NDArray, errors: NDArray, level: float) -> NDArray:
    """Of the mixture of Gaussians in each row. A sharp peak that may be a broad one is skewed."""
    below, above = (means - 3 * errors).min(1), (means + 3 * errors).max(1)
    for _ in range(_HALVINGS):
        middle = (below + above) / 2
        is_low = np.vecdot(shares, ndtr((middle[:, None] - means) / errors)) < level
        below, above = np.where(is_low, middle, below), np.where(is_low, above, middle)
    return (below + above) / 2


def _shares(evidence: NDArray, excites: NDArray) -> NDArray:
    """The posterior over the candidates, `[inputs, shapes, latencies]`.

    A slow rise looks much like a late onset. A cell's inputs of one sign tend to share a shape, so
    how common each shape is gets learnt from them all, and that sharpens the latencies.
    """
    likelihoods = softmax(evidence, (1, 2)) * LATENCY_PRIOR
    by_sign = np.stack([likelihoods * excites, likelihoods * ~excites], 1)
    by_shape, usual = by_sign.sum(3), np.ones((2, GRID[0]))
    for _ in range(_ROUNDS):
        votes = by_shape * usual
        usual = (votes / votes.sum((1, 2), keepdims=True)).sum(0) + _INERTIA / GRID[0]
        usual /= usual.sum(1, keepdims=True)
    shares = (by_sign * usual[..., None]).sum(1)
    shares *= _usual_latencies(shares.sum(1)) / LATENCY_PRIOR
    return shares / shares.sum((1, 2), keepdims=True)


def _usual_latencies(chances: NDArray) -> NDArray:
    """Likewise learnt from all inputs, and smoothed. The prior counts as one more input."""
    blur = np.exp(-(((LATENCIES[:, None] - LATENCIES) / _BLUR) ** 2) / 2) * np.gradient(LATENCIES)
    blur /= blur.sum(1, keepdims=True)
    usual = LATENCY_PRIOR
    for _ in range(_LATENCY_ROUNDS):
        votes = chances * usual / LATENCY_PRIOR
        usual = (votes / votes.sum(1, keepdims=True)).sum(0) @ blur + LATENCY_PRIOR
    return usual

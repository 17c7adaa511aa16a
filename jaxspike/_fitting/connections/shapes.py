"""The shapes that a correlogram may hold, in units of log rate, at its `LAGS`.

A *candidate* is what a connection may look like: one of 24 PSPs, at one latency. A PSP is

    (x · exp(1 − x)) ^ order,    where x is its age over its time to peak

and its latency is the lag at which it has a tenth of its height. A *mimic* is something else that
makes two trains correlate, and could be taken for a connection.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import lambertw

from .correlogram import EDGES, LAGS, LONGEST_LAG

Shapes = Float[np.ndarray, "_shapes lags"]  # one shape a row

AVERAGED_SPAN = 10.0  # ms after its latency, over which the size of an effect is averaged
_LONGEST_LATENCY, TYPICAL_LATENCY = 20.0, 4.0  # ms

# Most PSPs rise smoothly. Those of the lower order rise at once, and decay slowly.
TIMES_TO_PEAK = np.append(np.geomspace(0.15, 13.0, 18), np.geomspace(0.6, 6.0, 6))  # ms
_ORDERS = np.repeat([1.5, 0.5], [18, 6])
TIMES_TO_TENTH = -lambertw(-(0.1 ** (1 / _ORDERS)) / np.e).real * TIMES_TO_PEAK
PSP_COUNT = len(TIMES_TO_PEAK)

# The prior on the latency is exponential, and each latency stands for the width of its bin.
LATENCIES = EDGES[(EDGES >= 0) & (EDGES <= _LONGEST_LATENCY)]
LATENCY_PRIOR = np.gradient(LATENCIES) * np.exp(-LATENCIES / TYPICAL_LATENCY)
LATENCY_PRIOR /= LATENCY_PRIOR.sum()


def _psps(after_latency: Float[np.ndarray, "..."]) -> Float[np.ndarray, "psps ..."]:
    """Every PSP, with a peak of 1, at these times in ms after its latency."""
    ages = np.maximum(after_latency[..., None] + TIMES_TO_TENTH, 0) / TIMES_TO_PEAK
    return np.moveaxis((ages * np.exp(1 - ages)) ** _ORDERS, -1, 0)


def _bells(*, stds: list[float], centres: list[float]) -> Shapes:
    """A Gaussian with a peak of 1 for each centre and each standard deviation, in ms."""
    return np.array(
        [np.exp(-(((LAGS - centre) / std) ** 2) / 2) for centre in centres for std in stds]
    )


# An array over the candidates is flat, and can be reshaped to `CANDIDATE_GRID`.
CANDIDATE_GRID = PSP_COUNT, len(LATENCIES)
CANDIDATES = _psps(LAGS - LATENCIES[:, None]).reshape(-1, len(LAGS)).round(9)
CANDIDATE_LATENCIES = np.tile(LATENCIES, PSP_COUNT)
CANDIDATE_PRIOR = np.tile(LATENCY_PRIOR / PSP_COUNT, PSP_COUNT)
# A candidate's mean over the `AVERAGED_SPAN`, which turns its height into a weight.
CANDIDATE_MEANS = np.repeat(_psps(np.linspace(0, AVERAGED_SPAN, 1001)).mean(axis=1), len(LATENCIES))


class _MimicFamily(NamedTuple):
    """Mimics with one cause."""

    shapes: Shapes
    # The deviance from which a member is allowed for. A larger family has a higher one, since its
    # best member fits noise better.
    threshold: float


_FAMILIES = [
    # Synchrony, from a shared input.
    _MimicFamily(_bells(stds=[0.15, 0.3, 0.6, 1.2, 2.5, 5, 10, 20], centres=[0]), threshold=5.0),
    # Activity that passes through a network.
    _MimicFamily(_bells(stds=[10, 20], centres=[-20, -10, -5, 5, 10, 20]), threshold=9.0),
    # Rates that follow one stimulus, at different lags.
    _MimicFamily(LAGS[None] / LONGEST_LAG, threshold=9.0),
    # A connection the other way: every fifth candidate, reversed in time.
    _MimicFamily(CANDIDATES[::5, ::-1], threshold=16.0),
]
MIMICS = np.vstack([family.shapes for family in _FAMILIES])
MIMIC_THRESHOLDS = np.concatenate(
    [np.full(len(family.shapes), family.threshold) for family in _FAMILIES]
)


def tails(candidate: int) -> Shapes:
    """Three bells that lie well after the latency of the candidate with this index.

    Real PSPs decay in many ways. These take that up, so that the rise alone sets the latency.
    """
    latency = CANDIDATE_LATENCIES[candidate]
    return _bells(stds=[5.5], centres=[latency + 19, latency + 29, latency + 40])

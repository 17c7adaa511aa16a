"""The size and latency of each input's effect on one target, averaged over the candidates.

No one candidate is known to be the true shape. So each counts by its posterior probability:

    posterior(PSP, latency) ∝ exp(evidence) · prior(PSP, given the sign) · prior(latency)
    weight = Σ posterior · height · the candidate's mean over 10 ms

Both priors are learnt from all the inputs of the target, by expectation-maximisation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, softmax

from ..types import ByInput
from .scan import Scan
from .shapes import (
    CANDIDATE_GRID,
    CANDIDATE_MEANS,
    LATENCIES,
    LATENCY_PRIOR,
    PSP_COUNT,
    TIMES_TO_PEAK,
    TIMES_TO_TENTH,
)

_CLEAR_P = 0.01
_PSP_ROUNDS, _LATENCY_ROUNDS = 10, 3  # of expectation-maximisation
_PSEUDO_INPUTS = 0.2  # a uniform prior over the PSPs counts as this many inputs
_LATENCY_SMOOTHING = 0.5  # ms
_BISECTIONS = 18

_ByCandidate = Float[np.ndarray, "inputs candidates"]
_OnCandidateGrid = Float[np.ndarray, "inputs psps latencies"]


class Effects(NamedTuple):
    """What each input does to one target. Times are in ms.

    Attributes:
        weights: The mean change of the log rate, over the 10 ms after the latency.
        lows: The lower ends of their 95% intervals.
        highs: The upper ends.
        latencies: When the effect has a tenth of its height.
        onsets: When it begins, at the early end of its uncertainty.
        rises: The time from its beginning to its peak; zero, if it is abrupt.
        p: The p-value of "not connected".
    """

    weights: ByInput
    lows: ByInput
    highs: ByInput
    latencies: ByInput
    onsets: ByInput
    rises: ByInput
    p: ByInput

    @classmethod
    def unknown(cls, inputs: int) -> "Effects":
        """For a target without spikes, which says nothing about any of its `inputs`."""
        return cls(
            weights=np.zeros(inputs),
            lows=np.full(inputs, -np.inf),
            highs=np.full(inputs, np.inf),
            latencies=np.full(inputs, np.nan),
            onsets=np.zeros(inputs),
            rises=np.zeros(inputs),
            p=np.ones(inputs),
        )


def estimate_effects(scans: Sequence[Scan]) -> Effects:
    """Averages over the candidates, given the scan of each input of one target."""
    heights = np.array([scan.heights for scan in scans])
    evidence = np.array([scan.evidence for scan in scans])
    posterior = _candidate_posterior(
        evidence.reshape(-1, *CANDIDATE_GRID), excites=heights.reshape(-1, *CANDIDATE_GRID) > 0
    )

    by_candidate = posterior.reshape(len(scans), -1)
    means = heights * CANDIDATE_MEANS
    stds = np.sqrt([scan.variances for scan in scans]) * CANDIDATE_MEANS
    lows, highs = (_mixture_quantile(by_candidate, means, stds, level) for level in (0.025, 0.975))
    p = np.array([scan.p for scan in scans])

    by_latency, by_psp = posterior.sum(axis=1), posterior.sum(axis=2)
    latencies = by_latency @ LATENCIES
    latency_stds = np.sqrt(np.abs(by_latency @ LATENCIES**2 - latencies**2))
    smooth_onsets = np.maximum(latencies - by_psp @ TIMES_TO_TENTH - latency_stds, 0)
    abrupt_onsets = np.array([scan.abrupt_onset for scan in scans])
    is_smooth = np.isnan(abrupt_onsets)
    return Effects(
        weights=np.vecdot(by_candidate, means),
        lows=lows,
        highs=highs,
        latencies=latencies,
        onsets=np.where(is_smooth, smooth_onsets, abrupt_onsets),
        rises=np.where(is_smooth, by_psp @ TIMES_TO_PEAK, 0),
        # An effect whose interval includes zero cannot count as a clear connection.
        p=np.where(lows * highs < 0, np.maximum(p, _CLEAR_P), p),
    )


def _mixture_quantile(
    shares: _ByCandidate, means: _ByCandidate, stds: _ByCandidate, level: float
) -> ByInput:
    """A quantile of the mixture of Gaussians in each row, by bisection.

    One Gaussian would not do: the size of a sharp peak that may be a broad one is skewed.
    """
    below, above = (means - 3 * stds).min(axis=1), (means + 3 * stds).max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        is_low = np.vecdot(shares, ndtr((middle[:, None] - means) / stds)) < level
        below, above = np.where(is_low, middle, below), np.where(is_low, above, middle)
    return (below + above) / 2


def _candidate_posterior(
    evidence: _OnCandidateGrid, excites: Bool[np.ndarray, "inputs psps latencies"]
) -> _OnCandidateGrid:
    """The probability of each candidate, for each input.

    A slow rise looks much like a late onset. A cell's inputs of one sign tend to share a PSP, so
    how common each PSP is gets learnt from them all, and that sharpens the latencies.
    """
    joint = softmax(evidence, axis=(1, 2)) * LATENCY_PRIOR
    by_sign = np.stack([joint * excites, joint * ~excites], axis=1)
    psp_prior = _learn_psp_prior(by_sign.sum(axis=3))
    posterior = (by_sign * psp_prior[..., None]).sum(axis=1)
    posterior *= _learn_latency_prior(posterior.sum(axis=1)) / LATENCY_PRIOR
    return posterior / posterior.sum(axis=(1, 2), keepdims=True)


def _learn_psp_prior(
    likelihoods: Float[np.ndarray, "inputs signs psps"],
) -> Float[np.ndarray, "signs psps"]:
    """How common each PSP is among the exciting inputs, and among the inhibiting ones."""
    prior = np.ones((2, PSP_COUNT))
    for _ in range(_PSP_ROUNDS):
        joint = likelihoods * prior
        posteriors = joint / joint.sum(axis=(1, 2), keepdims=True)
        prior = posteriors.sum(axis=0) + _PSEUDO_INPUTS / PSP_COUNT
        prior /= prior.sum(axis=1, keepdims=True)
    return prior


def _learn_latency_prior(
    under_fixed_prior: Float[np.ndarray, "inputs latencies"],
) -> Float[np.ndarray, " latencies"]:
    """How common each latency is among the inputs, smoothed, and up to a factor.

    The argument is each input's posterior under `LATENCY_PRIOR`, which counts as one more input.
    """
    distances = (LATENCIES[:, None] - LATENCIES) / _LATENCY_SMOOTHING
    smoothing = np.exp(-(distances**2) / 2) * np.gradient(LATENCIES)
    smoothing /= smoothing.sum(axis=1, keepdims=True)
    prior = LATENCY_PRIOR
    for _ in range(_LATENCY_ROUNDS):
        joint = under_fixed_prior * prior / LATENCY_PRIOR
        posteriors = joint / joint.sum(axis=1, keepdims=True)
        prior = posteriors.sum(axis=0) @ smoothing + LATENCY_PRIOR
    return prior

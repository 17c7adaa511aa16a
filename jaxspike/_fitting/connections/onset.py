"""Finds the lag at which an effect of any shape begins abruptly.

A single PSP would miss a sharp peak in front of a slow hump. So at each latency, eight alpha PSPs
that all begin there are fitted together, beside the background. With a Gaussian prior on their
weights, the information matrix I and the scores s, the support for that latency is

    log evidence = ½ (sᵀ I⁻¹ s − log det I)
"""

import numpy as np

from .correlogram import LAGS
from .regression import LogRatios
from .shapes import LATENCIES, Shapes

# An onset is abrupt if one that is `_EARLIER` loses this much evidence.
_DECISIVE_NATS, _DECISIVE_SHARE = 25.0, 0.015
_EARLIER = 2.0  # ms
_PRIOR_STD = 3.0  # of each weight

_TAUS = np.geomspace(0.15, 20, 8)  # ms
_SCALED_AGES = np.maximum(LAGS - LATENCIES[:, None, None], 0) / _TAUS[:, None]
_PSPS = _SCALED_AGES * np.exp(-_SCALED_AGES)  # [latencies, taus, lags]


def abrupt_onset(ratios: LogRatios, background: Shapes, dispersion: float) -> float:
    """The latency in ms at which an effect clearly begins, or NaN if there is none.

    `dispersion` is how much more the counts vary than independent Poisson counts would.
    """
    backgrounds = np.broadcast_to(background, (len(LATENCIES), *background.shape))
    design = _PRIOR_STD * np.hstack([_PSPS, backgrounds])  # so that the prior is the identity
    weighted = design * (ratios.precisions / dispersion)
    information = weighted @ design.mT + np.eye(design.shape[1])
    scores = weighted @ ratios.values
    gains = np.vecdot(scores, np.linalg.solve(information, scores[..., None])[..., 0])
    evidence = (gains - np.linalg.slogdet(information).logabsdet) / 2
    best = evidence.argmax()
    # A smooth effect is fitted as well from any earlier start.
    loss = evidence[best] - max(np.interp(LATENCIES[best] - _EARLIER, LATENCIES, evidence), 0)
    is_abrupt = loss > _DECISIVE_NATS + _DECISIVE_SHARE * abs(evidence[best])
    return LATENCIES[best] if is_abrupt else np.nan

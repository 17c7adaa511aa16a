"""The simplest model of a driven neuron: it relays every input spike, after a fixed lag.

A fit is scored beside this baseline. The lag also sets the delays from which training starts.
"""

import numpy as np

from .._model.spikes import Trains
from .types import Train

_BIN, _LONGEST_LAG = 0.1, 15.0  # ms


def commonest_lag(inputs: Trains, desired: Trains) -> float:
    """The most frequent time from an input spike to a desired one, up to 15 ms."""
    causes, effects = np.sort(np.concatenate(inputs)), np.sort(np.concatenate(desired))
    is_followed = effects.searchsorted(causes + _LONGEST_LAG) > effects.searchsorted(causes)
    causes = causes[is_followed]
    edges = np.arange(_BIN / 2, _LONGEST_LAG, _BIN)
    # The pairs with a lag under each edge; their differences are the cross-correlogram.
    pairs_under = np.array([effects.searchsorted(causes + edge).sum() for edge in edges])
    return float(edges[np.argmax(np.diff(pairs_under))] + _BIN / 2)


def relay(inputs: Trains, lag: float) -> Train:
    """All the input spikes as one train, `lag` ms later."""
    return np.sort(np.concatenate(inputs)) + lag

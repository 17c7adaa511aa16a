"""The simplest model of a driven neuron: every input spike is passed on."""

import numpy as np

from .._spikes import Trains

_BIN, _LONGEST = 0.1, 15.0  # ms


def commonest_lag(inputs: Trains, desired: Trains) -> float:
    """The most frequent time from an input spike to a desired one, up to 15 ms."""
    causes, effects = np.sort(np.concatenate(inputs)), np.sort(np.concatenate(desired))
    lags = np.arange(_BIN, _LONGEST, _BIN)
    # The pairs with a lag under each edge; their differences are the cross-correlogram.
    edges = np.append(lags - _BIN / 2, _LONGEST - _BIN / 2)
    under = np.array([np.searchsorted(effects, causes + edge).sum() for edge in edges])
    return float(lags[np.argmax(np.diff(under))])


def relay(inputs: Trains, lag: float) -> np.ndarray:
    return np.sort(np.concatenate(inputs)) + lag

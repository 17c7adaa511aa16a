"""The simplest model of a driven neuron: every input spike is passed on."""

import numpy as np

from .._model.spikes import Trains

_BIN, _LONGEST = 0.1, 15.0  # ms


def commonest_lag(inputs: Trains, desired: Trains) -> float:
    """The most frequent time from an input spike to a desired one, up to 15 ms."""
    causes, effects = np.sort(np.concatenate(inputs)), np.sort(np.concatenate(desired))
    causes = causes[effects.searchsorted(causes + _LONGEST) > effects.searchsorted(causes)]
    edges = np.arange(_BIN / 2, _LONGEST, _BIN)
    # The pairs with a lag under each edge; their differences are the cross-correlogram.
    under = np.array([effects.searchsorted(causes + edge).sum() for edge in edges])
    return float(edges[np.argmax(np.diff(under))] + _BIN / 2)


def relay(inputs: Trains, lag: float) -> np.ndarray:
    return np.sort(np.concatenate(inputs)) + lag

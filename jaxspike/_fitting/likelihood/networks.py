"""Fitted cells as a layer of the library's neurons. Each input has a synapse for each PSP."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._model.layer import Layer
from ..._model.network import Network
from ..._running.escape import SOFTNESS
from ...kernels import Alpha, Exponentials
from .cell import HISTORY_TAUS, MEMORY, Cell


def as_network(
    cells: Sequence[Cell],
    levels: Sequence[float],
    refractory: Sequence[float],
    memory: float = MEMORY,
) -> tuple[Network, list[int]]:
    """Each neuron is at its threshold when its cell's log rate is at its level.

    Also gives the input that drives each channel.
    """
    taus = max((cell.taus for cell in cells), key=len)
    weights = np.array([np.pad(x.weights, [(0, 0), (len(taus) - len(x.taus), 0)]) for x in cells])
    history, bias, delays = (
        np.array(x) for x in zip(*((x.history, x.bias, x.delays) for x in cells))
    )
    height: NDArray = SOFTNESS * (np.array(levels) - bias)  # of the threshold, over rest
    # A threshold must be positive. A cell that fires at rest gets a bias instead.
    threshold = np.where(height > 0, height, 1)
    layer = Layer(
        SOFTNESS * weights.reshape(len(cells), -1),
        np.repeat(delays, len(taus), 1),
        Alpha(np.tile(taus, delays.shape[1])),
        Exponentials(SOFTNESS * history.T, HISTORY_TAUS),
        threshold,
        np.array(refractory),
        bias=None if (height > 0).all() else threshold - height,
    )
    return Network([layer], memory), np.repeat(np.arange(delays.shape[1]), len(taus)).tolist()

"""Turns fitted cells into one layer of the library's neurons.

A cell's kernel is a sum of PSPs, and a synapse of the library has one. So each input drives a
channel for each time constant. The history filter becomes the AHP, and

    potential − threshold = SOFTNESS · (log rate − level)
"""

from collections.abc import Sequence

import numpy as np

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
    """A network with a neuron for each cell.

    Args:
        cells: They all have the same inputs.
        levels: For each cell, the log rate at which its neuron is at its threshold.
        refractory: For each cell, its refractory time in ms.
        memory: The time in ms after which the network forgets a spike.

    Returns:
        The network, and the index of the input that drives each of its channels.
    """
    # A cell that lacks the fastest PSPs gets weights of zero for them.
    taus = max((cell.taus for cell in cells), key=len)
    weights = np.array(
        [np.pad(cell.weights, [(0, 0), (len(taus) - len(cell.taus), 0)]) for cell in cells]
    )
    history = np.array([cell.history for cell in cells])
    delays = np.array([cell.delays for cell in cells])
    input_count = delays.shape[1]

    over_rest = SOFTNESS * np.subtract(levels, [cell.bias for cell in cells])
    # A threshold must be positive. A cell that fires at rest gets a bias instead.
    threshold = np.where(over_rest > 0, over_rest, 1)
    layer = Layer(
        weights=SOFTNESS * weights.reshape(len(cells), -1),
        delays=np.repeat(delays, len(taus), axis=1),
        psp=Alpha(np.tile(taus, input_count)),
        ahp=Exponentials(SOFTNESS * history.T, HISTORY_TAUS),
        threshold=threshold,
        refractory=np.array(refractory),
        bias=None if (over_rest > 0).all() else threshold - over_rest,
    )
    return Network([layer], memory), np.repeat(np.arange(input_count), len(taus)).tolist()

"""Runs a neuron on a grid of time, given what its inputs add at each step.

The exact engine cannot run one whose threshold is noisy, and would be slow to try a hundred.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

_LOOK = 4096  # steps that are searched at once


def crossings(excess: NDArray, history: NDArray, dead: int, most: float = np.inf) -> NDArray:
    """The steps at which `excess` is above zero, when each of them changes what follows.

    Args:
        excess: The potential over the threshold, without the neuron's own spikes. It is changed.
        history: What a spike adds to the steps after it.
        dead: How many of those cannot fire.
        most: Stop after this many.
    """
    fired: list[int] = []
    now, history = 0, history.astype(excess.dtype)
    while now < len(excess) and len(fired) < most:
        is_above = excess[now : now + _LOOK] > 0
        first = int(is_above.argmax())
        if not is_above[first]:
            now += _LOOK
            continue
        fired.append(now := now + first)
        after = excess[now + 1 : now + 1 + len(history)]
        after += history[: len(after)]
        now += 1 + dead
    return np.array(fired, int)


def crossings_in_pieces(pieces: Iterable[NDArray], history: NDArray, dead: int) -> NDArray:
    """Likewise, for an `excess` that is too long to hold at once."""
    history = np.where(np.arange(len(history)) < dead, -np.inf, history)
    fired, first = np.empty(0, int), 0
    for excess in pieces:
        for step in fired[fired.searchsorted(first - len(history)) :]:
            rest = history[first - step - 1 :][: len(excess)]
            excess[: len(rest)] += rest
        fired = np.append(fired, first + crossings(excess, history, dead))
        first += len(excess)
    return fired

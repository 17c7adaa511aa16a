"""Scores that compare two spike trains. They are NumPy functions, without gradients."""

import numpy as np
from numpy.typing import ArrayLike

from ._common.times import has_unit, hertz, positive_time
from ._model.spikes import as_trains

__all__ = ["coincidence_factor", "victor_purpura"]


def coincidence_factor(
    predicted: ArrayLike, recorded: ArrayLike, duration: float, window: float = 2.0
) -> float:
    """Γ: 1 for a perfect prediction, and 0 for chance at the predicted rate.

    `Γ = (hits - c N_rec) / (½ (N_pred + N_rec) (1 - c))`, with `c = 2 window N_pred / duration`.
    It is NaN if both trains are empty, or if the prediction is so dense that `c` reaches 1.

    Args:
        predicted: One train, in ms.
        recorded: One train, in ms.
        duration: The length of the time that both cover, in ms.
        window: A hit pairs one spike of each train, at most this far apart.
    """
    (ours,), (theirs,) = as_trains([predicted], "predicted"), as_trains([recorded], "recorded")
    window = positive_time(window, "window")
    chance = 2 * window * len(ours) / positive_time(duration, "duration")
    if chance >= 1 or len(ours) + len(theirs) == 0:
        return float("nan")
    # Taking the earliest free partner each time pairs as many spikes as any matching can.
    firsts, ends = theirs.searchsorted(ours - window), theirs.searchsorted(ours + window, "right")
    firsts, ends = firsts[firsts < ends], ends[firsts < ends]
    competes = np.append(firsts[1:] < ends[:-1], False)[: len(firsts)]  # with the next spike
    competes |= np.roll(competes, 1)
    hits, free = int((~competes).sum()), 0
    for first, end in zip(firsts[competes].tolist(), ends[competes].tolist()):
        if max(first, free) < end:
            hits, free = hits + 1, max(first, free) + 1
    return (hits - chance * len(theirs)) / (0.5 * (len(ours) + len(theirs)) * (1 - chance))


def victor_purpura(first: ArrayLike, second: ArrayLike, cost: float = 0.1) -> float:
    """The least cost of turning one train into the other. Adding or removing a spike costs 1.

    Args:
        first: One train, in ms.
        second: One train, in ms.
        cost: Of moving a spike by 1 ms (the usual `q`).
    """
    (ours,), (theirs,) = as_trains([first], "first"), as_trains([second], "second")
    cost = hertz(cost, "cost") / 1000 if has_unit(cost) else cost
    if not 0 <= cost < np.inf:
        raise ValueError(f"cost must be finite and non-negative, but got {cost}")
    # The most that moves save over removing and adding, for each start of the second train.
    saved = np.zeros(len(theirs) + 1)
    for time in ours:
        moved = saved[:-1] + 2 - cost * np.abs(time - theirs)
        saved[1:] = np.maximum.accumulate(np.maximum(saved[1:], moved))
    return float(len(ours) + len(theirs) - saved[-1])

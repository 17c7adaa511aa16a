"""Scores that compare two spike trains.

They are NumPy functions, without gradients. The errors that can be differentiated are in `losses`.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ._common.times import has_unit, hertz, positive_time
from ._model.spikes import as_trains

__all__ = ["coincidence_factor", "victor_purpura"]


def coincidence_factor(
    predicted: ArrayLike, recorded: ArrayLike, duration: float, window: float = 2.0
) -> float:
    """The coincidence factor Γ: 1 for a perfect prediction, and 0 for chance at the predicted rate.

    A hit pairs a predicted spike with a recorded one, and no spike is in two pairs. With the
    numbers N of spikes, and the hits c that chance would give each recorded spike:

        Γ = (hits − c · N_recorded) / (½ (N_predicted + N_recorded) (1 − c))
        c = 2 · window · N_predicted / duration

    Args:
        predicted: One train, in ms.
        recorded: One train, in ms.
        duration: The length of the time that both cover, in ms.
        window: The two spikes of a hit are at most this many ms apart.

    Returns:
        Γ, which is negative for a prediction that is worse than chance. It is NaN if both trains
        are empty, or if the prediction is so dense that c reaches 1.

    Examples:
        >>> import jaxspike as js
        >>> recorded = [100.0, 300.0, 500.0, 700.0]
        >>> round(js.metrics.coincidence_factor([101.0, 299.0, 500.5, 701.5], recorded, 1000.0), 2)
        1.0
        >>> round(js.metrics.coincidence_factor([101.0, 299.0, 550.0, 900.0], recorded, 1000.0), 2)
        0.49
    """
    (predicted,) = as_trains([predicted], "predicted")
    (recorded,) = as_trains([recorded], "recorded")
    window = positive_time(window, "window")
    chance = 2 * window * len(predicted) / positive_time(duration, "duration")
    total = len(predicted) + len(recorded)
    if chance >= 1 or total == 0:
        return float("nan")
    hits = _count_hits(predicted, recorded, window)
    return (hits - chance * len(recorded)) / (0.5 * total * (1 - chance))


def _count_hits(
    predicted: Float[np.ndarray, " predicted"],
    recorded: Float[np.ndarray, " recorded"],
    window: float,
) -> int:
    """The most pairs that two sorted trains can form, of spikes within `window` of each other."""
    # The partners that a predicted spike could take are `recorded[first:end]`.
    firsts = recorded.searchsorted(predicted - window)
    ends = recorded.searchsorted(predicted + window, "right")
    has_partner = firsts < ends
    firsts, ends = firsts[has_partner], ends[has_partner]

    # Most spikes share no partner with a neighbour. They are hits, and need no loop.
    shares_with_next = np.append(firsts[1:] < ends[:-1], False)[: len(firsts)]
    competes = shares_with_next | np.roll(shares_with_next, 1)
    hits = int((~competes).sum())

    # Taking the earliest free partner each time pairs as many spikes as any matching can.
    first_free = 0
    for first, end in zip(firsts[competes].tolist(), ends[competes].tolist()):
        partner = max(first, first_free)
        if partner < end:
            hits, first_free = hits + 1, partner + 1
    return hits


def victor_purpura(first: ArrayLike, second: ArrayLike, cost: float = 0.1) -> float:
    """The Victor-Purpura distance: the least cost of turning one train into the other.

    Adding or removing a spike costs 1, and moving one costs q for each ms. With the numbers N of
    spikes, and over all ways to pair spikes of the two trains:

        distance = N_first + N_second − max Σ_pairs (2 − q · |t_first − t_second|)

    At a given rate of spikes, the work is linear in their number.

    Args:
        first: One train, in ms.
        second: One train, in ms.
        cost: q, per ms. Spikes that are more than 2 / q apart count as unrelated.

    Returns:
        The distance. It is 0 for equal trains, and at most the number of spikes in both.

    Examples:
        One spike is moved by 2 ms, for 0.2, and another is removed, for 1.

        >>> import jaxspike as js
        >>> round(js.metrics.victor_purpura([5.0, 100.0], [7.0], cost=0.1), 3)
        1.2
    """
    (first,), (second,) = as_trains([first], "first"), as_trains([second], "second")
    cost = hertz(cost, "cost") / 1000 if has_unit(cost) else cost
    if not 0 <= cost < np.inf:
        raise ValueError(f"cost must be finite and non-negative, but got {cost}")
    if cost == 0:
        return float(abs(len(first) - len(second)))
    # Only a pair within 2 / q saves anything, so a spike's partners are `second[start:end]`.
    starts = second.searchsorted(first - 2 / cost).tolist()
    ends = second.searchsorted(first + 2 / cost, "right").tolist()
    # Dynamic programming: `savings[n]` is the best sum over pairs, between the spikes of the first
    # train so far and the earliest n spikes of the second. Beyond `reached` it grows no more, so
    # those entries are filled in only when they are needed.
    savings, reached = np.zeros(len(second) + 1), 0
    for time, start, end in zip(first.tolist(), starts, ends):
        savings[reached : end + 1], reached = savings[reached], end
        band = savings[start : end + 1]
        if_paired = band[:-1] + 2 - cost * np.abs(time - second[start:end])
        band[1:] = np.maximum.accumulate(np.maximum(band[1:], if_paired))
    return float(len(first) + len(second) - savings[reached])

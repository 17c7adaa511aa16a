"""Runs a neuron on a grid of time, in NumPy, given what its inputs add at each step.

Escape noise and fitting need this. The exact engine cannot run a neuron whose threshold is noisy,
and it would be slow to try a hundred thresholds.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

_LOOKAHEAD = 4096  # steps that are searched at once


def crossings(
    excess: Float[np.ndarray, " steps"],
    ahp: Float[np.ndarray, " ages"],
    dead: int,
    most: float = np.inf,
) -> Int[np.ndarray, " spikes"]:
    """The steps at which the neuron fires: those at which `excess`, with its AHPs, is above zero.

    Args:
        excess: The potential less the threshold, without the neuron's own spikes. Their effect is
            added to it in place.
        ahp: What a spike adds to each of the steps after it.
        dead: The refractory period, as the number of steps after a spike that cannot fire.
        most: The number of spikes after which to stop.
    """
    fired: list[int] = []
    step, ahp = 0, ahp.astype(excess.dtype)
    while step < len(excess) and len(fired) < most:
        is_above = excess[step : step + _LOOKAHEAD] > 0
        first = int(is_above.argmax())
        if not is_above[first]:
            step += _LOOKAHEAD
            continue
        step += first
        fired.append(step)
        after = excess[step + 1 : step + 1 + len(ahp)]
        after += ahp[: len(after)]
        step += 1 + dead
    return np.array(fired, int)


def crossings_in_pieces(
    pieces: Iterable[Float[np.ndarray, " _steps"]], ahp: Float[np.ndarray, " ages"], dead: int
) -> Int[np.ndarray, " spikes"]:
    """`crossings` for an `excess` that is too long to hold at once, and so comes in pieces."""
    # As a part of the AHP, a refractory period reaches into the next piece too.
    ahp = np.where(np.arange(len(ahp)) < dead, -np.inf, ahp)
    fired, first_step = np.empty(0, int), 0
    for excess in pieces:
        still_acting = fired[fired.searchsorted(first_step - len(ahp)) :]
        for spike in still_acting:
            remainder = ahp[first_step - spike - 1 :][: len(excess)]
            excess[: len(remainder)] += remainder
        fired = np.append(fired, first_step + crossings(excess, ahp, dead))
        first_step += len(excess)
    return fired

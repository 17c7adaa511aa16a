"""Central differences, with a step that suits each parameter.

A step that is too long measures curvature, as at a spike that nearly grazes the threshold. One that
is too short measures rounding, as late in a long trial. No one step avoids both for every model.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

_RATIO = math.e  # between steps; with a whole ratio, rounded differences could agree by chance
_STEPS_EACH_WAY = 6


class Difference(NamedTuple):
    """A derivative, as finite differences estimate it."""

    slope: float
    note: str  # why it does not count; empty if it does


def refined(
    difference_for: Callable[[float], Difference], step: float, accuracy: float
) -> Difference:
    """The estimate from the steps around `step` that agree best with each other.

    It never sees the gradient that it is to check. If even those steps differ by more than
    `accuracy`, the estimate has a note.
    """
    steps = (step * _RATIO**power for power in range(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1))
    slopes = [None if note else slope for slope, note in map(difference_for, steps)]
    # The error of a central difference grows with the square of its step, so it can be taken out.
    extrapolated = [
        None if short is None or long is None else short + (short - long) / (_RATIO**2 - 1)
        for short, long in pairwise(slopes)
    ]
    # Zeros are left out too: steps that are lost in rounding would agree on them perfectly.
    candidates = [
        (abs(short - long), long) for short, long in pairwise(extrapolated) if short and long
    ]
    if not candidates:
        return difference_for(step)
    disagreement, slope = min(candidates)
    note = "" if disagreement <= accuracy else "its finite differences settle at no step"
    return Difference(slope, note)

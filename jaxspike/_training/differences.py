"""Central differences, with a step that suits each parameter.

A step that is too long measures curvature, as at a spike that nearly grazes the threshold. One that
is too short measures rounding, as late in a long trial. No one step avoids both for every model.
"""

import math
from collections.abc import Callable
from itertools import pairwise

# From a step to the central difference, and why it does not count, if it does not.
Difference = Callable[[float], tuple[float, str]]

_RATIO = math.e  # with a whole ratio, rounded differences could agree by chance
_STEPS_EACH_WAY = 6


def refined(difference: Difference, step: float, accuracy: float) -> tuple[float, str]:
    """The estimate from the steps around `step` that agree best with each other.

    It never sees the gradient that it is to check.
    """
    steps = (step * _RATIO**power for power in range(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1))
    slopes = [None if note else slope for slope, note in map(difference, steps)]
    # The error of a central difference grows with the square of its step, so it can be taken out.
    extrapolated = [
        None if short is None or long is None else short + (short - long) / (_RATIO**2 - 1)
        for short, long in pairwise(slopes)
    ]
    neighbours = [(abs(x - y), y) for x, y in pairwise(extrapolated) if x and y]
    if not neighbours:
        return difference(step)
    spread, slope = min(neighbours)
    return slope, "" if spread <= accuracy else "its finite differences settle at no step"

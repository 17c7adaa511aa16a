"""Upper bounds on the potential over an interval, which is why the search misses no crossing.

Each summand is bounded by itself, from the landmarks of its kernel, and the search adds the bounds
up. There are two kinds: a constant `ceiling`, which is cheap, and a `line`, which is tight.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._common.types import Time
from ..._xla.arrays import fast_max
from ...kernels._base import Kernel, Landmark, Landmarks
from .potential import BySummand, Summands


class Line(NamedTuple):
    """On `[start, end]`, `f(t) <= value + slope * (t - start)`, with equality at `start`."""

    value: BySummand
    slope: BySummand


def has_ceiling(landmarks: object) -> bool:
    """Whether `ceiling` holds for a kernel: it must have just one peak."""
    return isinstance(landmarks, Landmarks) and len(landmarks.peaks) == 1


def ceiling(
    summands: Summands, start: Float[Array, "..."], end: Float[Array, "..."], memory: float
) -> BySummand:
    """No less than each summand on `[start, end]`: its peak, or its value at `start` if past that.

    It takes one evaluation of the kernel, and gives no credit for inhibition.
    """
    (young,), (old,), (peak,) = summands.ages(start), summands.ages(end), summands.landmarks.peaks
    # A kernel that peaks as it begins is zero at age 0 itself.
    just_after_peak = peak.age + jnp.finfo(peak.age.dtype).eps ** 2
    highest = summands.weight * summands.kernel._shape(fast_max(young, just_after_peak))
    return jnp.where((old > 0) & (start < summands.expiry(memory)), fast_max(highest, 0), 0)


def line(
    summands: Summands, start: Time, end: Time, memory: float, is_concave: bool = False
) -> Line:
    """A line that lies above each summand on `[start, end]`.

    `is_concave` promises that every response has begun, and lies under its tangents.
    """
    kernel, weight = summands.kernel, summands.weight
    first, tangent = jax.jvp(
        lambda time: summands.values(time, memory), (start,), (jnp.ones_like(start),)
    )
    if is_concave:
        slope = tangent
    elif isinstance(kernel, Kernel):
        slope = _slope_of_response(summands, start, end, Line(first, tangent))
    elif kernel._grid is None:  # an n-ary term that knows the range of its slope
        young, old = summands.ages(start), summands.ages(end)
        low, high = kernel._slopes(summands.landmarks, young, old)
        steepest = fast_max(weight * low, weight * high)
        has_begun, will_begin = (reduce(jnp.minimum, ages) > 0 for ages in (young, old))
        slope = jnp.where(has_begun, steepest, jnp.where(will_begin, fast_max(steepest, 0), 0))
    else:  # only an estimate, so the search keeps its steps short and checks where they land
        slope = fast_max(tangent, (summands.values(end, memory) - first) / (end - start))

    # A response that is forgotten within the interval jumps to zero.
    expiry = summands.expiry(memory)
    up_to_zero = fast_max(-first, 0) / (expiry - start)
    slope = jnp.where(expiry <= end, fast_max(slope, up_to_zero), slope)
    return Line(first, jnp.where(start < expiry, slope, 0))


def _slope_of_response(summands: Summands, start: Time, end: Time, tangent: Line) -> BySummand:
    (young,), (old,) = summands.ages(start), summands.ages(end)
    last = summands.weight * summands.kernel(old)

    def highest(at_ends: BySummand, landmarks: tuple[Landmark, ...]) -> BySummand:
        """The larger of a value at the interval's ends, and those at the landmarks inside it."""
        for age, height in landmarks:
            is_inside = (young <= age) & (age < old)
            at_ends = jnp.where(is_inside, fast_max(at_ends, summands.weight * height), at_ends)
        return at_ends

    # A convex piece lies under its chord, and a concave one under its first tangent.
    chord = (last - tangent.value) / jnp.where(young > 0, end - start, old)
    slope = highest(fast_max(tangent.slope, chord), summands.landmarks.bends)

    # A spike yet to arrive adds nothing while it waits, and then rises at that slope to
    # its top at most. The steepest line from `start` goes to that corner, which is reached after
    # `-young + top / slope`.
    top = highest(last, summands.landmarks.peaks)
    delayed = jnp.where(top > 0, top * slope / (top - young * slope), 0)
    return jnp.where(young > 0, slope, delayed)

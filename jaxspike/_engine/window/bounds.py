"""Upper bounds on the potential over an interval: why the search cannot miss a crossing.

Each tuple of spikes is bounded by itself, and the caller sums the bounds.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._xla.arrays import larger
from ...kernels._base import Kernel, Landmarks
from .potential import Tuples


class Line(NamedTuple):
    """On `[start, end]`, `f(t) <= value + slope * (t - start)`, with equality at `start`."""

    value: Array
    slope: Array


def has_ceiling(landmarks: Any) -> bool:
    return isinstance(landmarks, Landmarks) and len(landmarks.peaks) == 1


def ceiling(spikes: Tuples, start: Array, end: Array, memory: float) -> Array:
    """No less than each response on `[start, end]`, for kernels with one peak.

    It takes one evaluation, and gives no credit for inhibition.
    """
    (young,), (old,), (peak,) = spikes.ages(start), spikes.ages(end), spikes.landmarks.peaks
    highest = spikes.weight * spikes.kernel._shape(larger(young, peak.age + _just_after(peak.age)))
    return jnp.where((old > 0) & (start < spikes.expiry(memory)), larger(highest, 0), 0)


def line(tuples: Tuples, start: Array, end: Array, memory: float, is_concave: bool = False) -> Line:
    """`is_concave` says that every response has begun, and lies under its tangents."""
    first, tangent = jax.jvp(lambda t: tuples.shares(t, memory), (start,), (jnp.ones_like(start),))
    if is_concave:
        slope = tangent
    elif isinstance(tuples.kernel, Kernel):
        slope = _slope_of_response(tuples, start, end, Line(first, tangent))
    elif tuples.kernel._grid is None:
        low, high = tuples.kernel._slopes(tuples.landmarks, tuples.ages(start), tuples.ages(end))
        steepest = larger(tuples.weight * low, tuples.weight * high)
        begun = [reduce(jnp.minimum, tuples.ages(time)) > 0 for time in (start, end)]
        slope = jnp.where(begun[0], steepest, jnp.where(begun[1], larger(steepest, 0), 0))
    else:  # only an estimate, so the search keeps its steps short and checks where they land
        slope = larger(tangent, (tuples.shares(end, memory) - first) / (end - start))

    # A response that is forgotten within the interval jumps to zero.
    expiry = tuples.expiry(memory)
    slope = jnp.where(expiry <= end, larger(slope, larger(-first, 0) / (expiry - start)), slope)
    return Line(first, jnp.where(start < expiry, slope, 0))


def _slope_of_response(spikes: Tuples, start: Array, end: Array, tangent: Line) -> Array:
    (young,), (old,) = spikes.ages(start), spikes.ages(end)
    last = spikes.weight * spikes.kernel(old)

    def highest(at_ends: Array, landmarks: tuple) -> Array:
        for age, height in landmarks:
            inside = (young <= age) & (age < old)
            at_ends = jnp.where(inside, larger(at_ends, spikes.weight * height), at_ends)
        return at_ends

    # A convex stretch lies under its chord, and a concave one under its first tangent.
    chord = (last - tangent.value) / jnp.where(young > 0, end - start, old)
    slope = highest(larger(tangent.slope, chord), spikes.landmarks.bends)

    # A spike yet to arrive adds nothing while it waits, and then rises to its top at most.
    top = highest(last, spikes.landmarks.peaks)
    delayed = jnp.where(top > 0, top * slope / (top - young * slope), 0)
    return jnp.where(young > 0, slope, delayed)


def _just_after(age: Array) -> Array:
    """A kernel that peaks as it begins is zero at age 0 itself."""
    return jnp.finfo(age.dtype).eps ** 2

"""Upper bounds on the potential over an interval: why the search cannot miss a crossing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .potential import Drive, Neurons, total


class Bound(NamedTuple):
    """On `[start, end]`, `f(t) <= ceiling` and `f(t) <= f(start) + slope * (t - start)`."""

    ceiling: Array
    slope: Array


def bound_potential(neurons: Neurons, start: Array, end: Array) -> Bound:
    bounds = [bound_drive(drive, start, end, neurons.memory) for drive in neurons.drives]
    return Bound(*(sum(parts[1:], parts[0]) for parts in zip(*bounds)))


def bound_drive(drive: Drive, start: Array, end: Array, memory: float) -> Bound:
    """Bounds each spike's response by itself, and sums the bounds."""
    assert drive.landmarks is not None
    start, end = start[:, None], end[:, None]
    young, old = start - drive.arrival, end - drive.arrival
    first, tangent = jax.jvp(
        lambda time: drive.responses(time, memory), (start,), (jnp.ones_like(start),)
    )
    last = drive.weight * drive.kernel(old)

    def highest(at_ends: Array, landmarks: tuple) -> Array:
        for age, height in landmarks:
            inside = (young <= age) & (age < old)
            at_ends = jnp.where(inside, jnp.maximum(at_ends, drive.weight * height), at_ends)
        return at_ends

    # A convex stretch lies under its chord, and a concave one under its first tangent.
    wait = jnp.maximum(-young, 0)
    chord = (last - first) / jnp.where(young > 0, end - start, old)
    ceiling = highest(jnp.maximum(first, last), drive.landmarks.peaks)
    slope = highest(jnp.maximum(tangent, chord), drive.landmarks.bends)

    # A spike yet to arrive adds nothing while it waits, and then rises to its ceiling at most.
    delayed = jnp.where(ceiling > 0, 1 / (wait / ceiling + 1 / slope), 0)
    slope = jnp.where(young > 0, slope, delayed)

    # A response that is forgotten within the interval jumps to zero.
    expiry = drive.emitted + memory
    expires = expiry <= end
    ceiling = jnp.where(expires, jnp.maximum(ceiling, 0), ceiling)
    slope = jnp.where(expires, jnp.maximum(slope, jnp.maximum(-first, 0) / (expiry - start)), slope)

    counts = (start < expiry) & (old > 0)
    return Bound(total(jnp.where(counts, ceiling, 0)), total(jnp.where(counts, slope, 0)))

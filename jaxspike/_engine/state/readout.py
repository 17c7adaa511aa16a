"""The mean and the maximum of potentials that are never reset, both in closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.blocks import over_blocks
from ..queue import Queue
from .traces import Leak, Trace, accumulate, add


def mean(leak: Leak, weights: Array, spikes: Array, duration: Array, rate: Array | None) -> Array:
    """From time zero to `duration`, weighted by `exp(-rate · time)` if there is a rate.

    `weights` are `[classes, neurons]`, and `spikes` are `[neurons, capacity]`.
    """
    leak = jax.tree.map(lambda x: x.reshape(-1, 1, 1), leak)
    faster = 0 if rate is None else rate

    def add_areas(areas: Array, spikes: Array) -> Array:
        """Under each PSP: all that lies after the start, less all that lies after the end."""
        spikes = jnp.where(spikes < duration, spikes, duration)

        def after(time: Array) -> Array:
            decay = leak.decay(time - spikes)
            area = decay.transfer + decay.current * (leak.membrane / (leak.synapse + faster))
            return area if rate is None else area * jnp.exp(-rate * time)

        inside = after(jnp.where(spikes < 0, 0, spikes)) - after(duration)
        return areas + jnp.where(spikes < duration, inside, 0).sum(1)

    length = duration if rate is None else -jnp.expm1(-rate * duration) / rate
    zeros = jnp.zeros((max(x.size for x in leak), len(spikes)), spikes.dtype)
    areas = over_blocks(add_areas, zeros, spikes.T, 4 * zeros.size) / (leak.membrane + faster)[:, 0]
    return (weights * areas).sum(-1) / length


class _Gaps(NamedTuple):
    """From each spike to the next."""

    starts: Array
    ends: Array
    sources: Array
    places: Array


def maximum(leak: Leak, weights: Array, spikes: Queue, duration: Array) -> Array:
    """From time zero to `duration`. It lies in one gap between spikes, which is found first."""
    classes, places = len(weights), jnp.arange(len(spikes.times), dtype=jnp.int32)
    ends = jnp.minimum(jnp.append(spikes.times[1:], jnp.inf), duration)
    gaps = _Gaps(spikes.times, ends, spikes.sources, places)
    best = _highest_gaps(*lax.stop_gradient((leak, weights, gaps)))
    is_silent = gaps.starts[0] == jnp.inf
    start, end = (jnp.where(is_silent, 0, x[best]) for x in gaps[:2])

    def add_block(trace: Trace, block: _Gaps) -> Trace:
        counts = (block.places[:, None] <= best) & (block.starts[:, None] < jnp.inf)
        decay = leak.decay(jnp.where(counts, start - block.starts[:, None], 0))
        rows = jnp.where(counts, weights.T[block.sources], 0)
        return add(trace, Trace((rows * decay.current).sum(0), (rows * decay.transfer).sum(0)))

    zeros = jnp.zeros(classes, weights.dtype)
    return _highest(leak, over_blocks(add_block, Trace(zeros, zeros), gaps, classes), start, end)


def _highest_gaps(leak: Leak, weights: Array, gaps: _Gaps) -> Array:
    def visit(carry: tuple, block: _Gaps) -> tuple:
        time, trace, height, best = carry
        is_spike = block.starts[:, None] < jnp.inf
        latest = jnp.where(is_spike[:, 0], block.starts, time).max()
        times = jnp.append(time, jnp.minimum(block.starts, latest))[:, None]
        rows = jnp.where(is_spike, weights.T[block.sources], 0)
        jumps = jax.tree.map(lambda *x: jnp.vstack(x), trace, Trace(rows, jnp.zeros_like(rows)))
        traces = jax.tree.map(lambda x: x[1:], accumulate(leak, times, jumps))
        heights = _highest(leak, traces, times[1:], block.ends[:, None])
        heights = jnp.where(is_spike & (block.ends[:, None] >= 0), heights, -jnp.inf)
        best = jnp.where(heights.max(0) > height, block.places[heights.argmax(0)], best)
        return (
            latest,
            jax.tree.map(lambda x: x[-1], traces),
            jnp.maximum(height, heights.max(0)),
            best,
        )

    zeros = jnp.zeros(len(weights), weights.dtype)
    carry = (
        jnp.minimum(gaps.starts[0], 0),
        Trace(zeros, zeros),
        zeros - jnp.inf,
        zeros.astype(jnp.int32),
    )
    return over_blocks(visit, carry, gaps, len(weights))[-1]


def _highest(leak: Leak, trace: Trace, start: Array, end: Array) -> Array:
    """The highest voltage from `start`, or from time zero, to `end`, if nothing arrives."""
    wait = jnp.where(start < 0, -start, 0)
    trace, length = leak.decay(wait).of(trace), jnp.maximum(end - (start + wait), 0)
    # The voltage turns where it meets the current.
    rises = trace.current > jnp.maximum(trace.voltage, jnp.finfo(start.dtype).eps ** 2)
    linear = (1 - trace.voltage / jnp.where(rises, trace.current, 1)) / leak.synapse
    gap = linear * (leak.synapse - leak.membrane)
    turns, is_small = rises & (gap < 1), jnp.abs(gap) < 1e-4
    large = jnp.where(turns & ~is_small, gap, 0.5)
    age = linear * jnp.where(is_small, 1 + gap / 2 + gap**2 / 3, -jnp.log1p(-large) / large)
    later = leak.decay(jnp.where(turns & (age < length), age, length)).of(trace).voltage
    return jnp.where(later > trace.voltage, later, trace.voltage)

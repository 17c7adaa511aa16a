"""The mean and the maximum of potentials that are never reset, both in closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.blocks import over_blocks
from ..._xla.lanes import gather
from ..queue import Queue, in_order
from .traces import Leak, Trace, accumulate, add


def mean(
    leak: Leak, weights: Array, start: Trace, spikes: Array, duration: Array, rate: Array | None
) -> Array:
    """From time zero to `duration`, weighted by `exp(-rate · time)` if there is a rate.

    `weights` are `[classes, neurons]`, and `spikes` are `[neurons, capacity]`. The trace `start`
    is added at time zero.
    """
    faster = 0 if rate is None else rate

    def area_after(leak: Leak, trace: Trace, time: Array) -> Array:
        """Under the voltage from `time` on, less the factor `1 / (membrane + faster)`."""
        area = trace.voltage + trace.current * (leak.membrane / (leak.synapse + faster))
        return area if rate is None else area * jnp.exp(-rate * time)

    at_end = leak.decay(duration).of(start)
    of_start = area_after(leak, start, 0 * duration) - area_after(leak, at_end, duration)
    by_class = jax.tree.map(lambda x: x.reshape(-1, 1, 1), leak)

    def add_areas(areas: Array, spikes: Array) -> Array:
        """Under each PSP: all that lies after the start, less all that lies after the end."""
        spikes = jnp.where(spikes < duration, spikes, duration)

        def after(time: Array) -> Array:
            decay = by_class.decay(time - spikes)
            return area_after(by_class, Trace(decay.current, decay.transfer), time)

        inside = after(jnp.where(spikes < 0, 0, spikes)) - after(duration)
        return areas + jnp.where(spikes < duration, inside, 0).sum(1)

    length = duration if rate is None else -jnp.expm1(-rate * duration) / rate
    zeros = jnp.zeros((max(x.size for x in leak), len(spikes)), spikes.dtype)
    areas = over_blocks(add_areas, zeros, spikes.T, 4 * zeros.size)
    return ((weights * areas).sum(-1) + of_start) / ((leak.membrane + faster) * length)


class _Gaps(NamedTuple):
    """From each spike to the next."""

    starts: Array
    ends: Array
    sources: Array
    places: Array


def maximum(leak: Leak, weights: Array, start: Trace, spikes: Queue, duration: Array) -> Array:
    """From time zero to `duration`. It lies in one gap between spikes, which is found first.

    The `start` counts as one more spike, at time zero, from a source of its own.
    """
    table = jax.tree.map(lambda *x: jnp.vstack(x), Trace(weights.T, 0 * weights.T), start)
    times, sources = jnp.append(spikes.times, 0), jnp.append(spikes.sources, weights.shape[1])
    times, sources = in_order(times, sources, quickly=True)
    ends = jnp.minimum(jnp.append(times[1:], jnp.inf), duration)
    gaps = _Gaps(times, ends, sources, jnp.arange(len(times), dtype=jnp.int32))
    best = _highest_gaps(*lax.stop_gradient((leak, table, gaps)))

    def add_block(trace: Trace, block: _Gaps) -> Trace:
        counts = (block.places[:, None] <= best) & (block.starts[:, None] < jnp.inf)
        decay = leak.decay(jnp.where(counts, times[best] - block.starts[:, None], 0))
        left = decay.of(gather(table, block.sources))
        return add(trace, jax.tree.map(lambda x: jnp.where(counts, x, 0).sum(0), left))

    trace = over_blocks(add_block, jax.tree.map(jnp.zeros_like, start), gaps, len(weights))
    return _highest(leak, trace, ends[best] - times[best])


def _highest_gaps(leak: Leak, table: Trace, gaps: _Gaps) -> Array:
    def visit(carry: tuple, block: _Gaps) -> tuple:
        time, trace, height, best = carry
        is_spike = block.starts[:, None] < jnp.inf
        latest = jnp.where(is_spike[:, 0], block.starts, time).max()
        times = jnp.append(time, jnp.minimum(block.starts, latest))[:, None]
        rows = jax.tree.map(lambda x: jnp.where(is_spike, x, 0), gather(table, block.sources))
        jumps = jax.tree.map(lambda *x: jnp.vstack(x), trace, rows)
        traces = jax.tree.map(lambda x: x[1:], accumulate(leak, times, jumps))
        heights = _highest(leak, traces, block.ends[:, None] - times[1:])
        heights = jnp.where(is_spike & (block.ends[:, None] > 0), heights, -jnp.inf)
        best = jnp.where(heights.max(0) > height, block.places[heights.argmax(0)], best)
        return (
            latest,
            jax.tree.map(lambda x: x[-1], traces),
            jnp.maximum(height, heights.max(0)),
            best,
        )

    zeros = jnp.zeros_like(table.current[0])
    at_zero = jnp.full(len(zeros), (gaps.starts <= 0).sum() - 1, jnp.int32)
    carry = gaps.starts[0], Trace(zeros, zeros), zeros - jnp.inf, at_zero
    return over_blocks(visit, carry, gaps, len(zeros))[-1]


def _highest(leak: Leak, trace: Trace, length: Array) -> Array:
    """The highest voltage within a `length` of time in which nothing arrives."""
    length = jnp.where(length > 0, length, 0)
    # The voltage turns where it meets the current.
    rises = trace.current > jnp.maximum(trace.voltage, jnp.finfo(length.dtype).eps ** 2)
    linear = (1 - trace.voltage / jnp.where(rises, trace.current, 1)) / leak.synapse
    gap = linear * (leak.synapse - leak.membrane)
    turns, is_small = rises & (gap < 1), jnp.abs(gap) < 1e-4
    large = jnp.where(turns & ~is_small, gap, 0.5)
    age = linear * jnp.where(is_small, 1 + gap / 2 + gap**2 / 3, -jnp.log1p(-large) / large)
    later = leak.decay(jnp.where(turns & (age < length), age, length)).of(trace).voltage
    return jnp.where(later > trace.voltage, later, trace.voltage)

"""The mean and the maximum of potentials that are never reset, both in closed form.

Each class of a readout has one trace, which the spikes of the last layer feed without delay. In
the notation of `traces`, the area under its voltage from a time t on, weighted by exp(-r·t), is

    exp(-r·t)·(V + I·a/(b + r)) / (a + r)

Between two spikes the voltage has at most one peak, where it meets the current. That is after

    -log(1 - x) / (b - a),    with x = (1 - V/I)·(b - a)/b

In both functions the trace `start` is added at time zero, and plain autodiff applies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Scalar, Time
from ..._xla.blocks import over_blocks
from ..._xla.lanes import gather
from ..queue import Queue, in_order
from .shapes import Values
from .traces import Leak, Trace, accumulate, add

_Weights = Float[Array, "classes neurons"]
_PerClass = Float[Array, " classes"]


def mean(
    leak: Leak,
    weights: _Weights,
    start: Trace,
    spikes: Float[Array, "neurons capacity"],
    duration: Time,
    rate: Scalar | None,
) -> _PerClass:
    """The mean voltage from time zero to `duration`, weighted by `exp(-rate·time)` if given."""
    extra_rate = 0 if rate is None else rate

    def area_after(leak: Leak, trace: Trace, time: Values) -> Values:
        """The area from `time` on, without the factor 1/(a + r) that all terms share."""
        area = trace.voltage + trace.current * (leak.membrane / (leak.synapse + extra_rate))
        return area if rate is None else area * jnp.exp(-rate * time)

    def area_from_zero(leak: Leak, trace: Trace) -> Values:
        at_end = leak.decay(duration).apply(trace)
        return area_after(leak, trace, 0 * duration) - area_after(leak, at_end, duration)

    @jax.checkpoint
    def areas_of(leak: Leak, spikes: Float[Array, "neurons capacity"]) -> Values:
        """A PSP's area in the trial is all that lies after its start, less all after the end.

        One from before time zero starts there, with what is left of it.
        """
        is_early, is_spike = spikes < 0, spikes < duration
        times = jnp.where(is_spike, spikes, duration)
        decay = leak.decay(jnp.where(is_early, 0, duration) - times)
        left, unit = Trace(decay.current, decay.transfer), Trace(*jnp.eye(2, dtype=times.dtype)[0])
        whole = area_after(leak, unit, jnp.where(is_early, 0, times))
        areas = jnp.where(
            is_early, area_from_zero(leak, left), whole - area_after(leak, left, duration)
        )
        return jnp.where(is_spike, areas, 0).sum(-1)

    if all(tau.ndim == 0 for tau in leak):
        by_class = jnp.matmul(weights, areas_of(leak, spikes), precision="highest")
    else:  # each class has its own areas, which are too many to hold for all slots at once
        leaks, zeros = jax.tree.map(lambda x: x.reshape(-1, 1, 1), leak), jnp.zeros_like(weights)
        areas = over_blocks(lambda x, y: x + areas_of(leaks, y.T), zeros, spikes.T, 4 * zeros.size)
        by_class = (weights * areas).sum(-1)
    total_weight = duration if rate is None else -jnp.expm1(-rate * duration) / rate
    return (by_class + area_from_zero(leak, start)) / ((leak.membrane + extra_rate) * total_weight)


class _Gaps(NamedTuple):
    """The intervals from each spike to the next, in order."""

    starts: Float[Array, " gaps"]
    ends: Float[Array, " gaps"]
    sources: Int[Array, " gaps"]  # of the spike at the start
    indices: Int[Array, " gaps"]


class _Scan(NamedTuple):
    """How far the search for the highest gap has got."""

    time: Time
    trace: Trace
    height: _PerClass  # the highest voltage so far
    best: Int[Array, " classes"]  # the index of its gap


def maximum(
    leak: Leak, weights: _Weights, start: Trace, spikes: Queue, duration: Time
) -> _PerClass:
    """The highest voltage from time zero to `duration`. The `spikes` may be in any order.

    A first pass, without gradients, finds the gap between spikes in which each class peaks. A
    second one sums the trace at the start of that gap alone, which is all that autodiff sees.
    """
    # The `start` counts as one more spike, at time zero, from a source of its own.
    jumps = _stacked(Trace(weights.T, 0 * weights.T), start)
    times, sources = jnp.append(spikes.times, 0), jnp.append(spikes.sources, weights.shape[1])
    times, sources = in_order(times, sources)
    ends = jnp.minimum(jnp.append(times[1:], jnp.inf), duration)
    gaps = _Gaps(times, ends, sources, indices=jnp.arange(len(times), dtype=jnp.int32))
    best = _highest_gaps(*lax.stop_gradient((leak, jumps, gaps)))

    def add_block(trace: Trace, block: _Gaps) -> Trace:
        acts = (block.indices[:, None] <= best) & (block.starts[:, None] < jnp.inf)
        decay = leak.decay(jnp.where(acts, times[best] - block.starts[:, None], 0))
        shares = decay.apply(gather(jumps, block.sources))
        return add(trace, jax.tree.map(lambda x: jnp.where(acts, x, 0).sum(0), shares))

    trace = over_blocks(add_block, jax.tree.map(jnp.zeros_like, start), gaps, len(weights))
    return _highest_within(leak, trace, ends[best] - times[best])


def _highest_gaps(leak: Leak, jumps: Trace, gaps: _Gaps) -> Int[Array, " classes"]:
    """The index of the gap in which each class peaks. `jumps` has a row for each source."""

    def scan_block(scan: _Scan, block: _Gaps) -> _Scan:
        is_spike = block.starts[:, None] < jnp.inf
        latest = jnp.where(is_spike[:, 0], block.starts, scan.time).max()
        times = jnp.append(scan.time, jnp.minimum(block.starts, latest))[:, None]
        rows = jax.tree.map(lambda x: jnp.where(is_spike, x, 0), gather(jumps, block.sources))
        traces = jax.tree.map(lambda x: x[1:], accumulate(leak, times, _stacked(scan.trace, rows)))
        heights = _highest_within(leak, traces, block.ends[:, None] - times[1:])
        heights = jnp.where(is_spike & (block.ends[:, None] > 0), heights, -jnp.inf)
        best = jnp.where(heights.max(0) > scan.height, block.indices[heights.argmax(0)], scan.best)
        return _Scan(
            time=latest,
            trace=jax.tree.map(lambda x: x[-1], traces),
            height=jnp.maximum(scan.height, heights.max(0)),
            best=best,
        )

    zeros = jnp.zeros_like(jumps.current[0])
    gap_at_zero = jnp.full(len(zeros), (gaps.starts <= 0).sum() - 1, jnp.int32)
    scan = _Scan(gaps.starts[0], Trace(zeros, zeros), height=zeros - jnp.inf, best=gap_at_zero)
    return over_blocks(scan_block, scan, gaps, len(zeros)).best


def _stacked(upper: Trace, lower: Trace) -> Trace:
    """The rows of one trace, followed by those of another."""
    return Trace(*(jnp.vstack(pair) for pair in zip(upper, lower)))


def _highest_within(leak: Leak, trace: Trace, length: Values) -> Values:
    """The highest voltage within a `length` of time in which nothing arrives."""
    length = jnp.where(length > 0, length, 0)
    rises = trace.current > jnp.maximum(trace.voltage, jnp.finfo(length.dtype).eps ** 2)
    # The time of the peak is that for equal rates, times -log(1 - x)/x. Each `where` within keeps
    # a branch that is not taken from making the gradient NaN.
    for_equal_rates = (1 - trace.voltage / jnp.where(rises, trace.current, 1)) / leak.synapse
    x = for_equal_rates * (leak.synapse - leak.membrane)
    peaks, is_small = rises & (x < 1), jnp.abs(x) < 1e-4
    large = jnp.where(peaks & ~is_small, x, 0.5)
    age = for_equal_rates * jnp.where(is_small, 1 + x / 2 + x**2 / 3, -jnp.log1p(-large) / large)
    later = leak.decay(jnp.where(peaks & (age < length), age, length)).apply(trace).voltage
    return jnp.where(later > trace.voltage, later, trace.voltage)

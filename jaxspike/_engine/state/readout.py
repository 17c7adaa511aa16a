"""The mean and the maximum of potentials that are never reset, both in closed form.

Each class of a readout has one trace, which spikes feed at their arrival times. In the
notation of `traces`, the area under its voltage from a time t on, weighted by exp(-r·t), is

    exp(-r·t)·(V + I·a/(b + r)) / (a + r)

Between two spikes the voltage has at most one peak, where it meets the current. That is after

    -log(1 - x) / (b - a),    with x = (1 - V/I)·(b - a)/b

In both functions the trace `start` is added at time zero, a spike adds the trace `unit` times its
weight, and plain autodiff applies.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int, PyTree

from ..._common.types import Scalar, Time
from ..._xla.blocks import over_blocks
from ..._xla.fused import fused_call
from ..._xla.lanes import gather
from ..._xla.primitives import float_tangents
from ..queue import flatten, in_order
from .shapes import Values
from .traces import Leak, Trace, accumulate, add

_Weights = Float[Array, "classes neurons"]
_Spikes = Float[Array, "neurons capacity"]
_PerClass = Float[Array, " classes"]


class Arrivals(NamedTuple):
    """A row of arrival times for each column of the weights."""

    weights: _Weights
    times: _Spikes


def mean(
    leak: Leak,
    unit: Trace,
    start: Trace,
    arrivals: list[Arrivals],
    duration: Time,
    rate: Scalar | None,
) -> _PerClass:
    """The mean voltage from time zero to `duration`, weighted by `exp(-rate·time)` if given."""

    def by_class(weights: _Weights, spikes: _Spikes) -> _PerClass:
        if leak.is_shared:
            areas = _shared_areas(leak, unit, rate, duration, spikes)
            return jnp.matmul(weights, areas, precision="highest")
        # Each class has its own areas, which are too many to hold for all slots at once.
        leaks, zeros = jax.tree.map(lambda x: x.reshape(-1, 1, 1), leak), jnp.zeros_like(weights)

        def add_block(areas: Values, block: Float[Array, "rows neurons"]) -> Values:
            return areas + _areas(leaks, unit, rate, duration, block.T)

        return (weights * over_blocks(add_block, zeros, spikes.T, 4 * zeros.size)).sum(-1)

    area = sum((by_class(*x) for x in arrivals), _area_from_zero(leak, rate, duration, start))
    if rate is None:
        return area / (leak.membrane * duration)
    return area / ((leak.membrane + rate) * -jnp.expm1(-rate * duration) / rate)


def _area_after(leak: Leak, rate: Scalar | None, trace: Trace, time: Values) -> Values:
    """The area from `time` on, without the factor 1/(a + r) that all terms share."""
    area = trace.voltage + trace.current * (
        leak.membrane / (leak.synapse + (0 if rate is None else rate))
    )
    return area if rate is None else area * jnp.exp(-rate * time)


def _area_from_zero(leak: Leak, rate: Scalar | None, duration: Time, trace: Trace) -> Values:
    at_end = leak.decay(duration).apply(trace)
    return _area_after(leak, rate, trace, 0 * duration) - _area_after(leak, rate, at_end, duration)


def _areas_and_slopes(
    leak: Leak, unit: Trace, rate: Scalar | None, duration: Time, spikes: _Spikes
) -> tuple[Values, Values]:
    """The area of each spike's unit PSP, and its derivative by the spike's time.

    The area is all after its start, less all after the end. A PSP from before time zero starts
    there, with what is left of it. To delay a PSP is to move both these limits back along it.
    """
    is_early, is_spike = spikes < 0, spikes < duration
    times = jnp.where(is_spike, spikes, duration)
    left = leak.decay(jnp.where(is_early, 0, duration) - times).apply(unit)
    first = jax.tree.map(partial(jnp.where, is_early), left, unit)
    last = jax.tree.map(partial(jnp.where, is_early), leak.decay(duration).apply(left), left)
    areas = _area_after(leak, rate, first, jnp.where(is_early, 0, times))
    areas -= _area_after(leak, rate, last, duration)
    r = 0 if rate is None else rate
    at_zero = jnp.where(is_early, first.voltage, 0)
    slopes = (leak.membrane + r) * (at_zero - jnp.exp(-r * duration) * last.voltage)
    slopes = slopes if rate is None else slopes - rate * areas
    return jnp.where(is_spike, areas, 0), jnp.where(is_spike, slopes, 0)


def _areas(leak: Leak, unit: Trace, rate: Scalar | None, duration: Time, spikes: _Spikes) -> Values:
    return _areas_and_slopes(leak, unit, rate, duration, spikes)[0].sum(-1)


_shared_areas = jax.custom_jvp(_areas)


@partial(_shared_areas.defjvp, symbolic_zeros=True)
def _by_each_alone(primals: PyTree, tangents: PyTree) -> tuple[Values, Values]:
    """Takes each scalar in forward mode. In reverse, each use of it would be a sum over spikes."""
    *constants, spikes = primals
    *of_constants, of_spikes = tangents
    leaves, structure = jax.tree.flatten(constants)
    moving = {
        i: x for i, x in enumerate(jax.tree.leaves(of_constants)) if not isinstance(x, SymbolicZero)
    }

    def slopes(leaves: list[Array], spikes: _Spikes) -> list[Values]:
        def areas(*leaves: Array) -> list[Array]:
            leak, unit, rate, duration = jax.tree.unflatten(structure, leaves)
            return [_areas(leak, unit, rate, duration, spikes)]

        return [float_tangents(areas, leaves, {i: jnp.ones_like(leaves[i])})[0] for i in moving]

    if isinstance(of_spikes, SymbolicZero):
        of_spikes = jnp.zeros_like(spikes)
    leak, unit, rate, duration = constants
    # Without the barrier, XLA keeps what areas and slopes share, for every slot of the batch.
    _, by_spike = _areas_and_slopes(leak, unit, rate, duration, lax.optimization_barrier(spikes))
    total = (by_spike * of_spikes).sum(-1)
    if moving:  # a CPU then takes the trials in turn, and each stays in its cache
        total += sum(x * y for x, y in zip(fused_call(slopes, leaves, spikes), moving.values()))
    return _areas(*primals), total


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
    leak: Leak, unit: Trace, start: Trace, arrivals: list[Arrivals], duration: Time
) -> _PerClass:
    """The highest voltage from time zero to `duration`.

    A first pass, without gradients, finds the gap between spikes in which each class peaks. A
    second one sums the trace at the start of that gap alone, which is all that autodiff sees.
    """
    # The `start` counts as one more spike, at time zero, from a source of its own.
    weights = jnp.concatenate([x.weights for x in arrivals], 1)
    jumps = _stacked(Trace(*(x * weights.T for x in unit)), start)
    rows = [*(x.times for x in arrivals), jnp.zeros((1, 1), weights.dtype)]
    firsts = np.cumsum([0, *map(len, rows)]).tolist()
    of_rows, in_rows = zip(*map(flatten, rows))
    numbered = [x + first for x, first in zip(in_rows, firsts)]
    times, sources = in_order(jnp.concatenate(of_rows), jnp.concatenate(numbered))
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
        # Spikes that arrive together act as one, so a gap without a length does not count.
        heights = jnp.where((block.ends > jnp.maximum(block.starts, 0))[:, None], heights, -jnp.inf)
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

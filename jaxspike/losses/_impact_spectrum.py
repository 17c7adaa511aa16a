"""The paper's error without a sum over pairs of spikes.

The error is an integral over the shapes that a PSP could have. For spikes of the ages `x` and `y`,

    x y / (x + y)² = ∫ (s x e^(-s x)) (s y e^(-s y)) d(log s).

So filter the difference of the two trains with `s x e^(-(s + 1 / horizon) x)`, for many rates `s`,
and sum the squares. On an even grid of `log s`, that sum is the integral to within rounding.

`error_of_ages` does so at one time. `error_after_each_spike` needs the filtered difference at many
times, so it walks along each channel and keeps it in two traces: one of all spikes so far, and one
of those that are older than `memory`. What still counts is the first less the second.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from .._common.types import Scalar, Time
from .._xla.arrays import tree_where
from .._xla.blocks import over_blocks
from .._xla.primitives import varying_like

NEWBORN = 1e-9  # ms; a younger spike is not there yet, or its gradient would overflow float32

_FASTEST = 20 / NEWBORN  # per ms


@jax.jit
def error_of_ages(
    output: Float[Array, "*channels output_capacity"],
    desired: Float[Array, "*channels desired_capacity"],
    horizon: Time,
    memory: Time,
) -> Scalar:
    """`impact_error`, from the ages of the output and the desired spikes."""
    dtype = jnp.result_type(output, desired)
    rates, spacing = _rates(memory, dtype)
    operands = output, desired, horizon, rates
    output, desired, horizon, rates = varying_like(operands, operands)
    fired, wanted = (_filtered(ages, rates, horizon, memory, dtype) for ages in (output, desired))
    return spacing * ((rates * (fired - wanted)) ** 2).sum()


def _filtered(
    ages: Float[Array, "*channels capacity"],
    rates: Float[Array, " rates"],
    horizon: Time,
    memory: Time,
    dtype: DTypeLike,
) -> Float[Array, "trains rates"]:
    """For each train and rate `s`, the sum of `x e^(-(s + 1 / horizon) x)` over its ages `x`."""

    def add_block(sums: Array, block: tuple[Array, ...]) -> Array:
        padding, ages = block
        counts = padding[..., None] < jnp.inf
        age = jnp.where(counts, ages[..., None], 0)
        return sums + (age * jnp.exp(-age * (rates + 1 / horizon))).sum(0)

    capacity = ages.shape[-1]
    ages = ages.reshape(-1, capacity).astype(dtype)
    is_absent = (ages <= NEWBORN) | (ages >= memory)
    # Each train is rotated so that the spikes that count are in front. The blocks after them then
    # hold only padding in every train, and `over_blocks` skips them.
    rotated = (jnp.argmin(is_absent, 1) + jnp.arange(capacity)[:, None]) % capacity
    padding = jnp.where(is_absent, jnp.inf, jnp.zeros_like(ages))
    spikes = tuple(jnp.take_along_axis(values.T, rotated, 0) for values in (padding, ages))
    zeros = jnp.zeros((len(ages), len(rates)), dtype)
    return over_blocks(add_block, zeros, spikes, zeros.size)


class _Step(NamedTuple):
    """A step of the walk along a channel, or many such steps.

    It either adds a spike to one of the two traces, or reads one term of the sum off them.
    """

    padding: Float[Array, "*steps"]  # inf for padding, else 0; first, as `over_blocks` asks
    is_term: Bool[Array, "*steps"]
    ages: Float[Array, "*steps 2"]  # of the last spike in each trace, which decays for that long
    signs: Int[Array, "*steps 2"]  # of the spike that each trace gains: +1 fired, -1 wanted, or 0


class _Sums(NamedTuple):
    """What the walk carries. Each of the two traces stands at the time of its last spike."""

    level: Float[Array, "trains 2 rates"]  # the sum of `sign e^(-rate x)`, which feeds the next
    filtered: Float[Array, "trains 2 rates"]  # the sum of `sign x e^(-rate x)`
    squares: Float[Array, "trains rates"]  # the terms so far


@jax.jit
def error_after_each_spike(
    output: Float[Array, "*channels output_capacity"],
    desired: Float[Array, "*channels desired_capacity"],
    lag: Time,
    horizon: Time,
    memory: Time,
) -> Scalar:
    """`summed_impact_error`, from the times of the output and the desired spikes."""
    times = jnp.concatenate([output, desired], -1)
    rates, spacing = _rates(memory, times.dtype)
    signs = jnp.where(jnp.arange(times.shape[-1]) < output.shape[-1], 1, -1).astype(jnp.int32)

    trains = times.reshape(-1, times.shape[-1])
    plan_walks = jax.vmap(_plan_walk, in_axes=(0, None, None, None), out_axes=1)
    steps = plan_walks(trains, signs, lag, memory)

    def take_step(sums: _Sums, step: _Step) -> tuple[_Sums, None]:
        ages = jnp.where(step.padding[:, None] < jnp.inf, step.ages, 0)[..., None]
        decay, is_term = jnp.exp(-ages * (rates + 1 / horizon)), step.is_term[:, None]
        level = sums.level * decay + step.signs[..., None]
        filtered = (sums.filtered + sums.level * ages) * decay
        remembered = filtered[:, 0] - filtered[:, 1]
        squares = sums.squares + jnp.where(is_term, (rates * remembered) ** 2, 0)
        # A term only looks ahead, and leaves the traces where they were.
        before = sums.level, sums.filtered
        level, filtered = tree_where(is_term[:, None], before, (level, filtered))
        return _Sums(level, filtered, squares), None

    def take_block(sums: _Sums, block: _Step) -> _Sums:
        sums, _ = lax.scan(take_step, sums, block)
        return sums

    zeros = jnp.zeros((len(trains), 2, len(rates)), times.dtype)
    start = varying_like(_Sums(zeros, zeros, zeros[:, 0]), (times, horizon, lag, memory))
    return spacing * over_blocks(take_block, start, steps, len(rates)).squares.sum()


def _plan_walk(
    times: Float[Array, " spikes"], signs: Int[Array, " spikes"], lag: Time, memory: Time
) -> _Step:
    """The steps along one channel, in order.

    Each spike makes three: it joins the first trace, it has its term `lag` later, and it joins the
    second trace once it is forgotten.
    """
    order = jnp.argsort(times)
    is_spike, keys = times[order] != jnp.inf, lax.stop_gradient(times[order])
    times = jnp.where(is_spike, times[order], keys.max(where=is_spike, initial=0))
    signs, padding = jnp.where(is_spike, signs[order], 0), jnp.where(is_spike, 0, keys)

    # At the term of each spike, how many spikes does each trace hold?
    born = jnp.searchsorted(keys, keys + lag - NEWBORN)
    born = jnp.maximum(born, jnp.searchsorted(keys, keys, "right"))  # if `lag` rounds away
    forgotten = jnp.searchsorted(keys, keys + lag - memory, "right")
    held = jnp.stack([born, forgotten], 1)
    ages = jnp.where(held > 0, times[:, None] - times[held - 1] + lag, 0)
    terms = _Step(padding, is_spike, ages, jnp.zeros(held.shape, signs.dtype))

    gaps, indices = jnp.diff(times, prepend=times[0]), jnp.arange(len(times))
    additions = [
        _Step(padding, jnp.zeros_like(is_spike), jnp.outer(gaps, trace), jnp.outer(signs, trace))
        for trace in jnp.eye(2, dtype=signs.dtype)
    ]
    # A spike is added just before the first term that holds it.
    first_terms = [jnp.searchsorted(counts, indices, "right") for counts in held.T]
    order = jnp.argsort(jnp.concatenate([*first_terms, indices]), stable=True)
    return jax.tree.map(lambda *kinds: jnp.concatenate(kinds)[order], *additions, terms)


def _rates(memory: Time, dtype: DTypeLike) -> tuple[Float[Array, " rates"], Scalar]:
    """The grid of rates that serves all ages up to `memory`, and its spacing in `log s`."""
    precision = jnp.finfo(dtype)
    slowest = math.sqrt(precision.eps) / lax.stop_gradient(jnp.asarray(memory, dtype))
    count = 4 * (precision.nmant + 1)
    spacing = jnp.log(_FASTEST / slowest) / (count - 1)
    return slowest * jnp.exp(spacing * jnp.arange(count, dtype=dtype)), spacing

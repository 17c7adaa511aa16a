"""The paper's error without a sum over pairs of spikes.

The error is an integral over the shapes that a PSP could have. For spikes of the ages `x` and `y`,

    x y / (x + y)² = ∫ (s x e^(-s x)) (s y e^(-s y)) d(log s).

So filter the difference of the two trains with `s x e^(-(s + 1 / horizon) x)`, for many rates `s`,
and sum the squares. On an even grid of `log s`, that sum is the integral to within rounding.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._xla.blocks import over_blocks
from .._xla.native import varying_like

NEWBORN = 1e-9  # ms; a younger spike is not there yet, or its gradient would overflow float32

_FASTEST = 20 / NEWBORN  # per ms


@jax.jit
def error_of_ages(output: Array, desired: Array, horizon: Array, memory: Array) -> Array:
    """From the ages of two sets of trains, `[..., capacity]`."""
    rates, spacing = _rates(memory, dtype := jnp.result_type(output, desired))

    def filtered(ages: Array) -> Array:
        def add_block(sums: Array, block: tuple[Array, Array]) -> Array:
            counts = block[0][..., None] < jnp.inf
            age = jnp.where(counts, block[1][..., None], 0)
            return sums + (age * jnp.exp(-age * (rates + 1 / horizon))).sum(0)

        ages = ages.reshape(-1, ages.shape[-1]).astype(dtype)
        is_absent = (ages <= NEWBORN) | (ages >= memory)
        # With the spikes that count in front, the blocks after them are skipped in every train.
        places = (jnp.argmin(is_absent, 1) + jnp.arange(ages.shape[1])[:, None]) % ages.shape[1]
        marks = jnp.where(is_absent, jnp.inf, jnp.zeros_like(ages))
        spikes = tuple(jnp.take_along_axis(x.T, places, 0) for x in (marks, ages))
        zeros = jnp.zeros((len(ages), len(rates)), dtype)
        return over_blocks(add_block, zeros, spikes, zeros.size)

    output, desired, horizon, rates = varying_like(*[(output, desired, horizon, rates)] * 2)
    return spacing * ((rates * (filtered(output) - filtered(desired))) ** 2).sum()


@jax.jit
def error_after_each_spike(
    output: Array, desired: Array, lag: Array, horizon: Array, memory: Array
) -> Array:
    """From the times of two sets of trains, `[..., capacity]`."""
    times = jnp.concatenate([output, desired], -1)
    rates, spacing = _rates(memory, times.dtype)
    signs = jnp.where(jnp.arange(times.shape[-1]) < output.shape[-1], 1, -1).astype(times.dtype)

    def decayed(trace: tuple[Array, Array], age: Array) -> tuple[Array, Array]:
        """A trace is the sums of `sign e^(-rate x)` and of `sign x e^(-rate x)`."""
        left = jnp.exp(-age * (rates + 1 / horizon))
        return trace[0] * left, (trace[1] + trace[0] * age) * left

    def add_spike(trace: tuple[Array, Array], spike: tuple[Array, Array]) -> tuple:
        gap, sign = spike
        level, aged = decayed(trace, gap)
        return (level + sign, aged), (level + sign, aged)

    def of_train(times: Array) -> Array:
        order = jnp.argsort(times)
        is_spike, keys = times[order] != jnp.inf, lax.stop_gradient(times[order])
        last = keys.max(where=is_spike, initial=0)
        times = jnp.where(is_spike, times[order], last)[:, None]
        spikes = jnp.diff(times, axis=0, prepend=times[:1]), jnp.where(is_spike, signs[order], 0)
        zeros = varying_like(jnp.zeros_like(rates), (times, horizon))
        traces: tuple[Array, Array] = lax.scan(add_spike, (zeros, zeros), spikes)[1]

        def of_first(counts: Array) -> Array:
            """What the first so many spikes have left at each time of the sum."""
            is_any, latest = ((counts > 0) & is_spike)[:, None], jnp.maximum(counts - 1, 0)
            ages = jnp.where(is_any, times - times[latest] + lag, 0)
            return jnp.where(is_any, decayed(jax.tree.map(lambda x: x[latest], traces), ages)[1], 0)

        born = jnp.searchsorted(keys, keys + lag - NEWBORN)
        born = jnp.maximum(born, jnp.searchsorted(keys, keys, "right"))  # if `lag` rounds away
        forgotten = jnp.searchsorted(keys, keys + lag - memory, "right")
        return ((rates * (of_first(born) - of_first(forgotten))) ** 2).sum()

    return spacing * jax.vmap(of_train)(times.reshape(-1, times.shape[-1])).sum()


def _rates(memory: Array, dtype: Any) -> tuple[Array, Array]:
    """The grid of rates that serves all ages up to `memory`, and its spacing in `log s`."""
    precision = jnp.finfo(dtype)
    slowest = math.sqrt(precision.eps) / lax.stop_gradient(jnp.asarray(memory, dtype))
    count = 4 * (precision.nmant + 1)
    spacing = jnp.log(_FASTEST / slowest) / (count - 1)
    return slowest * jnp.exp(spacing * jnp.arange(count, dtype=dtype)), spacing

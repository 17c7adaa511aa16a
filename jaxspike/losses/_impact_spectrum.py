"""The paper's error without a sum over pairs of spikes.

The error is an integral over the shapes that a PSP could have. For spikes of the ages `x` and `y`,

    x y / (x + y)² = ∫ (s x e^(-s x)) (s y e^(-s y)) d(log s).

So filter the difference of the two trains with `s x e^(-(s + 1 / horizon) x)`, for many rates `s`,
and sum the squares. On an even grid of `log s`, that sum is the integral to within rounding.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._xla.arrays import where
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
    signs = jnp.where(jnp.arange(times.shape[-1]) < output.shape[-1], 1, -1).astype(jnp.int32)

    trains = times.reshape(-1, times.shape[-1])
    steps = jax.vmap(_walk, (0, None, None, None), 1)(trains, signs, lag, memory)

    def take(carry: tuple, step: _Step) -> tuple[tuple, None]:
        """A trace is the sums of `sign e^(-rate x)` and of `sign x e^(-rate x)`."""
        level, aged, squares = carry
        ages = jnp.where(step.mark[:, None] < jnp.inf, step.ages, 0)[..., None]
        left, is_term = jnp.exp(-ages * (rates + 1 / horizon)), step.is_term[:, None]
        later = level * left + step.signs[..., None], (aged + level * ages) * left
        filtered = later[1][:, 0] - later[1][:, 1]
        squares += jnp.where(is_term, (rates * filtered) ** 2, 0)
        return (*where(is_term[:, None], (level, aged), later), squares), None

    zeros = jnp.zeros((len(trains), 2, len(rates)), times.dtype)
    start = varying_like((zeros, zeros, zeros[:, 0]), (times, horizon, lag, memory))
    _, _, squares = over_blocks(lambda *x: lax.scan(take, *x)[0], start, steps, len(rates))
    return spacing * squares.sum()


class _Step(NamedTuple):
    """Of a walk along a channel with two traces: of all spikes so far, and of those forgotten.

    It either adds a spike to one trace, or reads a term of the sum off their difference.
    """

    mark: Array  # inf for padding
    is_term: Array
    ages: Array  # of the last spike in each trace
    signs: Array  # of the spike that each trace gains


def _walk(times: Array, signs: Array, lag: Array, memory: Array) -> _Step:
    order = jnp.argsort(times)
    is_spike, keys = times[order] != jnp.inf, lax.stop_gradient(times[order])
    times = jnp.where(is_spike, times[order], keys.max(where=is_spike, initial=0))
    signs, marks = jnp.where(is_spike, signs[order], 0), jnp.where(is_spike, 0, keys)

    born = jnp.searchsorted(keys, keys + lag - NEWBORN)
    born = jnp.maximum(born, jnp.searchsorted(keys, keys, "right"))  # if `lag` rounds away
    forgotten = jnp.searchsorted(keys, keys + lag - memory, "right")
    held = jnp.stack([born, forgotten], 1)  # by each trace, at each term
    ages = jnp.where(held > 0, times[:, None] - times[held - 1] + lag, 0)
    terms = _Step(marks, is_spike, ages, jnp.zeros(held.shape, signs.dtype))

    gaps, places = jnp.diff(times, prepend=times[0]), jnp.arange(len(times))
    additions = (
        _Step(marks, jnp.zeros_like(is_spike), jnp.outer(gaps, trace), jnp.outer(signs, trace))
        for trace in jnp.eye(2, dtype=signs.dtype)
    )
    # A spike is added just before the first term that holds it.
    first_terms = (jnp.searchsorted(counts, places, "right") for counts in held.T)
    order = jnp.argsort(jnp.concatenate([*first_terms, places]), stable=True)
    return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *additions, terms)


def _rates(memory: Array, dtype: Any) -> tuple[Array, Array]:
    """The grid of rates that serves all ages up to `memory`, and its spacing in `log s`."""
    precision = jnp.finfo(dtype)
    slowest = math.sqrt(precision.eps) / lax.stop_gradient(jnp.asarray(memory, dtype))
    count = 4 * (precision.nmant + 1)
    spacing = jnp.log(_FASTEST / slowest) / (count - 1)
    return slowest * jnp.exp(spacing * jnp.arange(count, dtype=dtype)), spacing

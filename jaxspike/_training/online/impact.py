"""The paper's error and its gradient (Eq 7, 8) as a loop over the spikes that are there.

`losses.impact_error` gives the same from a matrix of all pairs, padding included. On a CPU this
loop is several times faster, and the online rule takes it at every update.

With ages x and y, the horizon T, and the fade f(x) = exp(-x/T), each pair of spikes adds
±x f(x) · y f(y) / (x + y)² to the error. So all that a spike needs from another train is

    Sₙ(x) = Σ_y y f(y) / (x + y)ⁿ,  for n = 2 and 3

Over the output's ages x and the desired ages z, with Sᴼ and Sᴰ the sums over either train,

    E     = Σ x f(x) (S₂ᴼ(x) - 2 S₂ᴰ(x)) + Σ z f(z) S₂ᴰ(z)                       (Eq 7)
    ∂E/∂x = 2 f(x) ((1 - x/T) (S₂ᴼ - S₂ᴰ) - 2x (S₃ᴼ - S₃ᴰ))                     (Eq 8)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Flag, Index, Scalar, Time
from ..._xla.arrays import get, read_slice, tree_where, write_slice
from ...losses._impact import HORIZON, ages_and_fades
from .trains import Trains

_BLOCK = 8  # spikes that are set against one other at once


class _Block(NamedTuple):
    ages: Float[Array, " block"]
    fades: Float[Array, " block"]  # zero for padding and for forgotten spikes


class _Sums(NamedTuple):
    """Three blocks in a row: Sᴼ of the output's spikes, Sᴰ of those, and Sᴰ of the desired."""

    squares: Float[Array, " three_blocks"]  # S₂
    cubes: Float[Array, " three_blocks"]  # S₃


class _Progress(NamedTuple):
    train: Index
    offset: Index  # of the next block within that train
    error: Scalar
    by_times: Float[Array, " slots"]


def impact_of_trains(
    memory: Time, output: Trains, desired: Trains, now: Time
) -> tuple[Scalar, Float[Array, " slots"]]:
    """The error, and its derivatives by `output.times`."""
    capacity = output.capacity
    size = next(x for x in range(min(_BLOCK, capacity), 0, -1) if not capacity % x)

    def add_block(progress: _Progress) -> _Progress:
        train, offset, error, by_times = progress
        first = train * capacity
        longer = jnp.maximum(get(output.counts, train), get(desired.counts, train))
        count = jnp.minimum(longer, capacity)

        def blocks_at(offset: Index) -> list[_Block]:
            times = (read_slice(x.times, first + offset, size) for x in (output, desired))
            return [_Block(*ages_and_fades(x, now, HORIZON, memory)) for x in times]

        (x, fade_x), (z, fade_z) = blocks_at(offset)
        sums = _sums_over_both_trains(jnp.concatenate([x, x, z]), blocks_at, count)
        own, cross, among_desired = sums.squares.reshape(3, -1)
        own_cubes, cross_cubes, _ = sums.cubes.reshape(3, -1)
        error += (x * fade_x * (own - 2 * cross) + z * fade_z * among_desired).sum()
        by_ages = (
            2 * fade_x * ((1 - x / HORIZON) * (own - cross) - 2 * x * (own_cubes - cross_cubes))
        )
        goes_on = offset + size < count
        return _Progress(
            train=train + ~goes_on,
            offset=jnp.where(goes_on, offset + size, 0),
            error=error,
            by_times=write_slice(by_times, first + offset, -by_ages),
        )

    start = _Progress(jnp.int32(0), jnp.int32(0), jnp.zeros_like(now), jnp.zeros_like(output.times))
    done = lax.while_loop(lambda progress: progress.train < output.supervised, add_block, start)
    return jnp.maximum(done.error, 0), done.by_times


def _sums_over_both_trains(
    ages: Float[Array, " three_blocks"], blocks_at: Callable[[Index], list[_Block]], count: Index
) -> _Sums:
    """Sums over the first `count` spikes of the output for the first third of `ages`, and over
    those of the desired train for the rest."""
    size = len(ages) // 3
    is_against_output = jnp.arange(3 * size) < size

    def has_more(carry: tuple[Index, _Sums]) -> Flag:
        offset, _ = carry
        return offset < count

    def add_block(carry: tuple[Index, _Sums]) -> tuple[Index, _Sums]:
        offset, sums = carry
        of_output, of_desired = ((y, y * fades) for y, fades in blocks_at(offset))

        def add_spike(index: Index, sums: _Sums) -> _Sums:
            y, weight = tree_where(is_against_output, get(of_output, index), get(of_desired, index))
            closeness = 1 / (ages + y)
            return _Sums(sums.squares + weight * closeness**2, sums.cubes + weight * closeness**3)

        return offset + size, lax.fori_loop(0, jnp.minimum(count - offset, size), add_spike, sums)

    zeros = jnp.zeros_like(ages)
    _, sums = lax.while_loop(has_more, add_block, (jnp.int32(0), _Sums(zeros, zeros)))
    return sums

"""Finds the landmarks of a `Custom` kernel, of which only the values are known.

A *survey* samples a function at ages that grow geometrically. Wherever the samples stop rising and
start to fall, or the reverse, a turning point lies close by, and finer grids then close in on it.

The first axis of the samples is age. The others are those of the kernel's constants, since each
synapse may have landmarks of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._common.types import Flag, Index
from ._base import Ages, Constant, Landmark, Values

_YOUNGEST, _OLDEST = 1e-4, 1e5  # ms
_AGES = 4096  # so that each is 0.5% above the last
_GRID = 9  # points across a bracket; the best and its two neighbours span a quarter of it


def survey_ages(constants: dict[str, Constant]) -> Float[Array, " ages *constants"]:
    """The ages at which a function of these constants is sampled."""
    shape = jnp.broadcast_shapes((), *(constant.shape for constant in constants.values()))
    dtype = jnp.result_type(float, *constants.values())
    ages = jnp.geomspace(_YOUNGEST, _OLDEST, _AGES, dtype=dtype)
    return jnp.broadcast_to(ages.reshape(-1, *[1] * len(shape)), (len(ages), *shape))


@eqx.filter_jit
def survey(
    function: Callable[..., Values], constants: dict[str, Constant]
) -> tuple[Flag, Int[Array, " 2"]]:
    """Whether the function is finite and continuous, and how often it and its slope turn.

    Each count is the largest over all synapses.
    """
    ages = survey_ages(constants)
    values, slopes = jax.jvp(
        lambda age: function(age, **constants), (ages,), (jnp.ones_like(ages),)
    )
    # A change between two samples is a jump if the slopes at both ends are far too low for it.
    steepest = jnp.maximum(jnp.abs(slopes[1:]), jnp.abs(slopes[:-1]))
    explained = 4 * steepest * jnp.diff(ages, axis=0) + 1e-4 * jnp.abs(values).max(0)
    has_no_jump = (jnp.abs(jnp.diff(values, axis=0)) <= explained).all()
    is_continuous = has_no_jump & jnp.isfinite(explained).all()
    counts = [(_reversals(samples).sign != 0).sum(0).max() for samples in (values, slopes)]
    return is_continuous, jnp.stack(counts)


class _Reversals(NamedTuple):
    """For each step from one sample to the next, whether it reverses the trend before it."""

    sign: Float[Array, " steps *constants"]  # +1 after a maximum, -1 after a minimum, otherwise 0
    previous: Int[Array, " steps *constants"]  # the last step before this one that was not flat


def _reversals(samples: Float[Array, " ages *constants"]) -> _Reversals:
    """Finds where the samples turn. A step that is within rounding counts as flat."""
    steps = jnp.diff(samples, axis=0)
    noise = 16 * jnp.finfo(samples.dtype).eps * jnp.abs(samples).max(0)
    directions = jnp.where(jnp.abs(steps) > noise, jnp.sign(steps), 0)
    indices = lax.broadcasted_iota(jnp.int32, steps.shape, 0)
    latest = lax.cummax(jnp.where(directions != 0, indices, 0))
    previous = jnp.roll(latest, 1, 0).at[0].set(0)
    trend = jnp.take_along_axis(directions, previous, 0)
    return _Reversals(jnp.where(trend * directions < 0, trend, 0), previous)


class _Bracket(NamedTuple):
    """For each turning point, the best age so far and two ages between which it lies."""

    low: Float[Array, " turns *constants"]
    best: Float[Array, " turns *constants"]
    high: Float[Array, " turns *constants"]


def turning_points(
    function: Callable[[Ages], Values],
    ages: Float[Array, " ages *constants"],
    count: int,
    *,
    may_jump: bool,
) -> list[Landmark]:
    """The first `count` extrema of a function. If it has fewer, the rest lie at the first ages.

    A slope `may_jump`, at a kink of its kernel. Each extremum then gives two landmarks, with the
    heights on either side, since either may be the one that bounds it.
    """
    reversals = _reversals(function(ages))
    turns_so_far = jnp.cumsum(reversals.sign != 0, 0)
    ordinals = jnp.arange(1, count + 1).reshape(-1, *[1] * ages.ndim)
    steps = jnp.argmax(turns_so_far == ordinals, 1)
    sign = jnp.take_along_axis(reversals.sign, steps, 0)
    ends = jnp.take_along_axis(reversals.previous, steps, 0), steps + 1
    low, high = (jnp.take_along_axis(ages, end, 0) for end in ends)

    bracket = _narrowed(lambda age: sign * function(age), _Bracket(low, low, high))
    sides = (bracket.low, bracket.high) if may_jump else (bracket.best,)
    return [
        Landmark(bracket.best[turn], function(side[turn]))
        for turn in range(count)
        for side in sides
    ]


def _narrowed(function: Callable[[Ages], Values], bracket: _Bracket) -> _Bracket:
    """Closes in on the maximum within each bracket, until only rounding is left."""
    dtype = bracket.low.dtype
    fractions = jnp.linspace(0, 1, _GRID, dtype=dtype).reshape(-1, *[1] * bracket.low.ndim)

    def zoom(_: Index, bracket: _Bracket) -> _Bracket:
        grid = bracket.low + fractions * (bracket.high - bracket.low)
        best = jnp.clip(jnp.argmax(function(grid), 0), 1, _GRID - 2)[None]
        return _Bracket(*(jnp.take_along_axis(grid, best + shift, 0)[0] for shift in (-1, 0, 1)))

    return lax.fori_loop(0, jnp.finfo(dtype).nmant // 2, zoom, bracket)

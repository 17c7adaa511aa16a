from collections.abc import Callable
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from .._common.checks import is_traced
from .._common.times import time_parameter
from ._base import Kernel, Landmark, Landmarks

_ONSET = 1e-9  # ms; stands for age zero, where a formula may divide by it
_SURVEY = (1e-4, 1e5, 4096)  # ages, each 0.5% above the last
_USUAL_TURNS = (2, 4)


class Custom(Kernel):
    """Your own PSP or AHP, from one `jnp` function. Its constants can be trained.

    The spike search needs the turning points of the function and of its slope. They are found on
    ages 0.5% apart, so a wiggle narrower than that goes unseen. The function may jump at age 0
    and have kinks, but must be continuous after that.

    Args:
        function: `function(age, **constants)`, elementwise, for positive ages in ms. An AHP is
            usually negative.
        **constants: Scalars, or arrays that broadcast as those of other kernels do. One
            that carries a unit of time is turned into ms.
    """

    constants: dict[str, Array]
    function: Callable[..., Array] = eqx.field(static=True)
    _turns: tuple[int, int] = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], **constants: ArrayLike):
        if not callable(function):
            raise ValueError(f"function must be a function of age, but got {function!r}")
        self.function, self._turns = function, _USUAL_TURNS
        self.constants = {name: time_parameter(x, name, "finite") for name, x in constants.items()}
        if not is_traced(self.constants):
            with jax.ensure_compile_time_eval():
                is_sound, turns = _survey(function, self.constants)
                if not is_sound:
                    raise ValueError("function must be finite and continuous at positive ages")
                self._turns = (max(int(turns[0]), 1), max(int(turns[1]), 2))

    def _shape(self, age: Array) -> Array:
        return self.function(age, **self.constants).astype(
            jnp.result_type(age, *self.constants.values())
        )

    def _landmarks(self) -> Landmarks:
        ages = _ages(self.constants)
        onset, zero = self._shape(ages[0] * 0 + _ONSET), 0 * ages[0]
        peaks = [Landmark(zero, onset), *_turning_points(self._shape, ages, self._turns[0], False)]
        jumps = jnp.abs(onset) > 1e-6 * reduce(jnp.maximum, (jnp.abs(x.height) for x in peaks))
        jump = Landmark(zero, jnp.where(jumps, self._jump_at(zero + _ONSET).height, 0))
        bends = [jump, Landmark(zero, self._slope(zero + _ONSET))]
        return Landmarks(
            tuple(peaks), (*bends, *_turning_points(self._slope, ages, self._turns[1], True))
        )

    def _is_valid(self) -> Array:
        is_sound, turns = _survey(self.function, lax.stop_gradient(self.constants))
        return is_sound & (turns <= jnp.array(self._turns)).all()


def _ages(constants: dict[str, Array]) -> Array:
    """The survey along a first axis, before those of the constants."""
    shape = jnp.broadcast_shapes((), *(x.shape for x in constants.values()))
    ages = jnp.geomspace(*_SURVEY, dtype=jnp.result_type(float, *constants.values()))
    return jnp.broadcast_to(ages.reshape(-1, *[1] * len(shape)), (len(ages), *shape))


@eqx.filter_jit
def _survey(function: Callable[..., Array], constants: dict[str, Array]) -> tuple[Array, Array]:
    """Whether the function is finite and continuous, and how often it and its slope turn."""
    ages = _ages(constants)
    values, slopes = jax.jvp(
        lambda age: function(age, **constants), (ages,), (jnp.ones_like(ages),)
    )
    steepest = jnp.maximum(jnp.abs(slopes[1:]), jnp.abs(slopes[:-1]))
    explained = 4 * steepest * jnp.diff(ages, axis=0) + 1e-4 * jnp.abs(values).max(0)
    is_sound = (jnp.abs(jnp.diff(values, axis=0)) <= explained).all() & jnp.isfinite(
        explained
    ).all()
    return is_sound, jnp.stack([(_trend(x)[0] != 0).sum(0).max() for x in (values, slopes)])


def _trend(samples: Array) -> tuple[Array, Array]:
    """At each step: +1 after a maximum and -1 after a minimum; and where the last trend ended."""
    steps = jnp.diff(samples, axis=0)
    noise = 16 * jnp.finfo(samples.dtype).eps * jnp.abs(samples).max(0)
    signs = jnp.where(jnp.abs(steps) > noise, jnp.sign(steps), 0)
    places = lax.broadcasted_iota(jnp.int32, steps.shape, 0)
    before = jnp.roll(lax.cummax(jnp.where(signs != 0, places, 0)), 1, 0).at[0].set(0)
    earlier = jnp.take_along_axis(signs, before, 0)
    return jnp.where(earlier * signs < 0, earlier, 0), before


def _turning_points(
    function: Callable[[Array], Array], ages: Array, count: int, may_jump: bool
) -> list[Landmark]:
    """The first `count` extrema. Spare places repeat the first age, which does no harm."""
    turns, before = _trend(function(ages))
    ranks = jnp.cumsum(turns != 0, 0)
    wanted = jnp.arange(1, count + 1).reshape(-1, *[1] * ages.ndim)
    places = jnp.argmax(ranks == wanted, 1)
    sign = jnp.take_along_axis(turns, places, 0)
    ends = jnp.take_along_axis(before, places, 0), places + 1
    fractions = jnp.linspace(0, 1, 9, dtype=ages.dtype).reshape(-1, *[1] * places.ndim)

    def zoom(_: int, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        grid = bracket[0] + fractions * (bracket[2] - bracket[0])
        best = jnp.clip(jnp.argmax(sign * function(grid), 0), 1, 7)[None]
        return tuple(jnp.take_along_axis(grid, best + x, 0)[0] for x in (-1, 0, 1))  # type: ignore[return-value]

    low, high = (jnp.take_along_axis(ages, x, 0) for x in ends)
    low, middle, high = lax.fori_loop(0, jnp.finfo(ages.dtype).nmant // 2, zoom, (low, low, high))
    # At a kink the slope has two values, and either may be the one that bounds it.
    sides = (low, high) if may_jump else (middle,)
    return [
        Landmark(middle[place], function(side[place])) for place in range(count) for side in sides
    ]

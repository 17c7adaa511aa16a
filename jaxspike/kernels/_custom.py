"""A kernel from a user's function, whose landmarks are found numerically by `_survey.py`."""

from collections.abc import Callable
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from numpy.typing import ArrayLike

from .._common.checks import is_traced
from .._common.times import time_parameter
from .._common.types import Flag
from ._base import Ages, Constant, Kernel, Landmark, Landmarks, Values
from ._survey import survey, survey_ages, turning_points

_ONSET = 1e-9  # ms; stands for age zero, where a formula may divide by it
_USUAL_TURNS = (2, 4)  # for constants that are traced, so that the turns cannot be counted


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

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxspike as js
        >>> def resonance(age, period):
        ...     return jnp.sin(2 * jnp.pi * age / period) * jnp.exp(-age / 10)
        >>> psp = js.kernels.Custom(resonance, period=20.0)
        >>> [round(value, 3) for value in psp([-5.0, 5.0, 15.0]).tolist()]
        [0.0, 0.607, -0.223]
    """

    constants: dict[str, Constant]
    function: Callable[..., Values] = eqx.field(static=True)
    # How many turning points are looked for: of the function, and of its slope. They set the sizes
    # of arrays, so they are counted once, for the constants that the kernel starts with.
    _turns: tuple[int, int] = eqx.field(static=True)

    def __init__(self, function: Callable[..., Values], **constants: ArrayLike):
        if not callable(function):
            raise ValueError(f"function must be a function of age, but got {function!r}")
        self.function, self._turns = function, _USUAL_TURNS
        self.constants = {
            name: time_parameter(value, name, "finite") for name, value in constants.items()
        }
        if not is_traced(self.constants):
            with jax.ensure_compile_time_eval():
                is_continuous, turns = survey(function, self.constants)
                if not is_continuous:
                    raise ValueError("function must be finite and continuous at positive ages")
                peak_count, bend_count = turns.tolist()
                self._turns = (max(peak_count, 1), max(bend_count, 2))

    def _shape(self, age: Ages) -> Values:
        response = self.function(age, **self.constants)
        return response.astype(jnp.result_type(age, *self.constants.values()))

    def _landmarks(self) -> Landmarks:
        peak_count, bend_count = self._turns
        ages = survey_ages(self.constants)
        at_onset, zero = self._shape(ages[0] * 0 + _ONSET), 0 * ages[0]
        later_peaks = turning_points(self._shape, ages, peak_count, may_jump=False)
        peaks = (Landmark(zero, at_onset), *later_peaks)

        highest = reduce(jnp.maximum, (jnp.abs(peak.height) for peak in peaks))
        starts_with_jump = jnp.abs(at_onset) > 1e-6 * highest
        jump = Landmark(zero, jnp.where(starts_with_jump, self._jump_at(zero + _ONSET).height, 0))
        first_slope = Landmark(zero, self._slope(zero + _ONSET))
        later_bends = turning_points(self._slope, ages, bend_count, may_jump=True)
        return Landmarks(peaks=peaks, bends=(jump, first_slope, *later_bends))

    def _is_valid(self) -> Flag:
        """Training may give the function more turns than `_landmarks` looks for."""
        is_continuous, turns = survey(self.function, lax.stop_gradient(self.constants))
        return is_continuous & (turns <= jnp.array(self._turns)).all()

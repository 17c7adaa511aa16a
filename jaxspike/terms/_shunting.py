from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter
from ..kernels import MacGregor
from ..kernels._base import Kernel, require_kernel
from ._base import Interaction, Range


class Shunting(Interaction):
    """Shunting inhibition: `-Σ weights[post, e, i] * excitation(age_e) * inhibition(age_i)`.

    A spike on input `i` scales down the PSPs of input `e`, and does nothing by itself.

    Args:
        weights: `[post, pre, pre]`, positive where the second input shunts the first.
        excitation: The PSP that is shunted; the paper's excitatory one by default.
        inhibition: The time course of the shunt; the paper's inhibitory PSP by default.
    """

    excitation: Kernel
    inhibition: Kernel

    def __init__(
        self, weights: ArrayLike, excitation: Kernel | None = None, inhibition: Kernel | None = None
    ):
        self.weights = parameter(weights, "weights")
        if self.weights.ndim != 3:
            raise ValueError(f"weights must be [post, pre, pre], not {self.weights.shape}")
        self.excitation = require_kernel(excitation or MacGregor(), (), "excitation")
        self.inhibition = require_kernel(inhibition or MacGregor(1.2, 1.0, 10.0), (), "inhibition")

    def _shape(self, *ages: Array) -> Array:
        return -self.excitation._shape(ages[0]) * self.inhibition._shape(ages[1])

    def _landmarks(self) -> Any:
        return self.excitation._landmarks(), self.inhibition._landmarks()

    def _reach(self, landmarks: Any, scale: Array) -> Array:
        return jnp.maximum(
            self.excitation._reach(landmarks[0], scale), self.inhibition._reach(landmarks[1], scale)
        )

    def _slopes(self, landmarks: Any, young: Sequence[Array], old: Sequence[Array]) -> Range:
        psp, psp_slope = self.excitation._ranges(landmarks[0], young[0], old[0])
        shunt, shunt_slope = self.inhibition._ranges(landmarks[1], young[1], old[1])
        first, second = _product(psp_slope, shunt), _product(psp, shunt_slope)
        return -(first[1] + second[1]), -(first[0] + second[0])

    def _is_valid(self) -> Array:
        return super()._is_valid() & self.excitation._is_valid() & self.inhibition._is_valid()


def _product(first: Range, second: Range) -> Range:
    corners = [x * y for x in first for y in second]
    return reduce(jnp.minimum, corners), reduce(jnp.maximum, corners)

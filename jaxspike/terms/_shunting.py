"""Shunting inhibition: the product of two kernels, which interval arithmetic can bound."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.types import Flag, Scalar
from ..kernels import MacGregor
from ..kernels._base import Ages, Kernel, Range, Values, require_kernel
from ._base import Interaction, TermLandmarks


class Shunting(Interaction):
    """Shunting inhibition: a spike on one input scales down the PSPs of another.

    For each spike of age `x` on an input `e`, and each of age `y` on an input `i`, the potential of
    the neuron `post` gains

        −weights[post, e, i] · excitation(x) · inhibition(y)

    So a spike on `i` does nothing by itself.

    Args:
        weights: `[post, pre, pre]`, positive where the second input shunts the first.
        excitation: The PSP that is shunted; the paper's excitatory one by default.
        inhibition: The time course of the shunt; the paper's inhibitory PSP by default.

    Examples:
        Input 1 has no weight of its own, but it keeps input 0 from firing the neuron.

        >>> import jaxspike as js
        >>> shunt = js.terms.Shunting([[[0.0, 30.0], [0.0, 0.0]]])
        >>> network = js.Network([js.Layer([[8.0, 0.0]], terms=[shunt])])
        >>> js.simulate(network, [[1.0], []], 20.0).output.counts.tolist()
        [1]
        >>> js.simulate(network, [[1.0], [0.0]], 20.0).output.counts.tolist()
        [0]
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

    def _shape(self, *ages: Ages) -> Values:
        psp_age, shunt_age = ages
        return -self.excitation._shape(psp_age) * self.inhibition._shape(shunt_age)

    def _landmarks(self) -> TermLandmarks:
        return self.excitation._landmarks(), self.inhibition._landmarks()

    def _reach(self, landmarks: TermLandmarks, scale: Scalar) -> Ages:
        assert landmarks is not None
        psp_landmarks, shunt_landmarks = landmarks
        return jnp.maximum(
            self.excitation._reach(psp_landmarks, scale),
            self.inhibition._reach(shunt_landmarks, scale),
        )

    def _slopes(
        self, landmarks: TermLandmarks, young: Sequence[Ages], old: Sequence[Ages]
    ) -> Range:
        assert landmarks is not None
        psp_landmarks, shunt_landmarks = landmarks
        (psp_young, shunt_young), (psp_old, shunt_old) = young, old
        psp, psp_slope = self.excitation._ranges(psp_landmarks, psp_young, psp_old)
        shunt, shunt_slope = self.inhibition._ranges(shunt_landmarks, shunt_young, shunt_old)
        # This is the product rule on ranges. The term's minus sign swaps their ends.
        first, second = _product(psp_slope, shunt), _product(psp, shunt_slope)
        return Range(low=-(first.high + second.high), high=-(first.low + second.low))

    def _is_valid(self) -> Flag:
        return super()._is_valid() & self.excitation._is_valid() & self.inhibition._is_valid()


def _product(first: Range, second: Range) -> Range:
    """The range of a product, from the ranges of its two factors."""
    corners = [x * y for x in first for y in second]
    return Range(reduce(jnp.minimum, corners), reduce(jnp.maximum, corners))

from collections.abc import Iterable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ._base import Kernel, Landmarks
from ._exponential_ahp import ExponentialAHP


class AdaptiveAHP(Kernel):
    """An AHP that is a sum of exponentials: a reset, and slower parts that add up over spikes.

    A slow part acts as a threshold that rises by its amplitude at each spike, and then decays.
    `Layer.lif(..., adaptation=...)` builds the adaptive LIF neuron from this kernel.

    Args:
        reset: A `Reset` or an `ExponentialAHP`.
        adaptation: One `ExponentialAHP`, or several.
    """

    reset: ExponentialAHP
    adaptation: tuple[ExponentialAHP, ...]

    def __init__(
        self, reset: ExponentialAHP, adaptation: ExponentialAHP | Iterable[ExponentialAHP]
    ):
        self.reset = reset
        self.adaptation = tuple(adaptation) if isinstance(adaptation, Iterable) else (adaptation,)
        if not all(isinstance(part, ExponentialAHP) for part in self._exponentials()):
            raise ValueError(
                "the reset and each adaptation must be a kernels.ExponentialAHP(amplitude, tau)"
            )
        self.adaptation = tuple(part._implied(False) for part in self.adaptation)

    def _exponentials(self) -> tuple[ExponentialAHP, ...]:
        return self.reset, *self.adaptation

    def _implied(self, is_implied: bool = True) -> Self:
        """Only the reset can follow a LIF layer."""
        return eqx.tree_at(lambda x: x.reset, self, self.reset._implied(is_implied))

    def _shape(self, age: Array) -> Array:
        return sum((part._shape(age) for part in self.adaptation), self.reset._shape(age))

    def _landmarks(self) -> Landmarks:
        # No amplitude is negative, so the sum is monotone and concave, as each part is.
        onset = jnp.zeros((), self.reset.tau.dtype)
        return Landmarks((self._peak_at(onset),), (self._jump_at(onset), self._bend_at(onset)))

    def _is_valid(self) -> Array:
        return jnp.array([part._is_valid() for part in self._exponentials()]).all()

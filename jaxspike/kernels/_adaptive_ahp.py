"""The AHP of an adaptive neuron: a reset plus slower exponentials."""

from collections.abc import Iterable
from typing import cast

import jax.numpy as jnp

from .._common.types import Flag
from ._base import Ages, Kernel, Landmarks, Values
from ._derived import Derived
from ._exponential_ahp import ExponentialAHP


class AdaptiveAHP(Kernel):
    """An AHP that is a sum of exponentials: a reset, and slower parts that add up over spikes.

    At the age `s` it is the sum of Eq 18 over the reset and every part of the adaptation:

        η(s) = −Σₖ amplitudeₖ · exp(−s / tauₖ)

    A slow part acts as a threshold that rises by its amplitude at each spike, and then decays.
    `Layer.lif(..., adaptation=...)` builds the adaptive LIF neuron from this kernel.

    Args:
        reset: A `Reset` or an `ExponentialAHP`.
        adaptation: One `ExponentialAHP`, or several.

    Examples:
        After 100 ms the reset has gone, and the adaptation is still there.

        >>> import jaxspike as js
        >>> slow = js.kernels.ExponentialAHP(amplitude=0.2, tau=200.0)
        >>> ahp = js.kernels.AdaptiveAHP(js.kernels.Reset(), slow)
        >>> [round(value, 2) for value in ahp([0.001, 100.0]).tolist()]
        [-1.2, -0.12]
    """

    reset: ExponentialAHP
    adaptation: tuple[ExponentialAHP, ...]

    def __init__(
        self, reset: ExponentialAHP | Derived, adaptation: ExponentialAHP | Iterable[ExponentialAHP]
    ):
        self.reset = cast(ExponentialAHP, reset)  # a layer puts one in the place of a `Derived`
        self.adaptation = tuple(adaptation) if isinstance(adaptation, Iterable) else (adaptation,)
        has_reset = isinstance(reset, ExponentialAHP | Derived)
        if not (has_reset and all(isinstance(part, ExponentialAHP) for part in self.adaptation)):
            raise ValueError(
                "the reset and each adaptation must be a kernels.ExponentialAHP(amplitude, tau)"
            )

    def _shape(self, age: Ages) -> Values:
        return sum((part._shape(age) for part in self.adaptation), self.reset._shape(age))

    def _landmarks(self) -> Landmarks:
        # No amplitude is negative, so the sum is monotone and concave, as each part is.
        onset = jnp.zeros((), self.reset.tau.dtype)
        return Landmarks(
            peaks=(self._peak_at(onset),), bends=(self._jump_at(onset), self._bend_at(onset))
        )

    def _is_valid(self) -> Flag:
        return jnp.array([part._is_valid() for part in self._exponentials()]).all()

    def _exponentials(self) -> tuple[ExponentialAHP, ...]:
        return self.reset, *self.adaptation

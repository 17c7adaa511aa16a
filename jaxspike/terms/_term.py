"""An n-ary term from a user's function, with or without bounds on its slope."""

from collections.abc import Callable, Sequence

import equinox as eqx
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.times import positive_time
from ..kernels._base import Ages, Range, Values
from ._base import Interaction, TermLandmarks

_SlopeBounds = Callable[[Sequence[Ages], Sequence[Ages]], tuple[Values, Values]]


class Term(Interaction):
    """Your own n-ary term, from one `jnp` function of the ages of `n` input spikes.

    The potential of the neuron `post` gains

        Σ weights[post, i, j, ...] · function(age on input i, age on input j, ...)

    The sum is over all ordered tuples of remembered input spikes, a spike with itself included.
    Ages count from arrival, after the layer's delays. In online learning a tuple keeps the weight
    that was in force when its first-listed spike arrived.

    With `slopes`, no crossing is missed. Without it, the search finds every crossing that keeps
    the potential at or above the threshold for `resolution` ms, and may miss briefer ones. A
    spike that it finds has its exact time either way.

    Args:
        weights: `[post, pre, ..., pre]`, with one `pre` for each argument of `function`.
        function: An elementwise `jnp` function of positive ages in ms, which broadcast together.
        slopes: `slopes(young, old)` gives the lowest and the highest rate of change of `function`
            as all ages grow from the list `young` to the list `old`. Ages may be negative, and
            the term must then rise from zero without a jump.
        resolution: The longest step of the search without `slopes`, in ms.

    Examples:
        This neuron has only a term, and fires only if its two inputs come close together.

        >>> import jax.numpy as jnp
        >>> import jaxspike as js
        >>> def coincidence(first, second):
        ...     return first * second * jnp.exp(-(first + second) / 2)
        >>> term = js.terms.Term([[[0.0, 3.0], [0.0, 0.0]]], coincidence)
        >>> network = js.Network([js.Layer([[0.0, 0.0]], terms=[term])])
        >>> js.simulate(network, [[1.0], [2.0]], 20.0).output.counts.tolist()
        [1]
        >>> js.simulate(network, [[1.0], [9.0]], 20.0).output.counts.tolist()
        [0]
    """

    function: Callable[..., Values] = eqx.field(static=True)
    slopes: _SlopeBounds | None = eqx.field(static=True)
    resolution: float = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike,
        function: Callable[..., Values],
        slopes: _SlopeBounds | None = None,
        resolution: float = 0.1,
    ):
        if not callable(function) or not (slopes is None or callable(slopes)):
            raise ValueError("function, and slopes if given, must be functions")
        self.weights = parameter(weights, "weights")
        self.function, self.slopes = function, slopes
        self.resolution = positive_time(resolution, "resolution")

    def _shape(self, *ages: Ages) -> Values:
        return self.function(*ages)

    def _slopes(
        self, landmarks: TermLandmarks, young: Sequence[Ages], old: Sequence[Ages]
    ) -> Range:
        assert self.slopes is not None  # otherwise the search uses `_grid`
        low, high = self.slopes(young, old)
        return Range(low, high)

    @property
    def _grid(self) -> float | None:
        return self.resolution if self.slopes is None else None

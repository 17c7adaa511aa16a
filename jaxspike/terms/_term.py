from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.times import positive_time
from ._base import Interaction, Range


class Term(Interaction):
    """Your own n-ary term: `Σ weights[post, i, j, ...] * function(age_i, age_j, ...)`.

    The sum is over all ordered tuples of remembered input spikes, a spike with itself included.
    Ages count from arrival, after the layer's delays. In online learning a tuple's weight is
    stamped when its first-listed spike arrives.

    With `slopes`, no crossing is missed. Without it, the search finds every crossing that keeps
    the potential at or above the threshold for `resolution` ms, and may miss briefer ones. A
    spike that it finds has its exact time either way.

    Args:
        weights: `[post, pre, ..., pre]`, with one `pre` for each argument of `function`.
        function: An elementwise `jnp` function of positive ages, which broadcast together.
        slopes: `slopes(young, old)` gives the lowest and the highest rate of change of `function`
            as all ages grow from the list `young` to the list `old`. Ages may be negative, and
            the term must then rise from zero without a jump.
        resolution: In ms.
    """

    function: Callable[..., Array] = eqx.field(static=True)
    slopes: Callable[..., Range] | None = eqx.field(static=True)
    resolution: float = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike,
        function: Callable[..., Array],
        slopes: Callable[..., Range] | None = None,
        resolution: float = 0.1,
    ):
        if not callable(function) or not (slopes is None or callable(slopes)):
            raise ValueError("function, and slopes if given, must be functions")
        self.weights = parameter(weights, "weights")
        self.function, self.slopes = function, slopes
        self.resolution = positive_time(resolution, "resolution")

    def _shape(self, *ages: Array) -> Array:
        return self.function(*ages)

    def _slopes(self, landmarks: Any, young: Sequence[Array], old: Sequence[Array]) -> Range:
        assert self.slopes is not None
        return self.slopes(young, old)

    @property
    def _grid(self) -> float | None:
        return self.resolution if self.slopes is None else None

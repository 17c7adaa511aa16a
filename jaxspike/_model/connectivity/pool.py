"""`Pool`: sum pooling in front of other weights."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._common.checks import Unchecked
from .base import Connectivity, Weights, as_connectivity, as_weights, image_shape, whole_numbers
from .wiring import Wiring


class Pool(Connectivity):
    """Sums the spikes within each square of an image, and then applies other weights.

    The squares do not overlap. Rows and columns that do not fill a last one are left out. Its
    `delays` and `mask` are those of the inner weights.

    Args:
        weights: A matrix, a `Conv` or a `Sparse`, whose inputs are the pooled ones.
        input_shape: `(channels, height, width)` or `(channels, length)`, before the pooling.
        size: The side of a square; one number, or one for each dimension.

    Examples:
        >>> import jaxspike as js
        >>> js.Pool([[1.0, 2.0]], input_shape=(1, 4), size=2).to_dense().tolist()
        [[1.0, 1.0, 2.0, 2.0]]
    """

    weights: Weights
    input_shape: tuple[int, ...] = eqx.field(static=True)
    size: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, weights: Weights, input_shape: Sequence[int], size: int | Sequence[int] = 2):
        self.weights, self.input_shape = as_weights(weights), image_shape(input_shape)
        self.size = whole_numbers(size, "size", len(self.input_shape) - 1)
        self._require_shapes("Pool")

    def _require_shapes(self, name: str) -> None:
        self._inner._require_shapes(f"{name}.weights")
        pooled, expected = self._pooled_shape, self._inner.shape[1]
        if math.prod(pooled) != expected or getattr(self.weights, "input_shape", pooled) != pooled:
            raise ValueError(
                f"{name}.weights expects {getattr(self.weights, 'input_shape', expected)} inputs, "
                f"but pooling {self.input_shape} by {self.size} leaves {pooled}, or "
                f"{math.prod(pooled)}"
            )

    @property
    def _inner(self) -> Connectivity:
        return as_connectivity(self.weights)

    @property
    def _pooled_shape(self) -> tuple[int, ...]:
        return tuple(length // side for length, side in zip(self.input_shape, (1, *self.size)))

    @property
    def _wiring(self) -> Wiring:
        inner, pooled = self._inner._wiring, self._pooled_shape
        rows = np.arange(inner.shape[1]) if inner.pooling is None else inner.pooling
        rows = np.kron(rows.reshape(pooled), np.ones((1, *self.size), int))
        left_out = [(0, length - kept) for length, kept in zip(self.input_shape, rows.shape)]
        pooling = np.pad(rows, left_out, constant_values=-1).ravel().astype(np.int32)
        return dataclasses.replace(inner, pooling=pooling)

    @property
    def _grid(self) -> tuple[int, ...]:
        return self._inner._grid

    def _per_parameter(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._inner._per_parameter(values)

    def _aligned(self, values: Unchecked) -> Unchecked:
        return self._inner._aligned(values)

    def _summary(self) -> str:
        return f"Pool {'x'.join(map(str, self.size))}, {self._inner._summary()}"

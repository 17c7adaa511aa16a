"""The base class of all kinds of connectivity, and the plain matrix.

A new kind is one file with a subclass, which has:

1. One array, its *parameters*. Synapses may share them. All its other fields are static.
2. `_wiring`, the tables that say which parameter joins which two neurons. Make them with
   `Fan.from_synapses`, and cache them. No two synapses may join the same two neurons.
3. An `__init__` that takes its fields by name, or `_arguments`. A model file needs that.

The engine, training and model files then know how to handle it.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._common.checks import Unchecked, parameter, require_matrix
from .wiring import Wiring

# A `[post, pre]` array or a `Connectivity`. Both have a `shape` and a `dtype`. The paper's engine
# and rules are only ever given arrays.
Weights: TypeAlias = Any

_MOST_ENTRIES = 2**28  # of a matrix that is built without being asked for


class Connectivity(eqx.Module):
    """Weights that are not stored as a whole `[post, pre]` matrix."""

    @property
    @abc.abstractmethod
    def _wiring(self) -> Wiring: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of targets and sources, `(post, pre)`."""
        wiring = self._wiring
        return wiring.shape if wiring.pooling is None else (wiring.shape[0], len(wiring.pooling))

    @property
    def dtype(self) -> np.dtype:
        """The float type of the weights."""
        return self._parameters.dtype

    def to_dense(self) -> Float[Array, "post pre"]:
        """The same weights as a whole matrix. It is differentiable."""
        return self._as_matrix(self._parameters, 0.0)

    @abc.abstractmethod
    def _require_shapes(self, name: str) -> None:
        """Raises unless the parameters fit the static fields, which `eqx.tree_at` may undo."""

    @property
    def _parameters(self) -> Float[Array, "..."]:
        (parameters,) = jax.tree.leaves(self)
        return parameters

    @property
    def _grid(self) -> tuple[int, ...]:
        """The shape within which delays are shared. Its first two axes are targets and sources."""
        return self._parameters.shape

    def _per_parameter(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """Values that broadcast to `_grid`, or to the parameters, as one for each parameter."""
        return jnp.broadcast_to(values, self._parameters.shape)

    def _aligned(self, values: Unchecked) -> Unchecked:
        """Delays or a mask as the user gave them, in a form that `_grid` or the parameters take."""
        return values

    def _as_matrix(self, values: Float[Array, "..."], fill: float | Array) -> Float[Array, "a b"]:
        """A value for each parameter, as one for each pair of neurons."""
        post, pre = self.shape
        sources = jnp.arange(pre, dtype=jnp.int32)
        targets, parameters, exists = self._wiring.reach(sources)
        at_synapses = self._wiring.arranged(values)[parameters]
        places = jnp.where(exists, targets, post), sources[:, None]
        return jnp.full((post, pre), fill, values.dtype).at[places].set(at_synapses, mode="drop")

    def _require_small(self, user: str) -> None:
        """Raises if the whole matrix, which `user` needs, would take gigabytes."""
        post, pre = self.shape
        if post * pre > _MOST_ENTRIES:
            raise ValueError(
                f"{user} needs the whole matrix of a {type(self).__name__}, and {post:,} by "
                f"{pre:,} is too large"
            )

    def _arguments(self) -> dict[str, object]:
        """The keywords with which the constructor builds it again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _summary(self) -> str:
        """A few words for the `repr` of a network."""
        return type(self).__name__


class Dense(Connectivity):
    """A plain matrix. A layer holds the array itself."""

    matrix: Float[Array, "post pre"]

    @property
    def _wiring(self) -> Wiring:
        post, pre = self.matrix.shape[-2:]
        return Wiring((post, pre))

    def _require_shapes(self, name: str) -> None:
        require_matrix(self.matrix, name)

    def _as_matrix(self, values: Float[Array, "..."], fill: float | Array) -> Float[Array, "a b"]:
        return values

    def _require_small(self, user: str) -> None:
        """It is whole already."""

    def _summary(self) -> str:
        return "dense"


def as_connectivity(weights: Weights) -> Connectivity:
    return weights if isinstance(weights, Connectivity) else Dense(weights)


def as_weights(weights: Unchecked, name: str = "weights") -> Weights:
    """The user's argument as a checked array, unless it is a `Connectivity`."""
    if isinstance(weights, Connectivity):
        return weights
    if hasattr(weights, "todense"):
        raise ValueError(f"{name} is a sparse matrix: give it as jaxspike.Sparse(matrix)")
    return parameter(weights, name)


def whole_numbers(value: Unchecked, name: str, count: int, least: int = 1) -> tuple[int, ...]:
    """One whole number or `count` of them, as a tuple of that length."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or array.shape not in ((), (count,)) or (array < least).any():
        needed = "a whole number" if count == 1 else f"one whole number or {count},"
        raise ValueError(f"{name} must be {needed} from {least} up, but got {value!r}")
    return tuple(np.broadcast_to(array, count).tolist())


def image_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """The checked argument `input_shape`."""
    if np.shape(shape) not in ((2,), (3,)):
        raise ValueError(
            f"input_shape must be (channels, height, width) or (channels, length), not {shape!r}"
        )
    return whole_numbers(shape, "input_shape", len(shape))

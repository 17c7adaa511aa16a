"""What every n-ary term provides."""

import abc
from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

Range = tuple[Array, Array]  # the lowest and the highest value


class Interaction(eqx.Module):
    """A function of the ages of `n` input spikes, weighted by `[post, pre, ..., pre]`."""

    _NEGLIGIBLE_TAIL: ClassVar[float] = 0.02  # as for the paper's PSPs, of which it may consist

    weights: Array

    @abc.abstractmethod
    def _shape(self, *ages: Array) -> Array:
        """The response at positive ages."""

    @abc.abstractmethod
    def _slopes(self, landmarks: Any, young: Sequence[Array], old: Sequence[Array]) -> Range:
        """Bounds on the slope as all ages grow from `young` to `old`, if there is no `_grid`."""

    def __call__(self, *ages: Array) -> Array:
        """The unweighted response: zero until every spike has arrived."""
        started = [(age > 0) & (age < jnp.inf) for age in ages]
        response = self._shape(*(jnp.where(x, age, 1.0) for x, age in zip(started, ages)))
        return jnp.where(reduce(jnp.logical_and, started), response, 0.0)

    @property
    def _grid(self) -> float | None:
        """The longest step of the search, for a term that has no bounds."""
        return None

    def _landmarks(self) -> Any:
        return None

    def _reach(self, landmarks: Any, scale: Array) -> Array:
        return jnp.array(jnp.inf)

    def _is_valid(self) -> Array:
        return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(self)]).all()

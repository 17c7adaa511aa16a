"""The base class of all n-ary terms. It is to a term what `kernels/_base.py` is to a kernel.

A subclass writes `_shape`, and gives the spike search one of two ways to step through time:

- `_slopes` bounds how fast the term can change, so that no crossing is missed. `Shunting` builds
  such bounds from the landmarks of its two kernels.
- `_grid` is a longest step, for a term without bounds. A briefer crossing may then be missed.

The engine applies the weights and the delays, and sums over the tuples of spikes.
"""

import abc
from collections.abc import Sequence
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._common.types import Flag, Scalar
from ..kernels._base import Ages, Landmarks, Range, Values

# Those of each kernel that a term is made of; None if it is made of none.
TermLandmarks = tuple[Landmarks, ...] | None


class Interaction(eqx.Module):
    """A function of the ages of `n` input spikes, weighted by `[post, pre, ..., pre]`."""

    weights: Float[Array, "..."]  # `[post]`, and then one `[pre]` for each spike of a tuple

    def __call__(self, *ages: Ages | float) -> Values:
        """The unweighted response at these ages, in ms: zero until every spike has arrived."""
        started = [(age > 0) & (age < jnp.inf) for age in ages]
        # Ages at which the formula may be NaN are replaced, to keep them out of the gradient.
        safe_ages = [jnp.where(has_started, age, 1.0) for has_started, age in zip(started, ages)]
        response = self._shape(*safe_ages)
        return jnp.where(reduce(jnp.logical_and, started), response, 0.0)

    @abc.abstractmethod
    def _shape(self, *ages: Ages) -> Values:
        """The response at positive ages."""

    @abc.abstractmethod
    def _slopes(
        self, landmarks: TermLandmarks, young: Sequence[Ages], old: Sequence[Ages]
    ) -> Range:
        """Bounds on the slope as all ages grow from `young` to `old`, if there is no `_grid`."""

    @property
    def _grid(self) -> float | None:
        """The longest step of the search in ms, for a term that has no bounds."""
        return None

    def _landmarks(self) -> TermLandmarks:
        """What `_slopes` and `_reach` need. The engine finds it once, and hands it to both."""
        return None

    @abc.abstractmethod
    def _reach(self, landmarks: TermLandmarks, scale: Scalar) -> Ages:
        """The age from which a spike no longer matters; see `Kernel._reach`."""

    def _is_valid(self) -> Flag:
        """Whether the arrays are in range. It checks those that were traced or trained."""
        return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)]).all()

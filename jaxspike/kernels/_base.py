"""What every kernel provides."""

import abc
import copy
from collections.abc import Callable
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._common.checks import require_broadcast, within
from .._common.times import milliseconds

_NEVER = 1e30  # the age of padding; a CPU would test for infinity one value at a time
_JUMP = 1e18  # stands for the infinite slope of a jump; a zero weight must still give zero


class Landmark(NamedTuple):
    age: Array
    height: Array


class Landmarks(NamedTuple):
    """Every local extremum of a kernel (`peaks`) and of its slope (`bends`).

    Between them the kernel is monotone and either convex or concave, which is all that the
    spike search needs to bound it.
    """

    peaks: tuple[Landmark, ...]
    bends: tuple[Landmark, ...]


class Kernel(eqx.Module):
    """The response to one spike, as a function of its age in ms."""

    _NEGLIGIBLE_TAIL: ClassVar[float] = 1e-3  # the share of its peak that a default may cut off

    # Whether the library chose this kernel. In a LIF layer it then follows the layer's constants.
    _is_implied: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        # Equinox gives a field that was left at its default another tree structure.
        object.__setattr__(self, "_is_implied", self._is_implied)

    @abc.abstractmethod
    def _shape(self, age: Array) -> Array:
        """The response at positive ages."""

    @abc.abstractmethod
    def _landmarks(self) -> Landmarks: ...

    def __call__(self, age: ArrayLike) -> Array:
        """The response at any ages: zero up to and including age 0."""
        age = jnp.asarray(milliseconds(age, "age"))
        started = (age > 0) & (age < _NEVER)
        return jnp.where(started, self._shape(jnp.where(started, age, 1.0)), 0.0)

    def _implied(self, is_implied: bool = True) -> Self:
        marked = copy.copy(self)
        object.__setattr__(marked, "_is_implied", is_implied)
        return marked

    def _time_constants(self) -> tuple[Array, Array] | None:
        """`tau_mem` and `tau_syn`, if this is the PSP of a leaky membrane with a leaky current."""
        return None

    def _exponentials(self) -> tuple[Any, ...]:
        """The `ExponentialAHP`s of which this is the sum; none if it is no such AHP."""
        return ()

    def _decays(self) -> list[tuple[Array, Array]]:
        """The signed amplitude and time constant of each part, if it is a sum of exponentials."""
        return [(-part.amplitude, part.tau) for part in self._exponentials()]

    def _is_valid(self) -> Array:
        return jnp.array([within(x, "positive").all() for x in jax.tree.leaves(self)]).all()

    def _reach(self, landmarks: Landmarks, scale: Array) -> Array:
        """The age from which the response is lost in rounding, beside its peak or `scale`."""
        last = reduce(jnp.maximum, (peak.age for peak in landmarks.peaks)) + 1e-3
        height = reduce(jnp.maximum, (jnp.abs(peak.height) for peak in landmarks.peaks))
        faint = jnp.finfo(height.dtype).eps * 4 * jnp.minimum(height, scale)
        last = jnp.broadcast_to(last, faint.shape)
        return bisect(lambda age: jnp.abs(self._shape(age)) > faint, last, last + 1e9)

    def _ranges(self, landmarks: Landmarks, young: Array, old: Array) -> tuple[tuple, tuple]:
        """The lowest and highest value between two ages, and the lowest and highest slope."""

        def of(function: Callable[[Array], Array], turns: tuple[Landmark, ...]) -> tuple:
            first = function(young)
            inside = [jnp.where((young <= age) & (age < old), x, first) for age, x in turns]
            values = [first, function(old), *inside]
            return reduce(jnp.minimum, values), reduce(jnp.maximum, values)

        return of(self, landmarks.peaks), of(derivative(self), landmarks.bends)

    def _slope(self, age: Array) -> Array:
        return derivative(self._shape)(age)

    def _peak_at(self, age: Array) -> Landmark:
        return Landmark(age, self._shape(age))

    def _bend_at(self, age: Array) -> Landmark:
        return Landmark(age, self._slope(age))

    def _jump_at(self, age: Array) -> Landmark:
        return Landmark(age, jnp.sign(self._shape(age)) * _JUMP)


def require_kernel(kernel: object, shape: tuple[int, ...], name: str) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise ValueError(f"{name} must be a kernel from jaxspike.kernels, but got {kernel!r}")
    require_broadcast(kernel, shape, name)
    return kernel


def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of an elementwise function."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def bisect(is_before: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where `is_before` turns false, between two positive ages that may be decades apart."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        before = is_before(middle)
        return jnp.where(before, middle, low), jnp.where(before, high, middle)

    # The height at an extremum is wrong by the square of the error in its age.
    halvings = jnp.finfo(low.dtype).nmant // 2 + 6
    return lax.fori_loop(0, halvings, halve, (low, high))[0]

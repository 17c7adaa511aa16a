"""The base class of all kernels, and how to add one. `docs/extending.md` has a whole file to copy.

What a subclass must write
--------------------------
1. A field for each constant, and an `__init__` whose arguments have the names of those fields and
   have defaults. That is how a model file rebuilds the kernel. Pass a time through `time_parameter`
   (in `_common/times.py`), and any other number through `parameter` (in `_common/checks.py`). Their
   third argument is the range: "positive", "non-negative" or "finite".
2. `_SIGNED`, if a constant may be zero or negative. All others are kept positive in training.
3. `_shape(age)`: the response at positive ages. It may jump at age 0 and have kinks later, but
   must be continuous after age 0 and decay to zero.
4. `_landmarks()`: where the response and its slope turn; see below.

Both methods are elementwise `jnp` code, since a constant may have a value for each synapse. They
run under `jit`, so they must not branch on a constant, and the number of landmarks is fixed.
Autodiff supplies every derivative.

What is optional
----------------
- `_time_constants` for the PSP of a LIF neuron, or `_exponentials` for its AHP. A layer with both
  runs in the state form, which is much faster than a sum over spikes, and never calls `_shape`.
- `_decays`, for an AHP made of exponentials of either sign. It speeds up only `potential` and the
  likelihood, and not the search for spikes.
- `_is_valid`, for any other condition on the constants.

Landmarks
---------
The spike search has no time step. It bounds the potential over an interval, and skips the interval
if the bound is under the threshold (`_engine/window/bounds.py`). For that it needs the extremes of
each response, and of its slope, over a range of ages. These lie at the ends of the range, or at a
*landmark* within it. A landmark is an age and a height, and there are two lists of them:

- `peaks` holds every local maximum and minimum of the response, and the height is the response
  there. Minima count because a weight may be negative. Make each with `_peak_at(age)`. There must
  be at least one.
- `bends` holds every local maximum and minimum of the slope, and the height is the slope there.
  For a smooth kernel these are its points of inflection. Make each with `_bend_at(age)`.

Think of the kernel as zero and flat before age 0. Then its onset may be a landmark too:

- If it starts with a slope, as `Alpha` does, the slope has a corner at age 0: add `_bend_at(0)`.
  A kernel that starts flat, as `MacGregor` does, can leave that out.
- If it starts with a jump, add `_jump_at(0)` to the bends, which stands for the infinite slope of
  the jump. If it then decays, as `ExponentialAHP` does, add `_peak_at(0)` and `_bend_at(0)` too.

These three helpers evaluate `_shape` at exactly 0, where it must give its limit from the right. At
a later kink the slope has two values, so list two bends of the same age, as `Pulse` does.

If some constants move a landmark to a negative age, clip that age at zero. A kernel that rings for
ever, such as a damped sine, has no fixed list of landmarks. Use `Custom` for it, which finds the
turns numerically.

If a landmark is missing, nothing raises an error. The bound is then too low, so the search can step
over a crossing, and a spike comes late or not at all. A spare landmark with a true height only
costs time. In particular, a kernel with exactly one peak gets a cheaper bound between sparse
inputs.
"""

import abc
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from .._common.checks import require_broadcast, within
from .._common.times import milliseconds
from .._common.types import Flag, Index, Scalar

if TYPE_CHECKING:
    from ._exponential_ahp import ExponentialAHP

# Kernels work elementwise, so these have any shapes that broadcast together.
Constant = Float[Array, "..."]  # a scalar, one value a neuron, or one a synapse
Ages = Float[Array, "..."]  # in ms since a spike arrived
Values = Float[Array, "..."]  # of a response or of its slope

_NEVER = 1e30  # the age of padding; a CPU would test for infinity one value at a time
_JUMP = 1e18  # stands for the infinite slope of a jump; a zero weight must still give zero


class Landmark(NamedTuple):
    """An age at which a kernel or its slope turns, and the value or the slope there."""

    age: Ages
    height: Values


class Landmarks(NamedTuple):
    """Every local extremum of a kernel (`peaks`) and of its slope (`bends`), in any order.

    Between them the kernel is monotone and either convex or concave, which is all that the
    spike search needs to bound it.
    """

    peaks: tuple[Landmark, ...]
    bends: tuple[Landmark, ...]


class Range(NamedTuple):
    """The lowest and the highest value that a function takes over an interval."""

    low: Values
    high: Values


class Kernel(eqx.Module):
    """The response to one spike, as a function of its age in ms."""

    # The fields that may be zero or negative.
    _SIGNED: ClassVar[tuple[str, ...]] = ()

    def __call__(self, age: ArrayLike) -> Values:
        """The response at any ages, in ms. It is zero up to and including age 0."""
        age = jnp.asarray(milliseconds(age, "age"))
        started = (age > 0) & (age < _NEVER)
        # The inner `where` keeps ages at which the formula is NaN out of the gradient.
        return jnp.where(started, self._shape(jnp.where(started, age, 1.0)), 0.0)

    # A subclass must write these two.

    @abc.abstractmethod
    def _shape(self, age: Ages) -> Values:
        """The response at positive ages."""

    @abc.abstractmethod
    def _landmarks(self) -> Landmarks:
        """Where the response and its slope turn; see the top of this file."""

    # A subclass may override these.

    def _is_valid(self) -> Flag:
        """Whether the constants are in range. It checks those that were traced or trained."""
        checks = [
            within(constant, "finite" if field.name in self._SIGNED else "positive").all()
            for (field, *_), constant in jax.tree.leaves_with_path(self)
        ]
        return jnp.array(checks).all()

    def _time_constants(self) -> tuple[Constant, Constant] | None:
        """`tau_mem` and `tau_syn`, if this is the PSP of a leaky membrane with a leaky current."""
        return None

    def _exponentials(self) -> tuple["ExponentialAHP", ...]:
        """The `ExponentialAHP`s of which this is the sum; none if it is no such AHP."""
        return ()

    def _decays(self) -> list[tuple[Constant, Constant]]:
        """The signed amplitude and time constant of each part, if it is a sum of exponentials."""
        return [(-part.amplitude, part.tau) for part in self._exponentials()]

    # These help to write `_landmarks`.

    def _peak_at(self, age: Ages) -> Landmark:
        """The entry of `peaks` for a maximum or minimum of the response at `age`."""
        return Landmark(age, self._shape(age))

    def _bend_at(self, age: Ages) -> Landmark:
        """The entry of `bends` for a maximum or minimum of the slope at `age`."""
        return Landmark(age, self._slope(age))

    def _jump_at(self, age: Ages) -> Landmark:
        """The entry of `bends` for a jump from zero to the response at `age`."""
        return Landmark(age, jnp.sign(self._shape(age)) * _JUMP)

    def _slope(self, age: Ages) -> Values:
        return derivative(self._shape)(age)

    # The rest of the library calls these.

    def _reach(self, landmarks: Landmarks, scale: Scalar) -> Ages:
        """The age from which the response is lost in rounding, beside its peak or `scale`."""
        height = reduce(jnp.maximum, (jnp.abs(peak.height) for peak in landmarks.peaks))
        rounding = jnp.finfo(height.dtype).eps * 4 * jnp.minimum(height, scale)
        ages = (jnp.where(jnp.abs(peak.height) > rounding, peak.age, 0) for peak in landmarks.peaks)
        last_peak = reduce(jnp.maximum, ages) + 1e-3
        return bisect(lambda age: jnp.abs(self._shape(age)) > rounding, last_peak, last_peak + 1e9)

    def _ranges(self, landmarks: Landmarks, young: Ages, old: Ages) -> tuple[Range, Range]:
        """The range of the response between two ages, and the range of its slope."""
        return (
            _range_between(self, landmarks.peaks, young, old),
            _range_between(derivative(self), landmarks.bends, young, old),
        )


def _range_between(
    function: Callable[[Ages], Values], extrema: tuple[Landmark, ...], young: Ages, old: Ages
) -> Range:
    """A function is highest and lowest at the ends of an interval, or at an extremum within it."""
    at_young = function(young)
    inside = [jnp.where((young <= age) & (age < old), height, at_young) for age, height in extrema]
    candidates = [at_young, function(old), *inside]
    return Range(reduce(jnp.minimum, candidates), reduce(jnp.maximum, candidates))


def require_kernel(kernel: object, shape: tuple[int, ...], name: str) -> Kernel:
    """Checks that the argument `name` is a kernel whose constants broadcast to `shape`."""
    if not isinstance(kernel, Kernel):
        raise ValueError(f"{name} must be a kernel from jaxspike.kernels, but got {kernel!r}")
    require_broadcast(kernel, shape, name)
    return kernel


def derivative(function: Callable[[Ages], Values]) -> Callable[[Ages], Values]:
    """The derivative of an elementwise function."""
    return lambda age: jax.jvp(function, (age,), (jnp.ones_like(age),))[1]


def bisect(is_before: Callable[[Ages], Bool[Array, "..."]], low: Ages, high: Ages) -> Ages:
    """The age at which `is_before` turns false. Use it for a landmark that has no closed form.

    `low` and `high` are positive and may be decades apart, so it halves their ratio's logarithm.
    """

    def halve(_: Index, bracket: tuple[Ages, Ages]) -> tuple[Ages, Ages]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        before = is_before(middle)
        return jnp.where(before, middle, low), jnp.where(before, high, middle)

    # Half of the digits are enough: the height at an extremum is wrong by the square of the error
    # in its age.
    halvings = jnp.finfo(low.dtype).nmant // 2 + 6
    low, _ = lax.fori_loop(0, halvings, halve, (low, high))
    return low

"""A sum of exponentials of either sign, whose landmarks are the zeros of two other such sums."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.times import time_parameter
from ._base import Ages, Constant, Kernel, Landmark, Landmarks, Values, bisect

# Zeros are looked for between these ages.
_YOUNGEST = 1e-6  # ms
_OLDEST = 50.0  # times the longest time constant


class Exponentials(Kernel):
    """A sum of exponentials of either sign.

    At the age `s` it is

        η(s) = Σₖ amplitudes[k] · exp(−s / taus[k])

    As an AHP it is a history filter. Negative parts give refractoriness and adaptation, and
    positive ones give bursts. `fit` builds its neurons with it.

    Args:
        amplitudes: The signed height of each part; each a scalar, or one value a neuron.
        taus: The time constant of each part, in ms; each a scalar, or one value a neuron.

    Examples:
        A neuron with this AHP is refractory at first, and then more ready to fire than at rest.

        >>> import jaxspike as js
        >>> ahp = js.kernels.Exponentials(amplitudes=[-3.0, 1.0], taus=[2.0, 10.0])
        >>> [round(value, 2) for value in ahp([1.0, 7.0, 30.0]).tolist()]
        [-0.91, 0.41, 0.05]
    """

    _SIGNED = ("amplitudes",)

    amplitudes: tuple[Constant, ...]
    taus: tuple[Constant, ...]

    def __init__(self, amplitudes: Iterable[ArrayLike], taus: Iterable[ArrayLike]):
        if not (isinstance(amplitudes, Iterable) and isinstance(taus, Iterable)):
            raise ValueError("amplitudes and taus must be lists, with an entry for each part")
        self.amplitudes = tuple(parameter(amplitude, "amplitudes") for amplitude in amplitudes)
        self.taus = tuple(time_parameter(tau, "taus") for tau in taus)
        if not 0 < len(self.taus) == len(self.amplitudes):
            raise ValueError(
                f"there are {len(self.amplitudes)} amplitudes for {len(self.taus)} taus"
            )

    def _shape(self, age: Ages) -> Values:
        first, *others = [height * jnp.exp(age * (-1 / tau)) for height, tau in self._decays()]
        return sum(others, first)

    def _landmarks(self) -> Landmarks:
        constants = jnp.stack(jnp.broadcast_arrays(*self.amplitudes, *self.taus))
        amplitudes, taus = jnp.split(constants, 2)
        taus, amplitudes = lax.sort((taus, amplitudes), 0)
        # Peaks are the zeros of the first derivative, and bends those of the second. Up to its
        # sign, each derivative is a sum of the same exponentials with these factors.
        derivatives = jnp.stack([amplitudes / taus, amplitudes / taus**2], 1)
        zeros = _zeros(derivatives, 1 / taus[:, None])
        onset = jnp.zeros_like(derivatives[:1])
        peak_ages, bend_ages = jnp.unstack(jnp.concatenate([onset, zeros]), axis=1)
        return Landmarks(
            peaks=_unstacked(self._peak_at(peak_ages)),
            bends=(self._jump_at(bend_ages[0]), *_unstacked(self._bend_at(bend_ages))),
        )

    def _decays(self) -> list[tuple[Constant, Constant]]:
        return list(zip(self.amplitudes, self.taus))


def _unstacked(stacked: Landmark) -> tuple[Landmark, ...]:
    """One landmark for each index of the first axis."""
    return tuple(map(Landmark, stacked.age, stacked.height))


def _zeros(
    factors: Float[Array, " parts *sums"], rates: Float[Array, "parts *#sums"]
) -> Float[Array, " parts-1 *sums"]:
    """Ages that include every zero of `Σ factors · exp(−rates · age)`. The rates descend.

    Dividing by the fastest part and differentiating gives a sum with one part less, and between
    two zeros of that lies at most one of this (Rolle). So the zeros are found from one part up.
    If there are fewer zeros than there could be, the rest of the ages are the oldest.
    """
    ever_shorter = [factors]  # a part that has dropped out has the factor zero
    for fastest in rates[:-2]:
        ever_shorter.append(ever_shorter[-1] * (1 - rates / fastest))
    oldest = jnp.broadcast_to(_OLDEST / rates[-1], factors[1:].shape)

    def add_part(earlier_zeros: Array, factors: Array) -> tuple[Array, None]:
        def sign(ages: Array) -> Array:
            # Dividing by the slowest part keeps the sum from underflowing.
            return jnp.sign((factors * jnp.exp(ages[:, None] * (rates[-1] - rates))).sum(1))

        low, high = jnp.roll(earlier_zeros, 1, 0).at[:1].set(_YOUNGEST), earlier_zeros
        has_zero = sign(low) != sign(high)
        crossing = bisect(lambda ages: sign(ages) == sign(low), low, high)
        return jnp.sort(jnp.where(has_zero, crossing, oldest), 0), None

    zeros, _ = lax.scan(add_part, oldest, jnp.stack(ever_shorter), reverse=True)
    return zeros

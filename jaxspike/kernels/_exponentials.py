from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from .._common.checks import parameter, within
from .._common.times import time_parameter
from ._base import Kernel, Landmark, Landmarks, bisect

_YOUNGEST, _OLDEST = 1e-6, 50.0  # ms, and time constants


class Exponentials(Kernel):
    """A sum of exponentials of either sign: `Σ amplitudes[k] * exp(-s / taus[k])`.

    As an AHP it is a history filter. Negative parts give refractoriness and adaptation, and
    positive ones give bursts. `fit` builds its neurons with it.

    Args:
        amplitudes: One for each part; each a scalar, or one value a neuron.
        taus: Likewise, in ms.
    """

    amplitudes: tuple[Array, ...]
    taus: tuple[Array, ...]

    def __init__(self, amplitudes: Iterable[ArrayLike], taus: Iterable[ArrayLike]):
        if not (isinstance(amplitudes, Iterable) and isinstance(taus, Iterable)):
            raise ValueError("amplitudes and taus must be lists, with an entry for each part")
        self.amplitudes = tuple(parameter(x, "amplitudes") for x in amplitudes)
        self.taus = tuple(time_parameter(x, "taus") for x in taus)
        if not 0 < len(self.taus) == len(self.amplitudes):
            raise ValueError(
                f"there are {len(self.amplitudes)} amplitudes for {len(self.taus)} taus"
            )

    def _decays(self) -> list[tuple[Array, Array]]:
        return list(zip(self.amplitudes, self.taus))

    def _shape(self, age: Array) -> Array:
        parts = [amplitude * jnp.exp(age * (-1 / tau)) for amplitude, tau in self._decays()]
        return sum(parts[1:], parts[0])

    def _landmarks(self) -> Landmarks:
        amplitudes, taus = jnp.split(
            jnp.stack(jnp.broadcast_arrays(*self.amplitudes, *self.taus)), 2
        )
        taus, amplitudes = lax.sort((taus, amplitudes), 0)
        derivatives = jnp.stack([amplitudes / taus, amplitudes / taus**2], 1)
        zeros = _zeros(derivatives, 1 / taus[:, None])
        peaks, bends = jnp.unstack(
            jnp.concatenate([jnp.zeros_like(derivatives[:1]), zeros]), axis=1
        )  # with the onset
        return Landmarks(
            tuple(map(Landmark, *self._peak_at(peaks))),
            (self._jump_at(bends[0]), *map(Landmark, *self._bend_at(bends))),
        )

    def _is_valid(self) -> Array:
        checks = [within(x, "finite").all() for x in self.amplitudes]
        return jnp.array(checks + [within(x, "positive").all() for x in self.taus]).all()


def _zeros(factors: Array, rates: Array) -> Array:
    """Ages that include every zero of `Σ factors * exp(-rates * age)`. The rates descend.

    Dividing by the fastest part and differentiating gives a sum with one part less, and between
    two zeros of that lies at most one of this (Rolle). So the zeros are found from one part up.
    """
    sums = [factors]
    for fastest in rates[:-2]:
        sums.append(sums[-1] * (1 - rates / fastest))
    oldest = jnp.broadcast_to(_OLDEST / rates[-1], factors[1:].shape)

    def with_one_more(zeros: Array, factors: Array) -> tuple[Array, None]:
        def sign(ages: Array) -> Array:
            return jnp.sign((factors * jnp.exp(ages[:, None] * (rates[-1] - rates))).sum(1))

        low = jnp.roll(zeros, 1, 0).at[:1].set(_YOUNGEST)
        has_zero = sign(low) != sign(zeros)
        found = bisect(lambda ages: sign(ages) == sign(low), low, zeros)
        return jnp.sort(jnp.where(has_zero, found, oldest), 0), None

    return lax.scan(with_one_more, oldest, jnp.stack(sums), reverse=True)[0]

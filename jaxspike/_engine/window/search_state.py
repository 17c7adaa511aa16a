"""Where a neuron's search for its next spike stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..._common.types import Index, Time

FIRST_INTERVAL = 2.0  # ms; like every choice of interval, it affects the cost and not the result


class Search(NamedTuple):
    clock: Float[Array, "*neurons"]  # no spike is due before this time
    has_found: Bool[Array, "*neurons"]  # whether the neuron fires at its clock
    interval: Float[Array, "*neurons"]  # how far the next step will try to go
    is_fresh: Bool[Array, "*neurons"]  # whether it has moved far enough to try a long step again

    @classmethod
    def at(cls, clock: Float[Array, "*neurons"]) -> "Search":
        """A search that begins at `clock`."""
        yes = jnp.ones(clock.shape, bool)
        return cls(clock, ~yes, jnp.full_like(clock, FIRST_INTERVAL), yes)

    def is_busy(self, limit: Time) -> Bool[Array, "*neurons"]:
        return ~self.has_found & (self.clock < limit)


class Cursors(NamedTuple):
    """Slots in the queues that a search reads. They move on with its clock."""

    oldest: tuple[Index, ...]  # for each pathway, the first spike that still acts
    upcoming: Index  # the first input that is emitted after the clock

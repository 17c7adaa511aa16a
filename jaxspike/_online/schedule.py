"""Which spike is next in line for its update. Each output or desired spike gets one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Schedule(NamedTuple):
    trigger: Array  # the time of the last spike that got its update
    served: Array  # how many spikes at exactly that time have got theirs

    @classmethod
    def empty(cls, dtype: jnp.dtype) -> "Schedule":
        return cls(jnp.array(-jnp.inf, dtype), jnp.int32(0))

    def next(self, *trains: Array) -> "Schedule":
        """The schedule after one more update. Its trigger is `inf` if no spike is waiting."""
        tied = sum((times == self.trigger).sum() for times in trains)
        again = (tied > self.served) & (self.trigger > -jnp.inf)
        later = jnp.stack([jnp.where(x > self.trigger, x, jnp.inf).min() for x in trains]).min()
        return Schedule(jnp.where(again, self.trigger, later), jnp.where(again, self.served + 1, 1))

    def shift(self, elapsed: Array) -> "Schedule":
        """Rounding may now tie the trigger with earlier spikes, but they have all been served."""
        return Schedule(self.trigger - elapsed, jnp.full_like(self.served, 2**30))

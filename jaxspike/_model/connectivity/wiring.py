"""Which sources reach which targets, through which parameters, as tables that the engine reads."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int


class Fan(NamedTuple):
    """The synapses of each neuron on one side of a projection.

    A neuron's row holds the `begin` and `end` of its entries, and two offsets. Added to those, each
    entry gives a neuron on the other side and a parameter. So neurons with the same pattern of
    synapses, as in a convolution, share their entries.
    """

    rows: Int[np.ndarray, "neurons 4"]
    entries: Int[np.ndarray, "entries 2"]

    @classmethod
    def from_synapses(
        cls, count: int, neurons: np.ndarray, others: np.ndarray, parameters: np.ndarray
    ) -> "Fan":
        """The fan of `count` neurons, from three lists with an item for each synapse."""
        rows = np.zeros((count, 4), np.int32)
        rows[:, 1] = np.bincount(neurons, minlength=count).cumsum()
        rows[1:, 0] = rows[:-1, 1]
        entries = np.stack([others, parameters], 1, dtype=np.int32)
        return cls(rows, entries[np.argsort(neurons, kind="stable")])

    @property
    def width(self) -> int:
        """The most synapses that a neuron has."""
        return int((self.rows[:, 1] - self.rows[:, 0]).max())


class Reach(NamedTuple):
    """The synapses of some sources, padded to one width."""

    targets: Int[Array, "#spikes width"]
    parameters: Int[Array, "spikes width"]  # indices into `Wiring.arranged`
    exists: Bool[Array, "spikes #width"]


@dataclass(frozen=True, eq=False)
class Wiring:
    """Without fans it is a dense matrix. The engine trusts all indices."""

    shape: tuple[int, int]  # the numbers of targets and of rows
    fan_out: Fan | None = None  # of each row
    fan_in: Fan | None = None  # of each target
    order: Int[np.ndarray, " parameters"] | None = None  # in which the fans number the parameters
    pooling: Int[np.ndarray, " sources"] | None = None  # each one's row or -1; by default its index

    @property
    def width(self) -> int:
        """The most targets that a source has."""
        return self.shape[0] if self.fan_out is None else self.fan_out.width

    def arranged(self, values: Float[Array, "..."]) -> Float[Array, " parameters"]:
        """A value for each parameter, in an order in which a spike reads neighbours."""
        if self.fan_out is None:
            return values.T.ravel()
        flat = values.ravel()
        if self.order is None:
            return flat
        return flat.at[self.order].get(unique_indices=True, mode="promise_in_bounds")

    def reach(self, sources: Int[Array, " spikes"]) -> Reach:
        """The synapses of each of these sources."""
        rows = sources if self.pooling is None else jnp.asarray(self.pooling)[sources]
        ranks, rows = jnp.arange(self.width, dtype=jnp.int32)[None], rows[:, None]
        if self.fan_out is None:
            return Reach(ranks, jnp.maximum(rows, 0) * self.width + ranks, rows >= 0)
        begin, end, target, parameter = jnp.moveaxis(jnp.asarray(self.fan_out.rows)[rows], -1, 0)
        exists = (rows >= 0) & (begin + ranks < end)
        entries = jnp.asarray(self.fan_out.entries)[jnp.where(exists, begin + ranks, 0)]
        return Reach(
            targets=jnp.where(exists, target + entries[..., 0], 0),
            parameters=jnp.where(exists, parameter + entries[..., 1], 0),
            exists=exists,
        )

"""The *ledger* of a layer: how each of its remembered spikes moves with its direct causes.

A spike's row of derivatives is computed once, when it fires (Eq 11). An update then only chains
the rows, and evaluates no kernel; see `chain`. Each group of neurons, that is, one neuron or a
whole recurrent layer, keeps its rows in a ring buffer.

Spikes are named by their *serial*: their slot in their layer's log, counted from the end of its
history. So serials of earlier spikes are negative, and stay right when a log grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Flag, Index
from ..._engine.window.potential import Neuron
from ..._xla.arrays import get, put, tree_where

FORGOTTEN = -(2**30)  # the serial of a blank row


class Row(NamedTuple):
    """The derivatives of one spike time.

    The last column of `by_own` is for the spike that its group fired just before, the column before
    that for the spike before that, and so on. `by_source` likewise ends with the latest spike that
    the layer before had fired.
    """

    by_arrays: tuple[Float[Array, "..."], ...]  # the trained ones of its neuron
    by_own: Float[Array, "*rows capacity"]  # by the spikes of its group
    by_source: Float[Array, "*rows source_capacity"] | None  # by those of the layer before, if any
    member: Int[Array, "*rows"]  # which neuron of the group fired
    serial: Int[Array, "*rows"]
    source_serial: Int[Array, "*rows"]  # of the next spike of the layer before


class Ledger(NamedTuple):
    rows: Row  # with the leading axes `[groups, capacity]`
    oldest: Int[Array, " groups"]  # the slot at which each ring begins

    @classmethod
    def empty(
        cls, trained: Neuron, groups: int, capacity: int, source_capacity: int | None
    ) -> "Ledger":
        """It reads only the shapes of the `trained` arrays, which have a row for each neuron."""
        leaves = jax.tree.leaves(trained)

        def blank(*shape: int) -> Array:
            return jnp.zeros((groups, capacity, *shape), leaves[0].dtype)

        zeros = jnp.zeros((groups, capacity), jnp.int32)
        serials = zeros + FORGOTTEN
        rows = Row(
            by_arrays=tuple(blank(*leaf.shape[1:]) for leaf in leaves),
            by_own=blank(capacity),
            by_source=None if source_capacity is None else blank(source_capacity),
            member=zeros,
            serial=serials,
            source_serial=serials,
        )
        return cls(rows, oldest=zeros[:, 0])

    @property
    def capacity(self) -> int:
        """How many spikes each group remembers."""
        return self.rows.serial.shape[1]

    def row(self, group: Index, slot: Index) -> Row:
        def read(rows: Array) -> Array:
            corner = group, slot, *[jnp.int32(0)] * (rows.ndim - 2)
            sizes = 1, 1, *rows.shape[2:]
            return lax.dynamic_slice(rows, corner, sizes, allow_negative_indices=False)[0, 0]

        return jax.tree.map(read, self.rows)

    def record(self, group: Index, row: Row, is_due: Flag | bool) -> "Ledger":
        """Overwrites a group's oldest row, if the spike `is_due`."""
        oldest = get(self.oldest, group)

        def write(rows: Array, new: Array) -> Array:
            corner = group, oldest, *[jnp.int32(0)] * new.ndim
            return lax.dynamic_update_slice(
                rows, new[None, None], corner, allow_negative_indices=False
            )

        row = row if is_due is True else tree_where(is_due, row, self.row(group, oldest))
        following = lax.rem(oldest + is_due, jnp.int32(self.capacity))
        return Ledger(jax.tree.map(write, self.rows, row), put(self.oldest, group, following))

    def renumbered(self, fired: Index, source_fired: Index) -> "Ledger":
        """After this many new spikes have become history, here and in the layer before."""
        return self._replace(
            rows=self.rows._replace(
                serial=jnp.maximum(self.rows.serial - fired, FORGOTTEN),
                source_serial=jnp.maximum(self.rows.source_serial - source_fired, FORGOTTEN),
            )
        )

    def in_order(self) -> "Ledger":
        """The same ledger with the oldest rows first, which lets it grow by blanks in front."""
        slots = (self.oldest[:, None] + jnp.arange(self.capacity, dtype=jnp.int32)) % self.capacity
        reorder = jax.vmap(lambda rows, slots: jax.tree.map(lambda x: x[slots], rows))
        return Ledger(reorder(self.rows, slots), jnp.zeros_like(self.oldest))

"""How each remembered spike of a layer moves with its causes.

A spike's row is computed once, when it fires (Eq 11). An update then only chains the rows
(Eq 12 to 16), and evaluates no kernel. A *group* is one neuron, or a whole recurrent layer.

Spikes are named by their *serial*: their place in their layer's log, counted from the end of its
history. So serials of earlier spikes are negative, and stay right when a log grows.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.window.potential import Neuron
from ..._xla.arrays import add_from, get, put, when, where
from ..._xla.cpu import on_cpu
from ..._xla.native import each
from .steps import without_infinities

FORGOTTEN = -(2**30)  # the serial of a blank row
_SHORT_ROW = 64  # a CPU adds this many values in less time than a branch takes


class Row(NamedTuple):
    """The derivatives of one spike time. Other spikes are the last ones before it, in order."""

    by_arrays: tuple[Array, ...]  # of its neuron
    by_own: Array  # by the spikes of its group
    by_source: Any  # by those of the layer before; None for inputs, whose times are given
    member: Array  # which neuron of the group fired
    serial: Array
    source_serial: Array  # of the next spike of the layer before


class Sums(NamedTuple):
    """Derivatives of the error, by a layer's arrays and by the log of the layer before."""

    by_arrays: tuple[Array, ...]
    by_sources: Array | None


class ByLog(NamedTuple):
    """Derivatives of the error by the spikes of a log, with their layer's later spikes fixed."""

    through_next_layer: Array | None
    by_trains: Array  # the spikes that the loss saw
    places: Array | None  # of the log's spikes among those

    def at(self, place: Array) -> Array:
        total = jnp.zeros((), self.by_trains.dtype)
        if self.places is not None:
            total += get(self.by_trains, get(self.places, place))
        if self.through_next_layer is not None:
            total += get(self.through_next_layer, place)
        return total


class Ledger(NamedTuple):
    rows: Row  # `[groups, room]`: a ring for each group
    oldest: Array  # where each ring begins

    @classmethod
    def empty(cls, arrays: Neuron, groups: int, room: int, source_room: int | None) -> "Ledger":
        """It reads only the shapes of the `arrays`, which have a row for each neuron."""
        leaves = jax.tree.leaves(arrays)

        def blank(*shape: int) -> Array:
            return jnp.zeros((groups, room, *shape), leaves[0].dtype)

        by_source = None if source_room is None else blank(source_room)
        members = jnp.zeros((groups, room), jnp.int32)
        serials = members + FORGOTTEN
        by_arrays = tuple(blank(*x.shape[1:]) for x in leaves)
        return cls(Row(by_arrays, blank(room), by_source, members, serials, serials), members[:, 0])

    @property
    def room(self) -> int:
        return self.rows.serial.shape[1]

    def record(self, group: Array, row: Row, is_real: Any) -> "Ledger":
        """Puts a row in place of a group's oldest."""
        oldest = get(self.oldest, group)

        def write(rows: Array, new: Array) -> Array:
            corner = group, oldest, *[jnp.int32(0)] * new.ndim
            return lax.dynamic_update_slice(
                rows, new[None, None], corner, allow_negative_indices=False
            )

        row = row if is_real is True else where(is_real, row, self._row(group, oldest))
        following = lax.rem(oldest + is_real, jnp.int32(self.room))
        return Ledger(jax.tree.map(write, self.rows, row), put(self.oldest, group, following))

    def chain(self, by_log: ByLog, history: int, first: Array, size: int) -> Sums:
        """From derivatives by the spikes of a log from place `first` on, those by their causes.

        The log has room for `history` earlier spikes, and the layer has `size` neurons.
        """
        groups = len(self.oldest)
        solve = _one_by_one if on_cpu() else _all_at_once

        def of_group(group: Array, ledger: Ledger, by_log: ByLog, first: Array) -> Sums:
            return solve(
                _Chain(ledger, group, by_log, history, first), ledger._zeros(size // groups)
            )

        indices = jnp.arange(groups, dtype=jnp.int32)
        by_arrays, by_sources = each(of_group, indices, self, by_log, first)
        return Sums(
            tuple(lax.collapse(x, 0, 2) for x in by_arrays),
            None if by_sources is None else by_sources[:, by_sources.shape[1] // 3 :].sum(0),
        )

    def renumbered(self, fired: Array, source_fired: Array) -> "Ledger":
        """For logs whose histories have taken in this many more spikes."""
        return self._replace(
            rows=self.rows._replace(
                serial=jnp.maximum(self.rows.serial - fired, FORGOTTEN),
                source_serial=jnp.maximum(self.rows.source_serial - source_fired, FORGOTTEN),
            )
        )

    def in_order(self) -> "Ledger":
        """The same ledger with the oldest rows first."""
        places = (self.oldest[:, None] + jnp.arange(self.room, dtype=jnp.int32)) % self.room
        rows = jax.vmap(lambda rows, places: jax.tree.map(lambda x: x[places], rows))
        return Ledger(rows(self.rows, places), jnp.zeros_like(self.oldest))

    def _row(self, group: Array, place: Array) -> Row:
        def read(rows: Array) -> Array:
            corner = group, place, *[jnp.int32(0)] * (rows.ndim - 2)
            sizes = 1, 1, *rows.shape[2:]
            return lax.dynamic_slice(rows, corner, sizes, allow_negative_indices=False)[0, 0]

        return jax.tree.map(read, self.rows)

    def _zeros(self, members: int) -> Sums:
        """`by_sources` has blanks in front, which take the shares of spikes that have left."""
        by_arrays = tuple(jnp.zeros((members, *x.shape[2:]), x.dtype) for x in self.rows.by_arrays)
        by_source = self.rows.by_source
        if by_source is None:
            return Sums(by_arrays, None)
        return Sums(by_arrays, jnp.zeros(3 * by_source.shape[2], by_source.dtype))


class _Chain(NamedTuple):
    """One group's triangular system. A spike's total derivative is that in `by_log`, plus what
    it adds through the later spikes of the group."""

    ledger: Ledger
    group: Array
    by_log: ByLog
    history: int
    first: Array

    def row(self, index: Array) -> Row:
        """From the oldest on."""
        place = get(self.ledger.oldest, self.group) + index
        return self.ledger._row(self.group, lax.rem(place, jnp.int32(self.ledger.room)))

    def counts(self, row: Row) -> Array:
        return self.history + row.serial >= self.first

    def direct(self, row: Row) -> Array:
        return self.by_log.at(self.history + row.serial)


def _source_start(row: Row) -> Array:
    """Where its `by_source` begins in `Sums.by_sources`."""
    return jnp.maximum(row.by_source.shape[-1] + row.source_serial, 0)


def _one_by_one(chain: _Chain, zeros: Sums) -> Sums:
    """Substitution from the last spike to the first, which skips those that matter to nothing."""
    room = chain.ledger.room

    def add_row(index: Array, total: Array, carry: tuple[Sums, Array]) -> tuple[Sums, Array]:
        (by_arrays, by_sources), through_later = carry
        row = chain.row(index)
        by_arrays = tuple(
            add_from(sums, row.member, total * part[None])
            for sums, part in zip(by_arrays, row.by_arrays)
        )
        if by_sources is not None:
            by_sources = add_from(by_sources, _source_start(row), total * row.by_source)
        return Sums(by_arrays, by_sources), add_from(through_later, index, total * row.by_own)

    def step_back(carry: tuple[Array, Array, tuple]) -> tuple[Array, Array, tuple]:
        index, total, sums = carry
        add = partial(add_row, index, total)
        sums = add(sums) if is_short else when(total != 0, add, sums)
        return index - 1, total_of(index - 1, sums[1]), sums

    def total_of(index: Array, through_later: Array) -> Array:
        return without_infinities(chain.direct(chain.row(index)) + get(through_later, room + index))

    last, blank = jnp.int32(room - 1), jnp.zeros(2 * room, chain.by_log.by_trains.dtype)
    is_short = room <= _SHORT_ROW and zeros.by_sources is None
    _, _, (sums, _) = lax.while_loop(
        lambda carry: (carry[0] >= 0) & chain.counts(chain.row(carry[0])),
        step_back,
        (last, total_of(last, blank), (zeros, blank)),
    )
    return sums


def _all_at_once(chain: _Chain, zeros: Sums) -> Sums:
    """The same without a loop, for an accelerator."""
    room = chain.ledger.room
    indices = jnp.arange(room, dtype=jnp.int32)
    rows = jax.vmap(chain.row)(indices)
    counts = chain.counts(rows)
    lags = indices[:, None] - indices
    by_earlier = jnp.take_along_axis(rows.by_own, room - jnp.maximum(lags, 1), 1)
    direct = without_infinities(jax.vmap(chain.direct)(rows))
    totals = lax.linalg.triangular_solve(
        jnp.where(counts, -by_earlier, 0),
        jnp.where(counts, direct, 0)[None],
        lower=True,
        unit_diagonal=True,
    )[0]
    totals = without_infinities(totals)

    def add(sums: Array, places: Array, parts: Array) -> Array:
        return sums.at[places].add(totals.reshape(-1, *[1] * (parts.ndim - 1)) * parts)

    by_arrays = tuple(add(x, rows.member, y) for x, y in zip(zeros.by_arrays, rows.by_arrays))
    if zeros.by_sources is None:
        return Sums(by_arrays, None)
    places = _source_start(rows)[:, None] + jnp.arange(rows.by_source.shape[1])
    return Sums(by_arrays, add(zeros.by_sources, places, rows.by_source))

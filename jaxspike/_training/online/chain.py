"""The chain rule through one layer's ledger (Eq 15, 16, with the sums over k of Eq 12 and 13).

The ledger holds direct derivatives only. The total derivative of the error by spike k also counts
what that spike does through the later spikes l of its group:

    λₖ = ∂E/∂tₖ + Σₗ λₗ ∂tₗ/∂tₖ

This triangular system is solved from the last spike to the first. Then Σₖ λₖ ∂tₖ/∂w is the gradient
by a weight (Eq 15), and Σₖ λₖ ∂tₖ/∂tᵢⱼ is the ∂E/∂t of the layer before (Eq 16).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..._common.types import Flag, Index, Scalar
from ..._xla.arrays import add_to_slice, get, run_if
from ..._xla.fused import fused_map
from ..._xla.platforms import on_cpu
from .capped_step import without_infinities
from .ledger import Ledger, Row

_SHORT_ROW = 64  # a CPU adds this many values in less time than a branch takes


class Direct(NamedTuple):
    """∂E/∂t for the spikes of a layer's log, with that layer's later spikes held fixed."""

    through_next_layer: Float[Array, " log_slots"] | None
    by_trains: Float[Array, " train_slots"]  # by the spikes that the loss saw
    train_slots: Int[Array, " capacity"] | None  # where the log's spikes are among those, if at all

    def at(self, slot: Index) -> Scalar:
        total = jnp.zeros((), self.by_trains.dtype)
        if self.train_slots is not None:
            total += get(self.by_trains, get(self.train_slots, slot))
        if self.through_next_layer is not None:
            total += get(self.through_next_layer, slot)
        return total


class ByCauses(NamedTuple):
    """Derivatives of the error by a layer's trained arrays, and by the log of the layer before."""

    by_arrays: tuple[Float[Array, "..."], ...]  # each with a row for each neuron
    by_sources: Float[Array, "*groups source_slots"] | None  # `chain` sums over the groups


def chain(
    ledger: Ledger, direct: Direct, history_slots: int, first: Index, neurons: int
) -> ByCauses:
    """The gradient through a layer's spikes, from slot `first` of its log on.

    The log begins with `history_slots` for earlier spikes.
    """
    groups = len(ledger.oldest)
    solve = _by_substitution if on_cpu() else _by_triangular_solve

    def of_group(group: Index, ledger: Ledger, direct: Direct, first: Index) -> ByCauses:
        system = _System(ledger, group, direct, history_slots, first)
        return solve(system, _zeros(ledger, neurons // groups))

    indices = jnp.arange(groups, dtype=jnp.int32)
    by_arrays, by_sources = fused_map(of_group, indices, ledger, direct, first)
    if by_sources is not None:
        by_sources = by_sources[:, by_sources.shape[1] // 3 :].sum(0)  # see `_zeros`
    return ByCauses(tuple(lax.collapse(x, 0, 2) for x in by_arrays), by_sources)


class _System(NamedTuple):
    """The triangular system of one group."""

    ledger: Ledger
    group: Index
    direct: Direct
    history_slots: int
    first: Index

    def row(self, index: Index) -> Row:
        """Counted from the oldest."""
        slot = get(self.ledger.oldest, self.group) + index
        return self.ledger.row(self.group, lax.rem(slot, jnp.int32(self.ledger.capacity)))

    def is_remembered(self, row: Row) -> Bool[Array, "*rows"]:
        return self.history_slots + row.serial >= self.first

    def direct_of(self, row: Row) -> Scalar:
        return self.direct.at(self.history_slots + row.serial)


def _zeros(ledger: Ledger, members: int) -> ByCauses:
    """The sums of one group, in which `by_sources` has three equal parts.

    The last two are the log of the layer before: its history, and its new spikes. The first takes
    the shares of spikes that have left that log, and is dropped in the end.
    """
    rows = ledger.rows
    by_arrays = tuple(jnp.zeros((members, *x.shape[2:]), x.dtype) for x in rows.by_arrays)
    if rows.by_source is None:
        return ByCauses(by_arrays, None)
    return ByCauses(by_arrays, jnp.zeros(3 * rows.by_source.shape[2], rows.by_source.dtype))


def _source_start(
    by_source: Float[Array, "*rows source_capacity"], row: Row
) -> Int[Array, "*rows"]:
    """The slot of `ByCauses.by_sources` at which a row's `by_source` begins."""
    return jnp.maximum(by_source.shape[-1] + row.source_serial, 0)


class _Sums(NamedTuple):
    by_causes: ByCauses
    through_later: Float[Array, " twice_capacity"]  # Σₗ λₗ ∂tₗ/∂tₖ, in its second half


class _Substitution(NamedTuple):
    current: Index  # the row to add next
    total: Scalar  # its λ
    sums: _Sums


def _by_substitution(system: _System, zeros: ByCauses) -> ByCauses:
    """From the last spike to the first, skipping those that matter to nothing."""
    capacity = system.ledger.capacity
    is_short = capacity <= _SHORT_ROW and zeros.by_sources is None

    def total_of(index: Index, sums: _Sums) -> Scalar:
        direct = system.direct_of(system.row(index))
        return without_infinities(direct + get(sums.through_later, capacity + index))

    def add_row(index: Index, total: Scalar, sums: _Sums) -> _Sums:
        row, (by_arrays, by_sources) = system.row(index), sums.by_causes
        by_arrays = tuple(
            add_to_slice(so_far, row.member, total * part[None])
            for so_far, part in zip(by_arrays, row.by_arrays)
        )
        if by_sources is not None and row.by_source is not None:
            start = _source_start(row.by_source, row)
            by_sources = add_to_slice(by_sources, start, total * row.by_source)
        through_later = add_to_slice(sums.through_later, index, total * row.by_own)
        return _Sums(ByCauses(by_arrays, by_sources), through_later)

    def has_more(state: _Substitution) -> Flag:
        return (state.current >= 0) & system.is_remembered(system.row(state.current))

    def step_back(state: _Substitution) -> _Substitution:
        index, total, sums = state
        add = partial(add_row, index, total)
        sums = add(sums) if is_short else run_if(total != 0, add, sums)
        return _Substitution(index - 1, total_of(index - 1, sums), sums)

    last = jnp.int32(capacity - 1)
    blank = _Sums(zeros, jnp.zeros(2 * capacity, system.direct.by_trains.dtype))
    done = lax.while_loop(has_more, step_back, _Substitution(last, total_of(last, blank), blank))
    return done.sums.by_causes


def _by_triangular_solve(system: _System, zeros: ByCauses) -> ByCauses:
    """The same without a loop, for an accelerator."""
    capacity = system.ledger.capacity
    indices = jnp.arange(capacity, dtype=jnp.int32)
    rows = jax.vmap(system.row)(indices)
    is_remembered = system.is_remembered(rows)
    lags = indices[:, None] - indices
    by_earlier = jnp.take_along_axis(rows.by_own, capacity - jnp.maximum(lags, 1), 1)
    direct = without_infinities(jax.vmap(system.direct_of)(rows))
    totals = lax.linalg.triangular_solve(
        jnp.where(is_remembered, -by_earlier, 0),
        jnp.where(is_remembered, direct, 0)[None],
        lower=True,
        unit_diagonal=True,
    )[0]
    totals = without_infinities(totals)

    def add(sums: Array, slots: Array, parts: Array) -> Array:
        return sums.at[slots].add(totals.reshape(-1, *[1] * (parts.ndim - 1)) * parts)

    by_arrays = tuple(add(x, rows.member, y) for x, y in zip(zeros.by_arrays, rows.by_arrays))
    if zeros.by_sources is None or rows.by_source is None:
        return ByCauses(by_arrays, None)
    slots = _source_start(rows.by_source, rows)[:, None] + jnp.arange(rows.by_source.shape[1])
    return ByCauses(by_arrays, add(zeros.by_sources, slots, rows.by_source))

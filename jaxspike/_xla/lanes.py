"""Works on several rows of an array at once: a few dozen on an accelerator, and one on a CPU.

Each of those rows is a *lane*. An accelerator gathers and scatters its lanes. On a CPU a scatter
would call XLA's runtime, and the loop around it could then not be compiled into one function; see
`mark`. So there the same functions read and write slices in place.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from .._common.types import Flag, Index
from .arrays import add_to_slice, get, put, read_slice, run_if
from .batches import while_any
from .platforms import on_cpu

_VECTOR = 32  # partial results of a reduction
_BLOCK = 1024  # values that XLA reduces without calling a library
_PROBES = 32  # values, far apart, that `count_leading` tests in one round
_LAST_ROUND = 32  # neighbouring values that it tests in the end

Tree = TypeVar("Tree")
Rows = TypeVar("Rows")
LaneIndices = Int[Array, " lanes"]
Test = Callable[[Array], Bool[Array, "..."]]  # elementwise


def lane_count(on_accelerator: int) -> int:
    return 1 if on_cpu() else on_accelerator


def gather(tree: Tree, indices: Int[Array, "..."]) -> Tree:
    """`leaf[indices]` for every leaf. A scalar leaf stands for all its rows, and stays a scalar."""

    def of_leaf(leaf: Array) -> Array:
        if not leaf.ndim:
            return leaf
        if indices.size == 1:
            return get(leaf, indices.reshape(())).reshape(indices.shape + leaf.shape[1:])
        return leaf.at[indices].get(mode="clip", wrap_negative_indices=False)

    return jax.tree.map(of_leaf, tree)


def gather_entries(
    matrix: Shaped[Array, "rows columns"], rows: Int[Array, "..."], columns: Int[Array, "..."]
) -> Shaped[Array, "..."]:
    """`matrix[rows, columns]`."""
    if rows.size == columns.size == 1:
        corner = rows.reshape(()), columns.reshape(())
        entry = lax.dynamic_slice(matrix, corner, (1, 1), allow_negative_indices=False)
        return entry.reshape(jnp.broadcast_shapes(rows.shape, columns.shape))
    return matrix.at[rows, columns].get(mode="clip", wrap_negative_indices=False)


def set_rows(tree: Tree, indices: LaneIndices, values: PyTree, where: Bool[Array, "..."]) -> Tree:
    """`leaf.at[indices].set(value)` for every leaf, in the lanes `where` it is wanted.

    Those lanes must have distinct indices.
    """

    def of_leaf(leaf: Array, value: Array) -> Array:
        if len(indices) == 1:
            return put(leaf, indices[0], jnp.where(where, value, gather(leaf, indices))[0])
        return leaf.at[jnp.where(where, indices, len(leaf))].set(value, mode="drop")

    return jax.tree.map(of_leaf, tree, values)


def add_rows(tables: Tree, indices: LaneIndices, rows: PyTree) -> Tree:
    """`table.at[indices].add(rows)` for every leaf. Indices may repeat."""

    def add_lanes(lanes: tuple[Array, PyTree], tables: Tree) -> Tree:
        indices, rows = lanes

        def of_leaf(table: Array, rows: Array) -> Array:
            if len(indices) == 1:
                return add_to_slice(table, indices[0], rows)
            return table.at[indices].add(rows, mode="clip", wrap_negative_indices=False)

        return jax.tree.map(of_leaf, tables, rows)

    return over_rows(add_lanes, (indices, rows), tables)


def add_rows_from_columns(
    table: Float[Array, "*table"], indices: LaneIndices, columns: list[Array]
) -> Float[Array, "*table"]:
    """`add_rows`, for rows that come as a few columns. Stacking them first costs a CPU more."""

    def add_lanes(lanes: tuple[Array, list[Array]], table: Array) -> Array:
        indices, columns = lanes
        return add_rows(table, indices, jnp.stack(columns, -1))

    return over_rows(add_lanes, (indices, columns), table)


def add_columns(matrices: Tree, indices: LaneIndices, columns: PyTree) -> Tree:
    """`matrix.at[:, indices].add(columns)` for every leaf."""
    if not on_cpu():
        return jax.tree.map(lambda x, y: x.at[:, indices].add(y, mode="clip"), matrices, columns)

    def column(matrix: Array, index: Index | int) -> Array:
        return lax.dynamic_slice_in_dim(matrix, index, 1, axis=1, allow_negative_indices=False)

    def add_lane(lane: Index | int, matrices: Tree) -> Tree:
        def of_leaf(matrix: Array, columns: Array) -> Array:
            index = get(indices, lane)
            added = column(matrix, index) + column(columns, lane)
            return lax.dynamic_update_slice_in_dim(
                matrix, added, index, axis=1, allow_negative_indices=False
            )

        return jax.tree.map(of_leaf, matrices, columns)

    return _count_up(len(indices), add_lane, matrices)


def over_rows(step: Callable[[Rows, Tree], Tree], rows: Rows, carry: Tree) -> Tree:
    """`step(rows, carry)`. A CPU takes the rows one at a time, so that they stay in its cache."""
    if not on_cpu():
        return step(rows, carry)

    def one_row(index: Index | int, carry: Tree) -> Tree:
        return step(jax.tree.map(lambda x: read_slice(x, index, 1), rows), carry)

    return _count_up(len(jax.tree.leaves(rows)[0]), one_row, carry)


def _count_up(count: int, step: Callable[[Index | int, Tree], Tree], carry: Tree) -> Tree:
    if count == 1:
        return step(0, carry)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, carry)


def map_lanes(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`vmap`, with the lanes last in the results. One lane alone keeps its real branches."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function, out_axes=-1)(*arguments)
    return jax.tree.map(lambda x: x[..., None], function(*jax.tree.map(lambda x: x[0], arguments)))


def update_rows_where(
    is_wanted: Bool[Array, " rows"], update: Callable[[Index, Rows], Rows], rows: Rows
) -> Rows:
    """Replaces each wanted row with `update(index, row)`.

    An accelerator updates all rows, so `update` must do no harm to the others.
    """
    count = len(is_wanted)
    if count == 1 or not on_cpu():
        updated = map_lanes(update, jnp.arange(count, dtype=jnp.int32), rows)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), updated)

    def next_wanted(start: Index) -> Index:
        return first_where(lambda flag: flag, is_wanted, start, 1)[0]

    def has_more(carry: tuple[Index, Rows]) -> Flag:
        index, _ = carry
        return index < count

    def update_next(carry: tuple[Index, Rows]) -> tuple[Index, Rows]:
        index, rows = carry
        return next_wanted(index + 1), put(rows, index, update(index, get(rows, index)))

    _, rows = lax.while_loop(has_more, update_next, (next_wanted(jnp.int32(0)), rows))
    return rows


def skip_unless(condition: Flag, function: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`function(carry)`, which would change nothing unless `condition` holds. A CPU then skips it.

    An accelerator always runs it, because a branch would cost more there.
    """
    return run_if(condition, function, carry) if on_cpu() else function(carry)


def skip_unless_any(condition: Flag, function: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`skip_unless` for rare work: an accelerator skips it too, if no instance needs it."""
    return run_if(condition, function, carry, loop=while_any)


def run_masked(condition: Flag, function: Callable[[Flag | bool, Tree], Tree], carry: Tree) -> Tree:
    """`function(condition, carry)`, which must change nothing if it is given false.

    A CPU branches instead, and passes the constant `True`, so that the masking compiles away.
    """
    if on_cpu():
        return run_if(condition, partial(function, True), carry)
    return function(condition, carry)


def first_where(
    test: Test, values: Shaped[Array, " values"], start: Index, count: int
) -> Int[Array, " count"]:
    """The first `count` indices whose values pass the `test`, padded with `len(values)`.

    No value before index `start` may pass.
    """
    size = len(values)
    if count > 1:
        ranks = jnp.cumsum(test(values), dtype=jnp.int32)
        return (ranks <= jnp.arange(count, dtype=jnp.int32)[:, None]).sum(1, dtype=jnp.int32)

    def fails(index: Index) -> Flag:
        return (index < size) & ~test(get(values, index))

    return lax.while_loop(fails, lambda index: index + 1, start)[None]


def count_leading(values: Shaped[Array, " values"], size: int, test: Test) -> Index:
    """How many of the first `size` values pass a `test`. Those that pass must come first.

    It narrows the answer down in a few rounds, each of which tests many values at once. That needs
    no loop, and a CPU does it faster than a bisection too.
    """
    if not size:
        return jnp.int32(0)

    def passing(values: Array, start: Index, count: int) -> Index:
        return test(read_slice(values, start, count)).sum(dtype=jnp.int32)

    last_round = min(_LAST_ROUND, size)
    strides = [last_round] if size > _LAST_ROUND else []
    while strides and strides[-1] * _PROBES < size:
        strides.append(strides[-1] * _PROBES)
    start = jnp.int32(0)
    for stride in reversed(strides):
        probes = values[stride - 1 : size : stride]
        first = jnp.minimum(lax.div(start, jnp.int32(stride)), max(len(probes) - _PROBES, 0))
        start = stride * (first + passing(probes, first, min(_PROBES, len(probes))))
    start = jnp.minimum(start, size - last_round)
    return start + passing(values, start, last_round)


def vector_sum(values: Shaped[Array, "*outer last"]) -> Shaped[Array, "*outer"]:
    """The sum over the last axis."""
    return _reduce(jnp.sum, 0, values)


def vector_min(values: Float[Array, "*outer last"]) -> Float[Array, "*outer"]:
    """The minimum over the last axis."""
    return _reduce(jnp.min, jnp.inf, values)


def sum_by_halves(values: Float[Array, " values"]) -> Float[Array, ""]:
    """`vector_sum` for a few dozen values, which it adds half to half."""
    while len(values) > 4 and not len(values) % 2 and on_cpu():
        first, second = values.reshape(2, -1)
        values = first + second
    return values.sum()


def _reduce(reduction: Callable[[Array, int], Array], neutral: float, values: Array) -> Array:
    """Reduces in two steps, which a CPU vectorises. It would take a plain reduction one by one."""
    *outer, size = values.shape
    if not on_cpu() or size <= _VECTOR:
        return reduction(values, -1)
    step = _BLOCK if size > _BLOCK else _VECTOR
    padding = [(0, 0)] * len(outer) + [(0, -size % step)]
    blocks = jnp.pad(values, padding, constant_values=neutral).reshape(*outer, -1, step)
    if size > _BLOCK:
        parts = lax.map(partial(_reduce, reduction, neutral), jnp.moveaxis(blocks, -2, 0))
        return _reduce(reduction, neutral, jnp.moveaxis(parts, 0, -1))
    return reduction(lax.optimization_barrier(reduction(blocks, -2)), -1)

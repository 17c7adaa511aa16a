"""Work on several places of an array at once: a few dozen on an accelerator, and one on a CPU.

An accelerator gathers and scatters. On a CPU that would call XLA's runtime, and cost a loop its
mark; see `cpu`. There the same functions slice and update in place.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import add_from, cut, get, put, when
from .batches import repeat
from .cpu import on_cpu

_VECTOR = 32  # partial results of a reduction
_PROBES, _RUN = 32, 32  # values that a search tests at once: far apart, and at last side by side
_BLOCK = 1024  # values that XLA reduces without calling a library


def width(on_accelerator: int) -> int:
    return 1 if on_cpu() else on_accelerator


def gather(tree: Any, places: Array) -> Any:
    """Rows of every leaf. A scalar stands for all its rows."""

    def of_leaf(leaf: Array) -> Array:
        if not leaf.ndim:
            return leaf
        if places.size == 1:
            return get(leaf, places.reshape(())).reshape(places.shape + leaf.shape[1:])
        return leaf.at[places].get(mode="clip", wrap_negative_indices=False)

    return jax.tree.map(of_leaf, tree)


def entries(matrix: Array, rows: Array, columns: Array) -> Array:
    """`matrix[rows, columns]`."""
    if rows.size == columns.size == 1:
        corner = rows.reshape(()), columns.reshape(())
        entry = lax.dynamic_slice(matrix, corner, (1, 1), allow_negative_indices=False)
        return entry.reshape(jnp.broadcast_shapes(rows.shape, columns.shape))
    return matrix.at[rows, columns].get(mode="clip", wrap_negative_indices=False)


def assign(tree: Any, places: Array, values: Any, where: Array) -> Any:
    """Sets distinct places of every leaf, in the lanes `where` this is wanted."""

    def of_leaf(leaf: Array, value: Array) -> Array:
        if len(places) == 1:
            return put(leaf, places[0], jnp.where(where, value, gather(leaf, places))[0])
        return leaf.at[jnp.where(where, places, len(leaf))].set(value, mode="drop")

    return jax.tree.map(of_leaf, tree, values)


def add_rows(tables: Any, places: Array, rows: Any) -> Any:
    """Adds to some rows of every leaf. Places may repeat."""

    def add(table: Array, places: Array, rows: Array) -> Array:
        if len(places) == 1:
            return add_from(table, places[0], rows)
        return table.at[places].add(rows, mode="clip", wrap_negative_indices=False)

    def add_to_all(some: tuple[Array, Any], tables: Any) -> Any:
        return jax.tree.map(lambda x, y: add(x, some[0], y), tables, some[1])

    return over_rows(add_to_all, (places, rows), tables)


def add_side_by_side(table: Array, places: Array, columns: list[Array]) -> Array:
    """`add_rows`, for rows that come as a few columns. Stacking them would cost a CPU more."""

    def add(some: tuple[Array, list[Array]], table: Array) -> Array:
        return add_rows(table, some[0], jnp.stack(some[1], -1))

    return over_rows(add, (places, columns), table)


def add_columns(matrices: Any, places: Array, columns: Any) -> Any:
    """`add_rows` along the second axis."""
    if not on_cpu():
        return jax.tree.map(lambda x, y: x.at[:, places].add(y, mode="clip"), matrices, columns)

    def add_one(index: Array | int, matrices: Any) -> Any:
        def of_leaf(matrix: Array, parts: Array) -> Array:
            place, options = get(places, index), {"allow_negative_indices": False}
            old = lax.dynamic_slice_in_dim(matrix, place, 1, 1, **options)
            part = lax.dynamic_slice_in_dim(parts, index, 1, 1, **options)
            return lax.dynamic_update_slice_in_dim(matrix, old + part, place, 1, **options)

        return jax.tree.map(of_leaf, matrices, columns)

    return _for_each(len(places), add_one, matrices)


def over_rows(step: Callable[[Any, Any], Any], rows: Any, carry: Any) -> Any:
    """`step(rows, carry)`. A CPU takes the rows one at a time, so that they stay in its cache."""
    if not on_cpu():
        return step(rows, carry)

    def one_row(index: Array | int, carry: Any) -> Any:
        return step(jax.tree.map(lambda x: cut(x, index, 1), rows), carry)

    return _for_each(len(jax.tree.leaves(rows)[0]), one_row, carry)


def _for_each(count: int, step: Callable[[Any, Any], Any], carry: Any) -> Any:
    if count == 1:
        return step(0, carry)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, carry)


def map_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, with the lanes last in the results. One lane alone keeps its real branches."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function, out_axes=-1)(*arguments)
    return jax.tree.map(lambda x: x[..., None], function(*jax.tree.map(lambda x: x[0], arguments)))


def change_where(is_wanted: Array, change: Callable[[Array, Any], Any], rows: Any) -> Any:
    """`change(index, row)` for the rows that are wanted. For others it must be harmless."""
    count = len(is_wanted)
    if count == 1 or not on_cpu():
        changed = map_lanes(change, jnp.arange(count, dtype=jnp.int32), rows)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), changed)

    def next_from(index: Array) -> Array:
        return first_where(lambda x: x, is_wanted, index, 1)[0]

    def change_next(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        index, rows = carry
        return next_from(index + 1), put(rows, index, change(index, get(rows, index)))

    return lax.while_loop(lambda x: x[0] < count, change_next, (next_from(jnp.int32(0)), rows))[1]


def if_needed(condition: Array, function: Callable[[Any], Any], carry: Any) -> Any:
    """Skips a `function` that would change nothing, where a branch is cheap."""
    return when(condition, function, carry) if on_cpu() else function(carry)


def only_if(condition: Array, function: Callable[[Any, Any], Any], carry: Any) -> Any:
    """`function(is_wanted, carry)`, which must change nothing unless it is wanted."""
    return (
        when(condition, partial(function, True), carry) if on_cpu() else function(condition, carry)
    )


def if_any(condition: Array, function: Callable[[Any], Any], carry: Any) -> Any:
    """`if_needed` for rare work, which an accelerator skips too unless some instance needs it."""
    return repeat(
        lambda state: state[0],
        lambda state: (jnp.array(False), function(state[1])),
        (condition, carry),
    )[1]


def first_where(test: Callable[[Array], Array], values: Array, start: Array, count: int) -> Array:
    """The first `count` places whose values pass the `test`, and then `len(values)`.

    None may lie before `start`.
    """
    size = len(values)
    if count > 1:
        ranks = jnp.cumsum(test(values), dtype=jnp.int32)
        return (ranks <= jnp.arange(count, dtype=jnp.int32)[:, None]).sum(1, dtype=jnp.int32)
    return lax.while_loop(
        lambda place: (place < size) & ~test(get(values, place)), lambda place: place + 1, start
    )[None]


def count_leading(values: Array, size: int, test: Callable[[Array], Array]) -> Array:
    """How many of the first `size` values pass a `test`, which fails for all later ones.

    It narrows the answer down in a few rounds, each of which tests many values at once. That needs
    no loop, and a CPU does it faster than a bisection too.
    """
    if not size:
        return jnp.int32(0)
    start, strides = jnp.int32(0), [min(_RUN, size)]
    while strides[-1] * _PROBES < size:
        strides.append(strides[-1] * _PROBES)
    for stride in reversed(strides * (size > _RUN)):
        probes = values[stride - 1 : size : stride]
        nearby = jnp.minimum(lax.div(start, jnp.int32(stride)), max(len(probes) - _PROBES, 0))
        start = stride * (nearby + _count(test(cut(probes, nearby, min(_PROBES, len(probes))))))
    start = jnp.minimum(start, size - strides[0])
    return start + _count(test(cut(values, start, strides[0])))


def _count(flags: Array) -> Array:
    return flags.sum(dtype=jnp.int32)


def total(values: Array) -> Array:
    """The sum over the last axis."""
    return _reduce(jnp.sum, 0, values)


def least(values: Array) -> Array:
    """The minimum over the last axis."""
    return _reduce(jnp.min, jnp.inf, values)


def _reduce(reduction: Callable[[Array, int], Array], neutral: float, values: Array) -> Array:
    """In two steps, which a CPU vectorises. It would take a plain reduction one by one."""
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

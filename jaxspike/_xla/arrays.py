"""Indexing and branching for the engine's loops.

Each function does what a plain `jnp` expression would. The difference is that XLA compiles these
forms in place, with no bounds logic, no copy and no scatter; see `mark`. Indices must be in range.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from .._common.types import Flag, Index
from .primitives import BatchAxes, Tangent, batch_size, register_batching

Tree = TypeVar("Tree")  # a pytree of arrays


def get(tree: Tree, index: Index | int) -> Tree:
    """`leaf[index]` for every leaf."""
    return jax.tree.map(lambda leaf: read_slice(leaf, index, 1)[0], tree)


def put(tree: Tree, index: Index | int, entry: PyTree) -> Tree:
    """`leaf.at[index].set(value)` for every leaf, and its value in `entry`."""

    def put_in_leaf(leaf: Array, value: Array) -> Array:
        return write_slice(leaf, index, jnp.asarray(value, leaf.dtype)[None])

    return jax.tree.map(put_in_leaf, tree, entry)


def read_slice(
    array: Shaped[Array, "rows *row"], start: Index | int, size: int
) -> Shaped[Array, "size *row"]:
    """`array[start : start + size]`."""
    if size == len(array):
        return array
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def write_slice(
    array: Shaped[Array, "rows *row"], start: Index | int, part: Shaped[Array, "size *row"]
) -> Shaped[Array, "rows *row"]:
    """`array.at[start : start + len(part)].set(part)`."""
    if len(part) == len(array):
        return part
    return _write_slice_p.bind(array, jnp.asarray(start), part)


def add_to_slice(
    array: Shaped[Array, "rows *row"], start: Index | int, part: Shaped[Array, "size ..."]
) -> Shaped[Array, "rows *row"]:
    """`array.at[start : start + len(part)].add(part)`."""
    return write_slice(array, start, read_slice(array, start, len(part)) + part)


def take(table: Shaped[Array, "..."], indices: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`table.ravel()[indices]`. A table of one value gives that scalar, whatever the indices."""
    if table.size == 1:
        return table.reshape(())
    if indices.size == 1 and table.ndim == 1:
        return get(table, indices.reshape(())).reshape(indices.shape)
    return table.ravel().at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(
    table: Float[Array, "*table"], indices: Int[Array, "..."], values: Float[Array, "..."]
) -> Float[Array, "*table"]:
    """Adds `values` to the entries that `take` would read. This is the transpose of `take`."""
    if table.size == 1:
        return table + values.sum()
    flat, indices, values = table.ravel(), indices.ravel(), values.ravel()

    def one_by_one() -> Array:
        def add(index: Index, flat: Array) -> Array:
            return add_to_slice(flat, get(indices, index), read_slice(values, index, 1))

        return lax.fori_loop(0, len(indices), add, flat)

    added = lax.platform_dependent(cpu=one_by_one, default=lambda: flat.at[indices].add(values))
    return added.reshape(table.shape)


def fast_max(first: Array, second: Array | float) -> Array:
    """`jnp.maximum` in one instruction. A NaN in `first` gives `second`."""
    return jnp.where(first > second, first, second)


def fast_min(first: Array, second: Array | float) -> Array:
    """`jnp.minimum` in one instruction. A NaN in `first` gives `second`."""
    return jnp.where(first < second, first, second)


def run_if(
    condition: Flag,
    function: Callable[[Tree], Tree],
    carry: Tree,
    loop: Callable[..., tuple[Flag, Tree]] = lax.while_loop,
) -> Tree:
    """`function(carry) if condition else carry`.

    It is a `loop` of at most one turn, because `lax.cond` would copy the buffers that it passes
    through, and would run both of its sides under `vmap`.
    """

    def is_pending(state: tuple[Flag, Tree]) -> Flag:
        pending, _ = state
        return pending

    def run_once(state: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        _, carry = state
        return jnp.array(False), function(carry)

    _, carry = loop(is_pending, run_once, (condition, carry))
    return carry


def tree_where(condition: Bool[Array, "..."] | bool, new: Tree, old: Tree) -> Tree:
    """`jnp.where` for every leaf, which keeps the dtype that it has in `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)


def cast_floats(tree: Tree, dtype: DTypeLike) -> Tree:
    def cast(leaf: Array) -> Array:
        return jnp.asarray(leaf, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


@jax.custom_jvp
def has_tangent(values: Float[Array, "..."]) -> Flag:
    """Whether forward mode differentiates by these values.

    If it does, a shortcut that never reads them would lose their derivative.
    """
    return jnp.array(False)


@has_tangent.defjvp
def _has_tangent_in_forward_mode(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Flag, PyTree]:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)


# `write_slice` is a primitive for the sake of its batching rule. Under `vmap`, JAX turns
# `dynamic_update_slice` into a scatter, even where all instances write at the same index.


def _write_slice(array: Array, start: Index, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, part, start, 0, allow_negative_indices=False)


def _write_slice_of_batch(operands: Sequence[Array], axes: BatchAxes) -> tuple[Array, int]:
    (array, start, part), (array_axis, start_axis, part_axis) = operands, axes
    if start_axis is not None:
        return jax.vmap(_write_slice, tuple(axes))(*operands), 0
    size = batch_size(operands, axes)

    def batch_last(values: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(values[..., None], (*values.shape, size))
        return jnp.moveaxis(values, axis, -1)

    written = _write_slice_p.bind(batch_last(array, array_axis), start, batch_last(part, part_axis))
    return jnp.moveaxis(written, -1, 0), 0


def _write_slice_jvp(primals: Sequence[Array], tangents: Sequence[Tangent]) -> tuple[Array, Array]:
    (_, start, _), (of_array, _, of_part) = primals, tangents
    of_array, of_part = ad.instantiate_zeros(of_array), ad.instantiate_zeros(of_part)
    return _write_slice_p.bind(*primals), _write_slice_p.bind(of_array, start, of_part)


_write_slice_p = Primitive("jaxspike_write_slice")
_write_slice_p.def_impl(_write_slice)
_write_slice_p.def_abstract_eval(lambda array, start, part: array)
ad.primitive_jvps[_write_slice_p] = _write_slice_jvp
register_batching(_write_slice_p, _write_slice_of_batch)
mlir.register_lowering(_write_slice_p, mlir.lower_fun(_write_slice, multiple_results=False))

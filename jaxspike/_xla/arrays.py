"""Indexing and branching in the forms that XLA compiles in place, without bounds logic."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Carry = TypeVar("Carry")


def get(tree: Any, index: Array | int) -> Any:
    """One entry along the first axis of every leaf."""
    return jax.tree.map(lambda x: cut(x, index, 1)[0], tree)


def put(tree: Any, index: Array | int, entry: Any) -> Any:
    return jax.tree.map(lambda x, y: paste(x, index, jnp.asarray(y, x.dtype)[None]), tree, entry)


def cut(array: Array, start: Array | int, size: int) -> Array:
    if size == len(array):
        return array
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def paste(array: Array, start: Array | int, part: Array) -> Array:
    if len(part) == len(array):
        return part
    return _paste_p.bind(array, jnp.asarray(start), part)


def _overwrite(array: Array, start: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, part, start, 0, allow_negative_indices=False)


def _paste_a_batch(operands: Sequence[Array], dims: Sequence[int | None]) -> tuple[Array, int]:
    """JAX would scatter, even where all instances share the place."""
    if dims[1] is not None:
        return jax.vmap(_overwrite, tuple(dims))(*operands), 0
    size = next(x.shape[dim] for x, dim in zip(operands, dims) if dim is not None)
    array, part = (
        jnp.broadcast_to(x[..., None], (*x.shape, size))
        if dim is None
        else jnp.moveaxis(x, dim, -1)
        for x, dim in zip(operands[::2], dims[::2])
    )
    return jnp.moveaxis(_paste_p.bind(array, operands[1], part), -1, 0), 0


def _paste_tangents(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    array, part = map(ad.instantiate_zeros, tangents[::2])
    return _paste_p.bind(*primals), _paste_p.bind(array, primals[1], part)


_paste_p = Primitive("jaxspike_paste")
_paste_p.def_impl(_overwrite)
_paste_p.def_abstract_eval(lambda array, start, part: array)
ad.primitive_jvps[_paste_p] = _paste_tangents
batching.primitive_batchers[_paste_p] = _paste_a_batch
mlir.register_lowering(_paste_p, mlir.lower_fun(_overwrite, multiple_results=False))


def add_from(array: Array, start: Array, part: Array) -> Array:
    return paste(array, start, cut(array, start, len(part)) + part)


def take(table: Array, indices: Array) -> Array:
    """`table.ravel()[indices]`. A table of one value stands for them all."""
    if table.size == 1:
        return table.reshape(())
    if indices.size == 1 and table.ndim == 1:
        return get(table, indices.reshape(())).reshape(indices.shape)
    return table.ravel().at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, indices: Array, values: Array) -> Array:
    """The transpose of `take`."""
    if table.size == 1:
        return table + values.sum()
    flat, indices, values = table.ravel(), indices.ravel(), values.ravel()

    def one_by_one() -> Array:
        def add(place: Array, flat: Array) -> Array:
            return add_from(flat, get(indices, place), cut(values, place, 1))

        return lax.fori_loop(0, len(indices), add, flat)

    added = lax.platform_dependent(cpu=one_by_one, default=lambda: flat.at[indices].add(values))
    return added.reshape(table.shape)


def first_from(values: Array, low: Array, high: Array, test: Callable[[Array], Array]) -> Array:
    """Bisects for the first place whose value passes a `test` that later ones pass too."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) >> 1
        passes = test(get(values, middle))
        return jnp.where(passes, low, middle + 1), jnp.where(passes, middle, high)

    return lax.while_loop(lambda bracket: bracket[0] < bracket[1], halve, (low, high))[0]


def larger(first: Array, second: Array | float) -> Array:
    """`jnp.maximum` in one instruction: it need not pass on a NaN in `first`."""
    return jnp.where(first > second, first, second)


def smaller(first: Array, second: Array | float) -> Array:
    return jnp.where(first < second, first, second)


def when(condition: Array, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`cond` would copy the buffers that it passes through, and run both sides under `vmap`."""
    return lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.array(False), function(state[1])),
        (condition, carry),
    )[1]


@jax.custom_jvp
def has_tangent(values: Array) -> Array:
    """Whether forward mode moves these values. A shortcut that does not read them is then wrong."""
    return jnp.array(False)


@has_tangent.defjvp
def _has_one(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)


def where(condition: Array | bool, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)


def cast_floats(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Array) -> Array:
        return jnp.asarray(leaf, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)

"""Indexing and branching in the forms that XLA compiles in place, without bounds logic."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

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
    return _paste(array, jnp.asarray(start), part)


def _overwrite(array: Array, start: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, part, start, 0, allow_negative_indices=False)


_paste = custom_vmap(_overwrite)


@_paste.def_vmap
def _paste_a_batch(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """JAX would scatter, even where all instances share the place."""
    array, start, part = arguments
    if batched[1]:
        return jax.vmap(_overwrite, tuple(0 if x else None for x in batched))(*arguments), True
    array, part = (
        jnp.moveaxis(x, 0, -1) if is_batch else jnp.broadcast_to(x[..., None], (*x.shape, size))
        for x, is_batch in zip((array, part), batched[::2])
    )
    return jnp.moveaxis(_paste(array, start, part), -1, 0), True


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


def where(condition: Array | bool, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)

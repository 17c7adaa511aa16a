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
from jaxtyping import Bool, Float, Int, Shaped

from .._common.types import Flag, Index
from .arrays import get, put, read_slice, run_if
from .platforms import on_cpu

_VECTOR = 32  # partial results of a reduction
_BLOCK = 1024  # values that XLA reduces without calling a library
_PROBES = 32  # values, far apart, that `count_leading` tests in one round
_LAST_ROUND = 32  # neighbouring values that it tests in the end

Tree = TypeVar("Tree")
Rows = TypeVar("Rows")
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


def update_rows_where(
    is_wanted: Bool[Array, " rows"], update: Callable[[Index, Rows], Rows], rows: Rows
) -> Rows:
    """Replaces each wanted row with `update(index, row)`.

    An accelerator updates all rows, so `update` must do no harm to the others.
    """
    count = len(is_wanted)
    if count == 1:  # one row alone keeps its real branches
        return jax.tree.map(lambda x: x[None], update(jnp.int32(0), get(rows, 0)))
    if not on_cpu():
        return jax.vmap(update)(jnp.arange(count, dtype=jnp.int32), rows)

    def next_wanted(start: Index) -> Index:
        return lax.while_loop(lambda x: (x < count) & ~get(is_wanted, x), lambda x: x + 1, start)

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


def run_masked(condition: Flag, function: Callable[[Flag | bool, Tree], Tree], carry: Tree) -> Tree:
    """`function(condition, carry)`, which must change nothing if it is given false.

    A CPU branches instead, and passes the constant `True`, so that the masking compiles away.
    """
    if on_cpu():
        return run_if(condition, partial(function, True), carry)
    return function(condition, carry)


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


def sum_by_halves(values: Float[Array, " values"]) -> Float[Array, ""]:
    """The sum of a few dozen values, which a CPU adds half to half."""
    while len(values) > 4 and not len(values) % 2 and on_cpu():
        first, second = values.reshape(2, -1)
        values = first + second
    return values.sum()


def vector_min(values: Float[Array, "*outer last"]) -> Float[Array, "*outer"]:
    """The minimum over the last axis, in two steps. A CPU would take a plain one value by value."""
    *outer, size = values.shape
    if not on_cpu() or size <= _VECTOR:
        return values.min(-1)
    step = _BLOCK if size > _BLOCK else _VECTOR
    padding = [(0, 0)] * len(outer) + [(0, -size % step)]
    blocks = jnp.pad(values, padding, constant_values=jnp.inf).reshape(*outer, -1, step)
    if size > _BLOCK:
        return vector_min(jnp.moveaxis(lax.map(vector_min, jnp.moveaxis(blocks, -2, 0)), 0, -1))
    return lax.optimization_barrier(blocks.min(-2)).min(-1)

"""Lets code for one instance see the whole batch of an enclosing `vmap`.

Plain `vmap` runs both sides of a `cond`, and copies a loop's carry at every turn. A decision that
is made once for the whole batch avoids both.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import PyTree, Shaped

from .._common.types import Flag
from .platforms import on_cpu
from .primitives import (
    BatchAxes,
    FlatFunction,
    Tangent,
    batch_size,
    nonzero_tangents,
    partial_jvp,
    register_batching,
)

Tree = TypeVar("Tree")
Shared = TypeVar("Shared")
Results = TypeVar("Results", bound=tuple[Array, ...])


@custom_vmap
def largest_in_batch(values: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    """The maximum of flags, or of numbers from zero up, over every enclosing `vmap` too."""
    return values.max(initial=values.dtype.type(0))


@largest_in_batch.def_vmap
def _largest_under_vmap(_size: int, _batched: Sequence[bool], values: Array) -> tuple[Array, bool]:
    return largest_in_batch(values), False


def cond_on_batch(
    needs_general: Flag, general: Callable[[], Tree], special: Callable[[], Tree]
) -> Tree:
    """`lax.cond`, where the `general` branch is always right and the `special` one is faster.

    Under `vmap`, all instances take the general branch if any of them needs it.
    """
    return lax.cond(largest_in_batch(needs_general), general, special)


def while_any(is_busy: Callable[[Tree], Flag], body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`lax.while_loop`, for a `body` that does no harm to an instance that is done.

    Under `vmap`, `while_loop` would copy all of `carry` at every turn, to shield such instances.
    """
    if on_cpu():  # there a fused call runs one instance at a time
        return lax.while_loop(is_busy, body, carry)
    return lax.while_loop(lambda carry: largest_in_batch(is_busy(carry)), body, carry)


def over_whole_batch(
    function: Callable[[Shared, Tree], Results], shared: Shared, instance: Tree
) -> Results:
    """One instance's rows of the tuple `function(shared, batch)`, whose rows must be independent.

    Without `vmap` the batch is this one instance. A `vmap` that does not map `shared` makes the
    batch longer, and calls `function` once. Its gradient rule can then add up the gradient by
    `shared` as it goes, instead of holding one for each instance.
    """
    batch_of_one: PyTree = jax.tree.map(lambda x: x[None], instance)
    leaves, structure = jax.tree.flatten((shared, batch_of_one))

    @jax.jit  # so that it is traced once for each size of the batch
    def flat(*operands: Array) -> list[Array]:
        return list(function(*jax.tree.unflatten(structure, operands)))

    results = _whole_batch_p.bind(*leaves, function=flat, shared=len(jax.tree.leaves(shared)))
    return cast(Results, tuple(rows[0] for rows in results))


# The rules of the primitive. Its first `shared` operands have no batch axis.


def _call(*operands: Array, function: FlatFunction, shared: int) -> list[Array]:
    return function(*operands)


def _shapes(*operands: ShapedArray, function: FlatFunction, shared: int) -> Sequence[object]:
    return jax.make_jaxpr(function)(*operands).out_avals


def _batch(
    operands: Sequence[Array], axes: BatchAxes, *, function: FlatFunction, shared: int
) -> tuple[list[Array], list[int]]:
    if any(axis is not None for axis in axes[:shared]):
        # The batch keeps the first axis, so that a `vmap` further out can still lengthen it.
        in_axes = [*axes[:shared], *(None if axis is None else 1 for axis in axes[shared:])]
        moved = [
            x if to is None else jnp.moveaxis(x, at or 0, to)
            for x, at, to in zip(operands, axes, in_axes)
        ]
        mapped = jax.vmap(function, tuple(in_axes), out_axes=1)
        results = _whole_batch_p.bind(*moved, function=mapped, shared=shared)
        return results, [1] * len(results)
    size = batch_size(operands, axes)
    stacked = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[shared:], axes[shared:])
    ]
    joined = (lax.collapse(x, 0, 2) for x in stacked)
    results = _whole_batch_p.bind(*operands[:shared], *joined, function=function, shared=shared)
    return [x.reshape(size, stacked[0].shape[1], *x.shape[1:]) for x in results], [0] * len(results)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], *, function: FlatFunction, shared: int
) -> tuple[list[Array], list[Array]]:
    return partial_jvp(function, primals, nonzero_tangents(tangents))


_whole_batch_p = Primitive("jaxspike_whole_batch")
_whole_batch_p.multiple_results = True
_whole_batch_p.def_impl(_call)
_whole_batch_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_whole_batch_p] = _jvp
register_batching(_whole_batch_p, _batch)
mlir.register_lowering(_whole_batch_p, mlir.lower_fun(_call))

"""Lets code see the whole batch of an enclosing `vmap`, where one instance at a time is slow."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .cpu import on_cpu
from .native import jvp_by_some

Carry = TypeVar("Carry")


@custom_vmap
def largest_in_batch(values: Array) -> Array:
    """The maximum of flags, or of numbers from zero up, over every enclosing `vmap` too."""
    return values.max(initial=values.dtype.type(0))


@largest_in_batch.def_vmap
def _over_the_batch(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return largest_in_batch(values), False


def choose(needs_general: Array, general: Callable[[], Any], special: Callable[[], Any]) -> Any:
    """`cond`, for a `general` way that is always right. Under `vmap` it does not run both."""
    return lax.cond(largest_in_batch(needs_general), general, special)


def repeat(
    is_busy: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`while_loop`, for a `body` that does no harm to an instance that is done.

    Under `vmap`, `while_loop` would copy all of `carry` at every turn, to shield such instances.
    """
    if on_cpu():  # there `native.each` runs one instance at a time
        return lax.while_loop(is_busy, body, carry)
    return lax.while_loop(lambda carry: largest_in_batch(is_busy(carry)), body, carry)


def over_whole_batch(function: Callable[[Any, Any], Any], shared: Any, instance: Any) -> Any:
    """One instance's row of `function(shared, batch)`, which must treat its rows apart.

    A `vmap` that does not map `shared` makes the batch longer, and calls `function` once. So its
    gradient rule can add up the gradient by `shared` as it goes, in place of one for each instance.
    """
    leaves, structure = jax.tree.flatten((shared, jax.tree.map(lambda x: x[None], instance)))

    def flat(*operands: Array) -> list[Array]:
        return [function(*jax.tree.unflatten(structure, operands))]

    count = len(jax.tree.leaves(shared))
    return _whole_batch_p.bind(*leaves, function=flat, shared=count)[0][0]


def _call(*operands: Array, function: Callable[..., list[Array]], shared: int) -> list[Array]:
    return function(*operands)


def _results(*operands: Any, function: Callable[..., list[Array]], shared: int) -> list[Any]:
    return jax.make_jaxpr(function)(*operands).out_avals


def _batch(
    operands: Sequence[Array], dims: Sequence[Any], *, function: Callable, shared: int
) -> tuple:
    if any(dim is not None for dim in dims[:shared]):
        return jax.vmap(function, tuple(dims))(*operands), [0]
    size = next(x.shape[dim] for x, dim in zip(operands, dims) if dim is not None)
    stacked = [
        jnp.broadcast_to(x, (size, *x.shape)) if dim is None else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(operands[shared:], dims[shared:])
    ]
    joined = (lax.collapse(x, 0, 2) for x in stacked)
    (rows,) = _whole_batch_p.bind(*operands[:shared], *joined, function=function, shared=shared)
    return [rows.reshape(*stacked[0].shape[:2], *rows.shape[1:])], [0]


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Any], *, function: Callable, shared: int
) -> tuple:
    moving = {place: x for place, x in enumerate(tangents) if type(x) is not ad.Zero}
    return jvp_by_some(function, primals, moving)


_whole_batch_p = Primitive("jaxspike_whole_batch")
_whole_batch_p.multiple_results = True
_whole_batch_p.def_impl(_call)
_whole_batch_p.def_abstract_eval(_results)
ad.primitive_jvps[_whole_batch_p] = _differentiate
batching.primitive_batchers[_whole_batch_p] = _batch
mlir.register_lowering(_whole_batch_p, mlir.lower_fun(_call))

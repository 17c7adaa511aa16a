"""Fused calls, which run the engine's scalar loops well on any device.

The engine is written for one neuron, with real loops and branches. A *fused call* wraps such code
in a primitive that also absorbs every enclosing `vmap`. On an accelerator it lowers to a `vmap`. On
a CPU it lowers to a loop over the instances, which XLA compiles into one function; see `mark`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import PyTree

from .mark import marking
from .primitives import (
    BatchAxes,
    FlatFunction,
    Lowered,
    Tangent,
    batch_size,
    float_tangents,
    lower_plainly,
    nonzero_tangents,
    operand_types,
    register_batching,
    varying_like,
    with_zero_tangents,
)

LANES = "lanes"  # the name of the axis that `fused_vmap` maps

Result = TypeVar("Result")


def fused_call(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, as one compiled function on a CPU."""
    return _bind(function, arguments, size=None)


def fused_map(function: Callable[..., Result], mapped: PyTree, *shared: PyTree) -> Result:
    """`function(item, *shared)` for each item along the first axis of `mapped`, stacked."""
    size = len(jax.tree.leaves(mapped)[0])
    if size == 1:
        result = fused_call(function, jax.tree.map(lambda x: x[0], mapped), *shared)
        return jax.tree.map(lambda x: x[None], result)
    return _bind(function, (mapped, *shared), size)


def fused_vmap(function: Callable[..., Result], mapped: PyTree, *shared: PyTree) -> Result:
    """`fused_map`, with the items in vector lanes on a CPU too, for many items of little work."""
    axes = (-1, *[None] * len(shared))
    lanes_last = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), mapped)
    return fused_call(jax.vmap(function, axes, axis_name=LANES), lanes_last, *shared)


class _Axis(NamedTuple):
    """One level of mapping: that of `fused_map`, or of a `vmap` around the call."""

    size: int
    mapped: tuple[bool, ...]  # for each operand


class _Body:
    """A traced function, with the values that it closed over as its first arguments."""

    def __init__(self, traced: Any) -> None:
        self.closed_over, self.results = len(traced.consts), traced.out_avals
        self.jaxpr = getattr(traced, "jaxpr", traced)  # JAX 0.10 wraps it

    def __call__(self, *operands: Array) -> list[Array]:
        constants, arguments = operands[: self.closed_over], operands[self.closed_over :]
        return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments)


def _bind(function: Callable[..., Result], arguments: Sequence[PyTree], size: int | None) -> Result:
    """With a `size`, the first argument is mapped over an axis of that length."""
    leaves, structure = jax.tree.flatten(arguments)
    count = 0 if size is None else len(jax.tree.leaves(arguments[0]))
    mapped = tuple(index < count for index in range(len(leaves)))
    axes = () if size is None else (_Axis(size, mapped),)

    def of_leaves(*leaves: Array) -> Result:
        return function(*jax.tree.unflatten(structure, leaves))

    return _bind_flat(of_leaves, [jnp.asarray(leaf) for leaf in leaves], axes)


def _bind_flat(
    function: Callable[..., Result], operands: list[Array], axes: Sequence[_Axis]
) -> Result:
    def one_item(index: int, operand: Array) -> jax.ShapeDtypeStruct:
        depth = sum(axis.mapped[index] for axis in axes)
        return jax.ShapeDtypeStruct(operand.shape[depth:], operand.dtype)

    items = [one_item(index, operand) for index, operand in enumerate(operands)]
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*items)
    axes = tuple(_Axis(size, (False,) * len(traced.consts) + mapped) for size, mapped in axes)
    results = _map_p.bind(*traced.consts, *operands, body=_Body(traced), axes=axes)
    return jax.tree.unflatten(jax.tree.structure(shapes), varying_like(results, operands))


# The rules of the primitive. `axes` lists the levels of mapping, from the outermost in.


def _vectorised(*operands: Array, body: _Body, axes: Sequence[_Axis]) -> list[Array]:
    function: FlatFunction = body
    for axis in reversed(axes):
        in_axes = [0 if mapped else None for mapped in axis.mapped]
        function = jax.vmap(function, tuple(in_axes), axis_size=axis.size)
    return function(*operands)


def _looped(*operands: Array, body: _Body, axes: Sequence[_Axis]) -> list[Array]:
    """One flat loop over all levels of mapping."""
    sizes = tuple(axis.size for axis in axes)
    if 0 in sizes or not sizes:
        return _vectorised(*operands, body=body, axes=axes)
    pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def run_one(instance: Array) -> list[Array]:
        items, stride = list(operands), math.prod(sizes)
        for axis in axes:
            stride //= axis.size
            index = lax.rem(lax.div(instance, jnp.int32(stride)), jnp.int32(axis.size))
            items = [pick(x, index) if mapped else x for x, mapped in zip(items, axis.mapped)]
        return body(*items)

    results = lax.map(run_one, jnp.arange(math.prod(sizes), dtype=jnp.int32))
    return [x.reshape(*sizes, *x.shape[1:]) for x in results]


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, body: _Body, axes: Sequence[_Axis]
) -> Lowered:
    looped = partial(_looped, body=body, axes=axes)
    with marking(looped, body.jaxpr, operand_types(context)) as function:
        return lower_plainly(function, context, *operands)


def _shapes(*operands: ShapedArray, body: _Body, axes: Sequence[_Axis]) -> list[ShapedArray]:
    sizes = tuple(axis.size for axis in axes)
    return [ShapedArray(sizes + x.shape, x.dtype) for x in body.results]


def _batch(
    operands: Sequence[Array], batch_axes: BatchAxes, *, body: _Body, axes: Sequence[_Axis]
) -> tuple[list[Array], list[int]]:
    """A `vmap` only adds a level of mapping, and leaves the body as it is."""
    moved = [x if at is None else jnp.moveaxis(x, at, 0) for x, at in zip(operands, batch_axes)]
    outer = _Axis(batch_size(operands, batch_axes), tuple(at is not None for at in batch_axes))
    results = _map_p.bind(*moved, body=body, axes=(outer, *axes))
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], *, body: _Body, axes: Sequence[_Axis]
) -> tuple[list[Array], list[Tangent]]:
    """Forward mode is the same loop over the body's own forward mode."""
    moving = nonzero_tangents(tangents)

    def tangents_of_item(*operands: Array) -> list[Array]:
        item, of_item = operands[: len(primals)], operands[len(primals) :]
        return float_tangents(body, item, dict(zip(moving, of_item)))

    results = _map_p.bind(*primals, body=body, axes=axes)
    axes = tuple(_Axis(size, (*mapped, *(mapped[x] for x in moving))) for size, mapped in axes)
    changes = _bind_flat(tangents_of_item, [*primals, *moving.values()], axes)
    return results, with_zero_tangents(results, changes)


_map_p = Primitive("jaxspike_map")
_map_p.multiple_results = True
_map_p.def_impl(_vectorised)
_map_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_map_p] = _jvp
register_batching(_map_p, _batch)
mlir.register_lowering(_map_p, partial(lower_plainly, _vectorised))
mlir.register_lowering(_map_p, _lower_for_cpu, platform="cpu")

"""Runs the engine's scalar loops well on any device.

The engine is written for one neuron, with real branches. `each` maps it over neurons, and absorbs
any enclosing `vmap`. On an accelerator that becomes a `vmap`. On a CPU it becomes a loop, which
is compiled as one function; see `cpu`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .cpu import marking

LANES = "lanes"


class _Axis(NamedTuple):
    size: int
    mapped: tuple[bool, ...]  # for each operand


def each(function: Callable[..., Any], mapped: Any, *shared: Any) -> Any:
    """`function(item, *shared)` for each item along the first axis of `mapped`, stacked."""
    size = len(jax.tree.leaves(mapped)[0])
    if size == 1:
        result = native(function, jax.tree.map(lambda x: x[0], mapped), *shared)
        return jax.tree.map(lambda x: x[None], result)
    return _bind(function, (mapped, *shared), size)


def side_by_side(function: Callable[..., Any], mapped: Any, *shared: Any) -> Any:
    """`each`, with the items in vector lanes on a CPU too. It suits many items of little work."""
    axes = (-1, *[None] * len(shared))
    lanes_last = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), mapped)
    return native(jax.vmap(function, axes, axis_name=LANES), lanes_last, *shared)


def native(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as one compiled function on a CPU."""
    return _bind(function, arguments, None)


def _bind(function: Callable[..., Any], arguments: tuple, size: int | None) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    count = 0 if size is None else len(jax.tree.leaves(arguments[0]))
    mapped = tuple(place < count for place in range(len(leaves)))
    axes = () if size is None else (_Axis(size, mapped),)
    operands = [jnp.asarray(leaf) for leaf in leaves]
    return _bind_flat(
        lambda *x: function(*jax.tree.unflatten(structure, x)), operands, mapped, axes
    )


def _bind_flat(
    function: Callable[..., Any],
    operands: list[Array],
    depths: Sequence[int],
    axes: Sequence[_Axis],
) -> Any:
    """`depths` says how many leading axes of each operand are mapped."""
    items = [jax.ShapeDtypeStruct(x.shape[depth:], x.dtype) for x, depth in zip(operands, depths)]
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*items)
    axes = tuple(_Axis(size, (False,) * len(traced.consts) + mapped) for size, mapped in axes)
    results = _each_p.bind(*traced.consts, *operands, body=_Body(traced), axes=axes)
    return jax.tree.unflatten(jax.tree.structure(shapes), varying_like(results, operands))


def varying_like(values: Any, others: Any) -> Any:
    """Under `shard_map`, `values` typed as differing between devices if any of `others` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return values
    either = jnp.stack([jnp.any(jnp.ravel(x)[:1] == 0) for x in jax.tree.leaves(others)]).any()
    return jax.tree.map(lambda x: jnp.where(either, x, x), values)


def lower_plainly(
    function: Callable[..., Any], context: Any, /, *operands: Any, **parameters: Any
) -> Any:
    """Without the types of `shard_map`, as the body was traced."""
    plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    return mlir.lower_fun(function)(context.replace(avals_in=plain), *operands, **parameters)


class _Body:
    """A traced function, with the values that it closed over as its first arguments."""

    def __init__(self, traced: ClosedJaxpr) -> None:
        self.closed_over, self.results = len(traced.consts), traced.out_avals
        self.jaxpr = traced.jaxpr

    def __call__(self, *operands: Array) -> list[Array]:
        constants, arguments = operands[: self.closed_over], operands[self.closed_over :]
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))(*arguments)


def _vectorised(*operands: Array, body: _Body, axes: Sequence[_Axis]) -> Any:
    function: Any = body
    for axis in reversed(axes):
        in_axes = [0 if mapped else None for mapped in axis.mapped]
        function = jax.vmap(function, tuple(in_axes), axis_size=axis.size)
    return function(*operands)


def _looped(*operands: Array, body: _Body, axes: Sequence[_Axis]) -> Any:
    def run_one(place: Array) -> list[Array]:
        items, stride = list(operands), math.prod(sizes)
        for axis in axes:
            stride //= axis.size
            index = lax.rem(lax.div(place, jnp.int32(stride)), jnp.int32(axis.size))
            pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
            items = [pick(x, index) if mapped else x for x, mapped in zip(items, axis.mapped)]
        return body(*items)

    sizes = tuple(axis.size for axis in axes)
    if 0 in sizes or not sizes:
        return _vectorised(*operands, body=body, axes=axes)
    results = lax.map(run_one, jnp.arange(math.prod(sizes), dtype=jnp.int32))
    return [x.reshape(*sizes, *x.shape[1:]) for x in results]


def _lower_for_cpu(context: Any, *operands: Any, body: _Body, axes: Sequence[_Axis]) -> Any:
    with marking(partial(_looped, body=body, axes=axes), body.jaxpr, context.avals_in) as function:
        return lower_plainly(function, context, *operands)


def _results(*operands: Any, body: _Body, axes: Sequence[_Axis]) -> list[Any]:
    sizes = tuple(axis.size for axis in axes)
    return [jax.core.ShapedArray(sizes + x.shape, x.dtype) for x in body.results]


def _batch(operands: Sequence[Array], dims: Sequence[Any], *, body: _Body, axes: tuple) -> tuple:
    size = next(x.shape[dim] for x, dim in zip(operands, dims) if dim is not None)
    moved = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(operands, dims)]
    axis = _Axis(size, tuple(dim is not None for dim in dims))
    results = _each_p.bind(*moved, body=body, axes=(axis, *axes))
    return results, [0] * len(results)


def jvp_by_some(
    function: Callable[..., Any], primals: Sequence[Array], tangents: dict[int, Array]
) -> tuple:
    """`jax.jvp`, with tangents for the arguments at some places. The others are constants."""

    def of_moving(moving: dict[int, Array]) -> Any:
        return function(*(moving.get(place, x) for place, x in enumerate(primals)))

    return jax.jvp(of_moving, ({place: primals[place] for place in tangents},), (tangents,))


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Any], *, body: _Body, axes: tuple
) -> tuple:
    """Forward mode is the same loop over the body's own forward mode."""
    moving = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def changes_of(*operands: Array) -> list[Array]:
        given = dict(zip(moving, operands[len(primals) :]))
        _, changes = jvp_by_some(body, operands[: len(primals)], given)
        return [x for x in changes if x.dtype != jax.dtypes.float0]

    # Apart, or a `vmap` over the tangents, as in `jax.hessian`, would map the results too.
    results = _each_p.bind(*primals, body=body, axes=axes)
    operands = [*primals, *(tangents[place] for place in moving)]
    axes = tuple(_Axis(size, (*mapped, *(mapped[x] for x in moving))) for size, mapped in axes)
    depths = [sum(axis.mapped[place] for axis in axes) for place in range(len(operands))]
    floats = iter(_bind_flat(changes_of, operands, depths, axes))
    return results, [
        next(floats)
        if jnp.issubdtype(x.dtype, jnp.inexact)
        else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in results
    ]


_each_p = Primitive("jaxspike_each")
_each_p.multiple_results = True
_each_p.def_impl(lambda *operands, **parameters: _vectorised(*operands, **parameters))
_each_p.def_abstract_eval(_results)
ad.primitive_jvps[_each_p] = _differentiate
batching.primitive_batchers[_each_p] = _batch
mlir.register_lowering(_each_p, partial(lower_plainly, _vectorised))
mlir.register_lowering(_each_p, _lower_for_cpu, platform="cpu")

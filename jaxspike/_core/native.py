"""Runs the engine's scalar loops well on any device.

The engine is written for one neuron, with real branches. `each` maps it over neurons, and absorbs
any enclosing `vmap`. On an accelerator that becomes a `vmap`. On a CPU it becomes a loop, marked
so that XLA compiles all of it into one function and not one kernel an operation.
"""

import math
import os
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun, take_current_trace
from jax.interpreters import ad, batching, mlir

LANES = "lanes"
_TESTED = (0, 10, 2), (0, 13)  # the mark is no promise of XLA's, so other releases run unmarked
_UNREACHABLE = (  # beginnings of the names of operations
    *("scatter", "sort", "top_k", "dot_", "conv_", "fft", "cum", "reduce_window"),
    *("debug", "ffi", "random", "threefry", "psum", "all_", "custom_linear_solve"),
    *("cholesky", "triangular", "lu", "qr", "geqrf", "eig", "svd", "schur"),
)

# By default XLA hands larger ones to a library, which a marked call cannot reach.
_largest_reduction: ContextVar[float] = ContextVar("largest_reduction", default=4095)
_in_marked_call = ContextVar("in_marked_call", default=False)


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
    function: Callable[..., Any], context: Any, *operands: Any, **parameters: Any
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


def _marked(*operands: Array, body: _Body, axes: Sequence[_Axis]) -> Any:
    @jax.jit
    def call(*operands: Array) -> tuple:
        marker = sum(x.ravel()[0].real.astype(jnp.float32) for x in operands)
        return marker, _looped(*operands, body=body, axes=axes)

    # XLA aborts on a marked call with an unused operand. So the marker reads them all, and the
    # barrier keeps XLA from copying a constant into the call in place of its operand.
    marker, results = call(*lax.optimization_barrier(operands))
    set_xla_metadata(marker, xla_cpu_small_call="true", inlineable="false")
    return results


def _lower_for_cpu(context: Any, *operands: Any, body: _Body, axes: Sequence[_Axis]) -> Any:
    is_plain = all(x.size and jnp.issubdtype(x.dtype, np.generic) for x in context.avals_in)
    mark = _may_mark() and not _in_marked_call.get()
    mark = mark and is_plain and _is_self_contained(body.jaxpr)
    token = _in_marked_call.set(mark or _in_marked_call.get())
    try:
        return lower_plainly(_marked if mark else _looped, context, *operands, body=body, axes=axes)
    finally:
        _in_marked_call.reset(token)


def _is_self_contained(jaxpr: Jaxpr) -> bool:
    """Whether XLA can compile it without a call to its runtime or to a library."""
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        if name.startswith(_UNREACHABLE) or "callback" in name:
            return False
        if (
            name.startswith("reduce")
            and math.prod(np.shape(equation.invars[0].aval)) > _largest_reduction.get()
        ):
            return False
        inner = parameters.get("branches") or parameters.values()
        if parameters.get("branches_platforms"):
            inner = [
                x
                for x, where in zip(inner, parameters["branches_platforms"])
                if where and "cpu" in where
            ]
        inner = [getattr(x, "jaxpr", x) for x in inner]
        if not all(_is_self_contained(x) for x in inner if hasattr(x, "eqns")):
            return False
    return True


def _results(*operands: Any, body: _Body, axes: Sequence[_Axis]) -> list[Any]:
    sizes = tuple(axis.size for axis in axes)
    return [jax.core.ShapedArray(sizes + x.shape, x.dtype) for x in body.results]


def _batch(operands: Sequence[Array], dims: Sequence[Any], *, body: _Body, axes: tuple) -> tuple:
    size = next(x.shape[dim] for x, dim in zip(operands, dims) if dim is not None)
    moved = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(operands, dims)]
    axis = _Axis(size, tuple(dim is not None for dim in dims))
    results = _each_p.bind(*moved, body=body, axes=(axis, *axes))
    return results, [0] * len(results)


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Any], *, body: _Body, axes: tuple
) -> tuple:
    """Forward mode is the same loop over the body's own forward mode."""
    moving = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def with_tangents(*operands: Array) -> tuple:
        def of_moving(*values: Array) -> list[Array]:
            changed = dict(zip(moving, values))
            return body(
                *(changed.get(place, x) for place, x in enumerate(operands[: len(primals)]))
            )

        results, changes = jax.jvp(
            of_moving, [operands[x] for x in moving], list(operands[len(primals) :])
        )
        return results, [x for x in changes if x.dtype != jax.dtypes.float0]

    operands = [*primals, *(tangents[place] for place in moving)]
    axes = tuple(_Axis(size, (*mapped, *(mapped[x] for x in moving))) for size, mapped in axes)
    depths = [sum(axis.mapped[place] for axis in axes) for place in range(len(operands))]
    results, changes = _bind_flat(with_tangents, operands, depths, axes)
    floats = iter(changes)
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


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with compiler options that suit the engine. Only an outermost call sets them."""
    plain = jax.jit(function, **options)

    @cache
    def compiled() -> Callable[..., Any]:
        # At its highest level LLVM unrolls the loop over a chunk, and then fails to vectorise it.
        tuning: dict[str, Any] = {
            "xla_backend_optimization_level": 2,
            "xla_cpu_prefer_vector_width": 512,
        }
        tuning["xla_cpu_experimental_ynn_fusion_type"] = ""
        flags = os.environ.get("XLA_FLAGS", "")
        tuning = {
            name: value for name, value in tuning.items() if name not in flags or "ynn" in name
        }
        is_tuned = jax.default_backend() == "cpu" and _may_mark()
        return jax.jit(function, compiler_options=tuning, **options) if is_tuned else plain

    def call(*arguments: Any) -> Any:
        with take_current_trace() as trace:
            is_outermost = type(trace).__name__ == "EvalTrace"
        if not is_outermost:
            return plain(*arguments)
        token = _largest_reduction.set(math.inf)
        try:
            return compiled()(*arguments)
        finally:
            _largest_reduction.reset(token)

    return call


def _may_mark() -> bool:
    is_tested = _TESTED[0] <= jax.__version_info__ < _TESTED[1]
    return os.environ.get("JAXSPIKE_NATIVE", str(int(is_tested))) != "0"

"""What the JAX primitives of this folder share.

A primitive has a rule for each transformation: its shapes, `vmap`, forward mode, and lowering to
XLA. Each rule gets a flat list of operands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

Tree = TypeVar("Tree")
FlatFunction = Callable[..., list[Array]]
BatchAxes = Sequence[int | None]  # for each operand, the axis that `vmap` maps, if any
Tangent = Array | ad.Zero
Lowered = Sequence["mlir.ir.Value"]  # values of the MLIR program that JAX hands to XLA


def register_batching(primitive: Primitive, rule: Callable[..., tuple[Any, Any]]) -> None:
    """`rule(operands, axes, **parameters)` is called only if some operand is mapped."""

    def batch(
        _: object, operands: Sequence[Array], axes: BatchAxes, /, **parameters: object
    ) -> Any:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **parameters)
        results = primitive.bind(*operands, **parameters)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch


def register_pruning(
    primitive: Primitive, rule: Callable[[list[bool], JaxprEqn], tuple[list[bool], JaxprEqn]]
) -> None:
    """Tells dead-code elimination how to drop unread results, if some other is read.

    The `rule` goes from which results are read, to which operands are needed and what remains.
    """

    def prune(is_read: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
        *_, equation = others  # releases of JAX differ in what comes before it
        return rule(is_read, equation) if any(is_read) else ([False] * len(equation.invars), None)

    partial_eval.dce_rules[primitive] = prune


def batch_size(operands: Sequence[Array], axes: BatchAxes) -> int:
    return next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)


def nonzero_tangents(tangents: Sequence[Tangent]) -> dict[int, Array]:
    """The tangents that are not symbolic zeros, by the index of their operand."""
    return {index: x for index, x in enumerate(tangents) if not isinstance(x, ad.Zero)}


def partial_jvp(
    function: FlatFunction, primals: Sequence[Array], tangents: dict[int, Array]
) -> tuple[list[Array], list[Array]]:
    """`jax.jvp` by the operands that have an entry in `tangents`. The others are constants."""

    def of_moving(moving: dict[int, Array]) -> list[Array]:
        return function(*(moving.get(index, x) for index, x in enumerate(primals)))

    return jax.jvp(of_moving, ({index: primals[index] for index in tangents},), (tangents,))


def float_tangents(
    function: FlatFunction, primals: Sequence[Array], tangents: dict[int, Array]
) -> list[Array]:
    """Only the tangents of `partial_jvp`, and only those of floats.

    A rule gives them a call of their own. Otherwise a `vmap` over the tangents, as in
    `jax.hessian`, would map the results too.
    """
    return [x for x in partial_jvp(function, primals, tangents)[1] if x.dtype != jax.dtypes.float0]


def with_zero_tangents(results: Sequence[Array], of_floats: Sequence[Array]) -> list[Tangent]:
    """A tangent for each of the `results`, given `float_tangents`."""
    remaining = iter(of_floats)
    return [
        next(remaining)
        if jnp.issubdtype(x.dtype, jnp.inexact)
        else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in results
    ]


def varying_like(values: Tree, others: PyTree) -> Tree:
    """`values`, unchanged, but typed as differing between devices if any of `others` does.

    Under `shard_map`, JAX tracks that property, and a loop's carry must have it from the start.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return values
    either = jnp.stack([jnp.any(jnp.ravel(x)[:1] == 0) for x in jax.tree.leaves(others)]).any()
    return jax.tree.map(lambda x: jnp.where(either, x, x), values)


def operand_types(context: mlir.LoweringRuleContext) -> list[ShapedArray]:
    """Our primitives take only arrays."""
    return [x for x in context.avals_in if isinstance(x, ShapedArray)]


def lower_plainly(
    function: FlatFunction,
    context: mlir.LoweringRuleContext,
    /,
    *operands: mlir.ir.Value,
    **parameters: object,
) -> Lowered:
    """Lowers `function` for operands without the types of `shard_map`, as it was traced."""
    plain = [ShapedArray(x.shape, x.dtype) for x in operand_types(context)]
    # A program in float32 may have a part in float64, whose types JAX would otherwise narrow.
    with jax.enable_x64(jax.enable_x64.value or any(x.dtype == jnp.float64 for x in plain)):
        return mlir.lower_fun(function)(context.replace(avals_in=plain), *operands, **parameters)

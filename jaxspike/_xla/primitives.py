"""What the JAX primitives of this folder share.

A primitive has a rule for each transformation: its shapes, `vmap`, forward mode, and lowering to
XLA. Each rule gets a flat list of operands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import ad, mlir
from jaxtyping import PyTree

Tree = TypeVar("Tree")
FlatFunction = Callable[..., list[Array]]
BatchAxes = Sequence[int | None]  # for each operand, the axis that `vmap` maps, if any
Tangent = Array | ad.Zero
Lowered = Sequence["mlir.ir.Value"]  # values of the MLIR program that JAX hands to XLA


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
    return mlir.lower_fun(function)(context.replace(avals_in=plain), *operands, **parameters)

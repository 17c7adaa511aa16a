"""Chooses between the programs for different devices where a program is lowered.

The default backend cannot tell which is needed: work may be placed on another device, compiled for
one that is absent, or exported. `lax.platform_dependent` would trace every choice, which takes
seconds. So `per_platform` traces the likely one, and another only if lowering asks for it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import PyTree

from .._common.checks import is_traced
from .primitives import (
    BatchAxes,
    FlatFunction,
    Lowered,
    Tangent,
    float_tangents,
    lower_plainly,
    nonzero_tangents,
    register_batching,
    varying_like,
    with_zero_tangents,
)

Result = TypeVar("Result")


class Target(NamedTuple):
    """What a program is traced for."""

    is_cpu: bool
    has_kernel: bool  # whether it may call the compiled LIF kernel


targeting = jax.make_user_context(None)  # `with targeting(Target(...))`; `jit` traces once for each


def target() -> Target:
    """Within `per_platform`, that of the program. Elsewhere, a guess from the default device."""
    device = jax.config.jax_default_device or jax.default_backend()
    return targeting.value or Target(getattr(device, "platform", device) == "cpu", has_kernel=True)


def on_cpu() -> bool:
    return target().is_cpu


def per_platform(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, traced for the `target` that it is lowered for.

    The shapes of its results must be the same for all. It has forward mode, but no reverse mode.
    """
    if targeting.value is not None:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    operands = [jnp.asarray(leaf) for leaf in leaves]
    of_leaves = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
    with targeting(target()):
        traced, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(*_plain(operands))
        if is_traced(traced.consts):  # a user's function holds tracers, which will not last
            return function(*arguments)
    results = _per_platform_p.bind(*operands, function=lambda *x: jax.tree.leaves(of_leaves(*x)))
    return jax.tree.unflatten(jax.tree.structure(shapes), varying_like(results, operands))


def _plain(operands: Sequence[Array | ShapedArray]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]


# The rules of the primitive.


def _call(*operands: Array, function: FlatFunction) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_per_platform_p.bind, function=function))(*operands)


def _shapes(*operands: ShapedArray, function: FlatFunction) -> list[ShapedArray]:
    with targeting(target()):
        return [ShapedArray(x.shape, x.dtype) for x in jax.eval_shape(function, *_plain(operands))]


def _batch(
    operands: Sequence[Array], axes: BatchAxes, *, function: FlatFunction
) -> tuple[list[Array], list[int]]:
    results = _per_platform_p.bind(*operands, function=jax.jit(jax.vmap(function, tuple(axes))))
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], *, function: FlatFunction
) -> tuple[list[Array], list[Tangent]]:
    def without_kernel(primals: Sequence[Array], moving: dict[int, Array]) -> list[Array]:
        with targeting(target()._replace(has_kernel=False)):
            return float_tangents(function, primals, moving)

    results = _per_platform_p.bind(*primals, function=function)
    changes = per_platform(without_kernel, primals, nonzero_tangents(tangents))
    return results, with_zero_tangents(results, changes)


def _lower(
    platform: str | None,
    context: mlir.LoweringRuleContext,
    *operands: mlir.ir.Value,
    function: FlatFunction,
) -> Lowered:
    # An exported program may be run where jaxspike is not installed.
    is_exported = context.module_context.lowering_parameters.for_export
    with targeting(Target(platform == "cpu", has_kernel=platform is not None and not is_exported)):
        return lower_plainly(function, context, *operands)


_per_platform_p = Primitive("jaxspike_per_platform")
_per_platform_p.multiple_results = True
_per_platform_p.def_impl(_call)
_per_platform_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_per_platform_p] = _jvp
register_batching(_per_platform_p, _batch)
for _platform in None, "cpu", "cuda":
    mlir.register_lowering(_per_platform_p, partial(_lower, _platform), platform=_platform)

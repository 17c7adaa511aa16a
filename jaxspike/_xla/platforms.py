"""Chooses between the programs for different devices where a program is lowered.

The default backend cannot tell which is needed: work may be placed on another device, compiled for
one that is absent, or exported. `lax.platform_dependent` would trace every choice, which takes
seconds. So `per_platform` traces the likely one, and another only if lowering asks for it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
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
    register_pruning,
    varying_like,
    with_zero_tangents,
)

Result = TypeVar("Result")


class Target(NamedTuple):
    """What a program is traced for."""

    is_cpu: bool
    has_kernel: bool  # whether it may call the compiled LIF kernel

    @property
    def has_float64(self) -> bool:
        """A TPU has none, and a program that is exported for an accelerator may run on one."""
        return self.is_cpu or self.has_kernel


targeting = jax.make_user_context(None)  # `with targeting(Target(...))`; `jit` traces once for each


def target() -> Target:
    """Within `per_platform`, that of the program. Elsewhere, a guess from the default device."""
    device = jax.default_device.value or jax.default_backend()
    return targeting.value or Target(getattr(device, "platform", device) == "cpu", has_kernel=True)


def on_cpu() -> bool:
    return target().is_cpu


def per_platform(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, traced for the `target` that it is lowered for.

    The shapes of its results must be the same for all. It has forward mode, but no reverse mode.
    """
    return _bind(function, arguments, is_gradient=False)


def gradient_per_platform(
    gradient: Callable[..., Result], wanted: Result, *arguments: PyTree
) -> Result:
    """`per_platform`, for a `gradient(wanted, *arguments)` that returns a pytree like `wanted`.

    Most programs ask for the gradient by a whole network, and then read that by a few arrays. XLA
    cannot prune the rest out of a loop or a kernel, so they are made None in `wanted`.
    """
    return _bind(gradient, (wanted, *arguments), is_gradient=True)


_Read = tuple[int, ...] | None  # the indices of the results that are read; None for all
_Program = Callable[[_Read], FlatFunction]


def _bind(
    function: Callable[..., Result], arguments: Sequence[PyTree], is_gradient: bool
) -> Result:
    if targeting.value is not None:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    operands, wanted = [jnp.asarray(leaf) for leaf in leaves], len(jax.tree.leaves(arguments[0]))

    types = _plain(operands)

    @cache
    def traced(its_target: Target, read: _Read) -> tuple[Any, PyTree]:
        def of_leaves(*leaves: Array) -> Result:
            kept = [
                None if read is not None and index < wanted and index not in read else leaf
                for index, leaf in enumerate(leaves)
            ]
            return function(*jax.tree.unflatten(structure, kept))

        with targeting(its_target):
            return jax.make_jaxpr(of_leaves, return_shape=True)(*types)

    def program(read: _Read) -> FlatFunction:
        return lambda *operands: jaxpr_as_fun(traced(target(), read)[0])(*operands)

    likely, shapes = traced(target(), None)
    if is_traced(likely.consts):  # a user's function holds tracers, which will not last
        return jax.tree.unflatten(jax.tree.structure(shapes), program(None)(*operands))
    results = _per_platform_p.bind(*operands, program=program, read=None, prunes=is_gradient)
    return jax.tree.unflatten(jax.tree.structure(shapes), varying_like(results, operands))


def _plain(operands: Sequence[Array | ShapedArray]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]


# The rules of the primitive.


def _call(*operands: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_per_platform_p.bind, **parameters))(*operands)


def _shapes(*operands: ShapedArray, program: _Program, read: _Read, **_: bool) -> list[ShapedArray]:
    with targeting(target()):
        results = jax.eval_shape(program(read), *_plain(operands))
    return [ShapedArray(x.shape, x.dtype) for x in results]


def _batch(
    operands: Sequence[Array], axes: BatchAxes, *, program: _Program, **others: Any
) -> tuple[list[Array], list[int]]:
    def mapped(read: _Read) -> FlatFunction:
        return jax.vmap(program(read), tuple(axes))

    results = _per_platform_p.bind(*operands, program=mapped, **others)
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], **parameters: Any
) -> tuple[list[Array], list[Tangent]]:
    def without_kernel(primals: Sequence[Array], moving: dict[int, Array]) -> list[Array]:
        with targeting(target()._replace(has_kernel=False)):
            return float_tangents(parameters["program"](parameters["read"]), primals, moving)

    results = _per_platform_p.bind(*primals, **parameters)
    changes = per_platform(without_kernel, primals, nonzero_tangents(tangents))
    return results, with_zero_tangents(results, changes)


def _prune(is_read: list[bool], equation: JaxprEqn) -> tuple[list[bool], JaxprEqn]:
    if equation.params["prunes"] and not all(is_read):
        read = tuple(compress(equation.params["read"] or range(len(is_read)), is_read))
        results = list(compress(equation.outvars, is_read))
        equation = equation.replace(outvars=results, params=equation.params | {"read": read})
    return [True] * len(equation.invars), equation


def _lower(
    platform: str | None,
    context: mlir.LoweringRuleContext,
    *operands: mlir.ir.Value,
    program: _Program,
    read: _Read,
    prunes: bool,
) -> Lowered:
    # An exported program may be run where jaxspike is not installed.
    is_exported = context.module_context.lowering_parameters.for_export
    with targeting(Target(platform == "cpu", has_kernel=platform is not None and not is_exported)):
        return lower_plainly(program(read), context, *operands)


_per_platform_p = Primitive("jaxspike_per_platform")
_per_platform_p.multiple_results = True
_per_platform_p.def_impl(_call)
_per_platform_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_per_platform_p] = _jvp
register_batching(_per_platform_p, _batch)
register_pruning(_per_platform_p, _prune)
for _platform in None, "cpu", "cuda":
    mlir.register_lowering(_per_platform_p, partial(_lower, _platform), platform=_platform)

"""Computes only the gradients that a program goes on to read.

`jax.grad` by a network asks for the gradient of every array, though most programs train only the
weights. Neither JAX nor XLA can prune the rest out of the engine's loops. So the loops are traced
late, after JAX's dead-code elimination has found which results are read.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .primitives import (
    BatchAxes,
    FlatFunction,
    Tangent,
    lower_plainly,
    nonzero_tangents,
    partial_jvp,
    varying_like,
)
from .pruning import register_pruning

Arrays = TypeVar("Arrays")
Wanted = tuple[int, ...]  # the indices of the operands whose gradient is read


def on_demand(gradient: Callable[..., PyTree], arrays: Arrays, *arguments: PyTree) -> Arrays:
    """`gradient(arrays, *arguments)`, which gets None for each array whose gradient nobody reads.

    It must return a pytree like `arrays`, in which None stands for zeros.
    """
    leaves, structure = jax.tree.flatten(arrays)
    paths = [path for path, _ in jax.tree.leaves_with_path(arrays)]
    argument_leaves, argument_structure = jax.tree.flatten(arguments)

    def flat_gradient(*operands: Array, wanted: Wanted) -> list[Array]:
        pruned = [operands[index] if index in wanted else None for index in range(len(leaves))]
        arguments = jax.tree.unflatten(argument_structure, operands[len(leaves) :])
        result = gradient(jax.tree.unflatten(structure, pruned), *arguments)
        by_path = dict(jax.tree.leaves_with_path(result))
        return [by_path.get(paths[index], jnp.zeros_like(operands[index])) for index in wanted]

    operands = [*leaves, *argument_leaves]
    results = _on_demand_p.bind(*operands, function=flat_gradient, wanted=tuple(range(len(leaves))))
    return jax.tree.unflatten(structure, varying_like(results, operands))


# The rules of the primitive.


def _call(*operands: Array, function: FlatFunction, wanted: Wanted) -> list[Array]:
    return function(*operands, wanted=wanted)


def _shapes(*operands: ShapedArray, function: FlatFunction, wanted: Wanted) -> list[ShapedArray]:
    return [ShapedArray(operands[index].shape, operands[index].dtype) for index in wanted]


def _batch(
    operands: Sequence[Array], axes: BatchAxes, *, function: FlatFunction, wanted: Wanted
) -> tuple[list[Array], list[int]]:
    results = jax.vmap(partial(function, wanted=wanted), tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], *, function: FlatFunction, wanted: Wanted
) -> tuple[list[Array], list[Array]]:
    return partial_jvp(partial(function, wanted=wanted), primals, nonzero_tangents(tangents))


def _prune(is_read: list[bool], equation: JaxprEqn) -> tuple[list[bool], JaxprEqn]:
    wanted = tuple(compress(equation.params["wanted"], is_read))
    results = list(compress(equation.outvars, is_read))
    pruned = equation.replace(outvars=results, params=equation.params | {"wanted": wanted})
    return [True] * len(equation.invars), pruned


_on_demand_p = Primitive("jaxspike_on_demand")
_on_demand_p.multiple_results = True
_on_demand_p.def_impl(_call)
_on_demand_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_on_demand_p] = _jvp
batching.primitive_batchers[_on_demand_p] = _batch
mlir.register_lowering(_on_demand_p, partial(lower_plainly, _call))
register_pruning(_on_demand_p, _prune)

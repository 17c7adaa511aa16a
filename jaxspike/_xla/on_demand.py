"""Computes only the gradients that a program goes on to read.

`jax.grad` by a network asks for the gradient of every array, though most programs train only the
weights. Neither JAX nor XLA can prune the rest out of the engine's loops. So the loops are traced
late, once JAX knows which results are read.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from .cpu import is_tested_release
from .native import jvp_by_some, lower_plainly, varying_like


def on_demand(gradient: Callable[..., Any], arrays: Any, *arguments: Any) -> Any:
    """`gradient(arrays, *arguments)`, which gets None in place of those whose result is not read.

    It must give a pytree like `arrays`, in which None stands for zeros.
    """
    leaves, structure = jax.tree.flatten(arrays)
    paths = [path for path, _ in jax.tree.leaves_with_path(arrays)]
    operands, of_arguments = jax.tree.flatten(arguments)

    def of_places(*operands: Array, places: tuple[int, ...]) -> list[Array]:
        wanted = [operands[x] if x in places else None for x in range(len(leaves))]
        given = jax.tree.unflatten(of_arguments, operands[len(leaves) :])
        found = dict(
            jax.tree.leaves_with_path(gradient(jax.tree.unflatten(structure, wanted), *given))
        )
        return [found.get(paths[x], jnp.zeros_like(operands[x])) for x in places]

    operands = [*leaves, *operands]
    results = _on_demand_p.bind(*operands, function=of_places, places=tuple(range(len(leaves))))
    return jax.tree.unflatten(structure, varying_like(results, operands))


def _call(*operands: Array, function: Callable, places: tuple[int, ...]) -> list[Array]:
    return function(*operands, places=places)


def _results(*operands: Any, function: Callable, places: tuple[int, ...]) -> list[Any]:
    return [jax.core.ShapedArray(operands[x].shape, operands[x].dtype) for x in places]


def _batch(operands: Sequence[Array], dims: Sequence[int | None], **parameters: Any) -> tuple:
    results = jax.vmap(partial(_call, **parameters), tuple(dims))(*operands)
    return results, [0] * len(results)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> tuple:
    moving = {place: x for place, x in enumerate(tangents) if type(x) is not ad.Zero}
    return jvp_by_some(partial(_call, **parameters), primals, moving)


def _prune(is_read: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # releases of JAX differ in what comes before it
    if not any(is_read):
        return [False] * len(equation.invars), None
    places = tuple(compress(equation.params["places"], is_read))
    results = list(compress(equation.outvars, is_read))
    pruned = equation.replace(outvars=results, params=equation.params | {"places": places})
    return [True] * len(equation.invars), pruned


_on_demand_p = Primitive("jaxspike_on_demand")
_on_demand_p.multiple_results = True
_on_demand_p.def_impl(_call)
_on_demand_p.def_abstract_eval(_results)
ad.primitive_jvps[_on_demand_p] = _differentiate
batching.primitive_batchers[_on_demand_p] = _batch
mlir.register_lowering(_on_demand_p, partial(lower_plainly, _call))
if is_tested_release():  # others compute every gradient
    partial_eval.dce_rules[_on_demand_p] = _prune

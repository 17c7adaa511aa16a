"""Counts the serial steps of the program that an accelerator gets, on any device.

An accelerator launches kernels at every turn of a loop, and mostly waits for its condition too.
So the turns bound its time from below.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .cpu import as_on_an_accelerator

# Around loops of the engine. An accelerator runs what their `impl` does.
_WRAPPERS = "jaxspike_each", "jaxspike_on_demand", "jaxspike_whole_batch"

Counted = tuple[list[Array], Any]  # results, and the turns that they took


def loop_turns(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """`function(*arguments)`, and how many turns all its loops took."""
    with as_on_an_accelerator():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results, turns = jax.jit(partial(_run, traced))(jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), int(turns)


def _run(program: Any, operands: Sequence[Array]) -> Counted:
    """Evaluates a jaxpr, with a counter beside each loop."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    total = jnp.int32(0)
    for equation in jaxpr.eqns:
        results, turns = _apply(equation, [read(x) for x in equation.invars])
        values.update(zip(equation.outvars, results))
        total += turns
    return [read(x) for x in jaxpr.outvars], total


def _apply(equation: Any, operands: list[Array]) -> Counted:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name in _WRAPPERS:
        return _run(jax.make_jaxpr(partial(primitive.impl, **parameters))(*operands), operands)
    if not _has_loops(equation):
        return _plainly(equation, operands), 0
    if primitive.name == "while":
        return _while(operands, **parameters)
    if primitive.name == "scan":
        if _has_loops(*parameters["jaxpr"].eqns):
            raise NotImplementedError("the turns of a loop inside a scan are not counted")
        turns = parameters["length"] // (parameters["unroll"] or parameters["length"])
        return _plainly(equation, operands), turns if turns > 1 else 0
    if primitive.name != "cond":
        return _run(_inner(equation)[0], operands)
    branches, index = parameters["branches"], operands[0]
    if parameters.get("branches_platforms"):  # the last is for every platform but the CPU
        return _run(branches[-1], operands[1:])
    return lax.switch(index, [partial(_run, x) for x in branches], operands[1:])


def _while(
    operands: list[Array], cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> Counted:
    first = cond_nconsts + body_nconsts
    of_test, of_body = operands[:cond_nconsts], operands[cond_nconsts:first]

    def is_running(carry: list[Array]) -> Array:
        """Under `vmap`, one flag for each instance."""
        return _run(cond_jaxpr, [*of_test, *carry])[0][0]

    def turn(state: Counted) -> Counted:
        carry, flags = state[0], is_running(state[0])
        following, within = _run(body_jaxpr, [*of_body, *carry])
        kept = [
            jnp.where(jnp.expand_dims(flags, range(flags.ndim, jnp.ndim(old))), new, old)
            for new, old in zip(following, carry)
        ]
        return kept, state[1] + 1 + within

    start = operands[first:], jnp.int32(0)
    return lax.while_loop(lambda state: is_running(state[0]).any(), turn, start)


def _plainly(equation: Any, operands: list[Array]) -> list[Array]:
    inner = _inner(equation)
    if len(inner) == 1 and equation.primitive.name.startswith("custom_"):
        return _run(inner[0], operands)[0]
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _inner(equation: Any) -> list[Any]:
    """The programs that an operation calls."""
    called = [equation.params.get(x) for x in ("jaxpr", "call_jaxpr", "call")]
    return [x for x in (*called, *equation.params.get("branches", ())) if hasattr(x, "eqns")]


def _has_loops(*equations: Any) -> bool:
    return any(
        x.primitive.name in ("while", "scan", *_WRAPPERS)
        or any(_has_loops(*inner.eqns) for inner in _inner(x))
        for x in equations
    )

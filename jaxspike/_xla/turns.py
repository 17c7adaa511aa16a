"""Counts the serial steps of the program that an accelerator gets, on any device.

An accelerator launches kernels at every turn of a loop, and mostly waits for its condition too.
So the turns bound its time from below. They are counted by a small interpreter of jaxprs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Bool, PyTree

from .._common.types import Index
from .platforms import Target, targeting

# Our primitives that wrap loops of the engine. An accelerator runs what their `impl` does.
_WRAPPERS = "jaxspike_map", "jaxspike_whole_batch"

Result = TypeVar("Result")


class _Counted(NamedTuple):
    results: list[Array]
    turns: Index | int


def loop_turns(function: Callable[..., Result], *arguments: PyTree) -> tuple[Result, int]:
    """`function(*arguments)`, and how many turns all its loops took."""
    with targeting(Target(is_cpu=False, has_kernel=False)):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results, turns = jax.jit(partial(_run, traced))(jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), int(turns)


def _run(program: Any, operands: Sequence[Array]) -> _Counted:
    """Evaluates a jaxpr, which JAX 0.10 may wrap, with a counter beside each loop."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

    def read(variable: Var | Literal) -> Array:
        return variable.val if isinstance(variable, Literal) else values[variable]

    total = jnp.int32(0)
    for equation in jaxpr.eqns:
        results, turns = _apply(equation, [read(x) for x in equation.invars])
        values.update(zip(equation.outvars, results))
        total += turns
    return _Counted([read(x) for x in jaxpr.outvars], total)


def _apply(equation: JaxprEqn, operands: list[Array]) -> _Counted:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name in _WRAPPERS:
        return _run(jax.make_jaxpr(partial(primitive.impl, **parameters))(*operands), operands)
    if not _has_loops(equation):
        return _Counted(_uncounted(equation, operands), turns=0)
    if primitive.name == "while":
        return _while(operands, **parameters)
    if primitive.name == "scan":
        if _has_loops(*parameters["jaxpr"].eqns):
            raise NotImplementedError("the turns of a loop inside a scan are not counted")
        turns = parameters["length"] // (parameters["unroll"] or parameters["length"])
        return _Counted(_uncounted(equation, operands), turns if turns > 1 else 0)
    if primitive.name != "cond":
        return _run(_called_by(equation)[0], operands)
    branches, (chosen, *arguments) = parameters["branches"], operands
    if parameters.get("branches_platforms"):  # the last is for every platform but the CPU
        return _run(branches[-1], arguments)
    return lax.switch(chosen, [partial(_run, branch) for branch in branches], arguments)


def _while(
    operands: list[Array],
    cond_jaxpr: Jaxpr,
    body_jaxpr: Jaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> _Counted:
    constants = cond_nconsts + body_nconsts
    of_test, of_body = operands[:cond_nconsts], operands[cond_nconsts:constants]

    def is_running(state: _Counted) -> Bool[Array, "..."]:
        """Under `vmap`, one flag for each instance."""
        (flags,) = _run(cond_jaxpr, [*of_test, *state.results]).results
        return flags

    def turn(state: _Counted) -> _Counted:
        flags, body = is_running(state), _run(body_jaxpr, [*of_body, *state.results])
        kept = [
            jnp.where(jnp.expand_dims(flags, range(flags.ndim, jnp.ndim(old))), new, old)
            for new, old in zip(body.results, state.results)
        ]
        return _Counted(kept, state.turns + 1 + body.turns)

    start = _Counted(operands[constants:], jnp.int32(0))
    return lax.while_loop(lambda state: is_running(state).any(), turn, start)


def _uncounted(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    called = _called_by(equation)
    if len(called) == 1 and equation.primitive.name.startswith("custom_"):
        return _run(called[0], operands).results
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _called_by(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs that an operation calls."""
    called = [equation.params[x] for x in ("jaxpr", "call_jaxpr", "call") if x in equation.params]
    return [x for x in (*called, *equation.params.get("branches", ())) if hasattr(x, "eqns")]


def _has_loops(*equations: JaxprEqn) -> bool:
    return any(
        equation.primitive.name in ("while", "scan", *_WRAPPERS)
        or any(_has_loops(*program.eqns) for program in _called_by(equation))
        for equation in equations
    )

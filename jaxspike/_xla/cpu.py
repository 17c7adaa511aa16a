"""The compiler options that suit the window form on a CPU."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import jax
from jax.extend.core import take_current_trace

from .mark import with_reductions_of_any_size
from .platforms import on_cpu

# At its highest level LLVM unrolls the loop over a chunk, and then fails to vectorise it.
_TUNING = {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}
_LOOP_PASSES = (
    "simplify-while-loops",
    "small-while-loop-hoisting",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
    "while-loop-trip-count-annotator",
)
_NO_LOOP_PASSES = {"xla_disable_hlo_passes": ",".join(_LOOP_PASSES)}
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}


Result = TypeVar("Result")


def tuned_jit(
    function: Callable[..., Result],
    *,
    static_argnums: int | Sequence[int] = (),
    compile_sooner: bool = False,
) -> Callable[..., Result]:
    """`jax.jit`, with compiler options that suit the engine on a CPU.

    JAX takes options only for an outermost call, so under `jit`, `grad` or `vmap` this is a plain
    `jit`. The user's `XLA_FLAGS` come first. With `compile_sooner`, XLA leaves nested loops as they
    are, and the program runs a tenth slower.
    """
    plain = jax.jit(function, static_argnums=static_argnums)

    @cache
    def tuned() -> Callable[..., Result]:
        flags = os.environ.get("XLA_FLAGS", "")
        wanted = _TUNING | (_NO_LOOP_PASSES if compile_sooner else {})
        tuning = {name: value for name, value in wanted.items() if name not in flags}
        options = {**tuning, **_NO_LIBRARY}
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    def call(*arguments: object) -> Result:
        with take_current_trace() as trace:
            is_outermost = type(trace).__name__ == "EvalTrace"
        if not (is_outermost and on_cpu()):
            return plain(*arguments)
        with with_reductions_of_any_size():
            return tuned()(*arguments)

    return call

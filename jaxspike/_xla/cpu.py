"""What it takes for XLA to compile the engine's loops well on a CPU.

By default XLA makes one kernel an operation, and calling them costs far more than the scalar work
that they do. A call that is marked as small is compiled into one function instead.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, take_current_trace

_TESTED = (0, 10, 2), (0, 13)  # the mark is no promise of XLA's, so other releases run unmarked
_UNREACHABLE = (  # beginnings of the names of operations that need XLA's runtime or a library
    *("scatter", "select_and", "sort", "top_k", "approx", "cum", "reduce_window", "fft"),
    *("dot_", "ragged", "conv_", "debug", "ffi", "random", "rng", "threefry", "psum", "all_"),
    *("cholesky", "tri", "lu", "qr", "geqrf", "eig", "svd", "schur", "custom_linear_solve"),
)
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

# Unless it is told not to, XLA hands larger ones to a library.
_largest_reduction: ContextVar[float] = ContextVar("largest_reduction", default=4095)
_in_marked_call = ContextVar("in_marked_call", default=False)
_as_on_an_accelerator = ContextVar("as_on_an_accelerator", default=False)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu" and not _as_on_an_accelerator.get()


@contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """What is traced within this has the loops of an accelerator's program."""
    jax.clear_caches()
    try:
        with _setting(_as_on_an_accelerator, True):
            yield
    finally:
        jax.clear_caches()


def is_tested_release() -> bool:
    return _TESTED[0] <= jax.__version_info__ < _TESTED[1]


def may_mark() -> bool:
    return os.environ.get("JAXSPIKE_NATIVE", str(int(is_tested_release()))) != "0"


@contextmanager
def marking(function: Callable[..., Any], body: Jaxpr, operands: list) -> Iterator[Callable]:
    """Gives `function`, which runs `body`, to be lowered: marked, unless it is in a marked call."""

    @jax.jit
    def call(*operands: Array) -> tuple:
        return sum(x.ravel()[0].real.astype(jnp.float32) for x in operands), function(*operands)

    def marked(*operands: Array) -> Any:
        # XLA aborts on a marked call with an unused operand. So the marker reads them all, and
        # the barrier keeps XLA from copying a constant into the call in place of its operand.
        marker, results = call(*lax.optimization_barrier(operands))
        set_xla_metadata(marker, xla_cpu_small_call="true", inlineable="false")
        return results

    is_plain = all(x.size and jnp.issubdtype(x.dtype, np.generic) for x in operands)
    if not (may_mark() and not _in_marked_call.get() and is_plain and _is_self_contained(body)):
        yield function
        return
    with _setting(_in_marked_call, True):
        yield marked


def tuned_jit(
    function: Callable[..., Any], compile_sooner: bool = False, **options: Any
) -> Callable[..., Any]:
    """`jax.jit`, with compiler options that suit the engine. Only an outermost call sets them.

    To `compile_sooner`, XLA leaves nested loops as they are, and the program runs a tenth slower.
    """
    plain = jax.jit(function, **options)

    @cache
    def tuned() -> Callable[..., Any]:
        flags = os.environ.get("XLA_FLAGS", "")
        wanted = _TUNING | (_NO_LOOP_PASSES if compile_sooner else {})
        tuning = {name: value for name, value in wanted.items() if name not in flags}
        return jax.jit(function, compiler_options={**tuning, **_NO_LIBRARY}, **options)

    def call(*arguments: Any) -> Any:
        with take_current_trace() as trace:
            is_outermost = type(trace).__name__ == "EvalTrace"
        if not (is_outermost and may_mark() and on_cpu()):
            return plain(*arguments)
        with _setting(_largest_reduction, math.inf):
            return tuned()(*arguments)

    return call


def _is_self_contained(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        reduced = getattr(equation.invars[0].aval, "shape", ()) if "reduce" in name else ()
        is_too_large = math.prod(reduced) > _largest_reduction.get()
        if name.startswith(_UNREACHABLE) or "callback" in name or is_too_large:
            return False
        parts = parameters.get("branches") or parameters.values()
        if platforms := parameters.get("branches_platforms"):
            parts = [part for part, where in zip(parts, platforms) if not where or "cpu" in where][
                :1
            ]
        inner = (getattr(part, "jaxpr", part) for part in parts)
        if not all(_is_self_contained(part) for part in inner if hasattr(part, "eqns")):
            return False
    return True


@contextmanager
def _setting(variable: ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)

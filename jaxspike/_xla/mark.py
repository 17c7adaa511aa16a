"""The XLA mark, which makes the window form's loops fast on a CPU. No other file knows its details.

By default XLA compiles each operation of a loop into a kernel of its own, and calling those costs
far more than the scalar work that they do. XLA has an attribute, `xla_cpu_small_call`, that makes
it compile a whole call into one function instead. To set it is to *mark* the call.

The attribute is not a promised feature of XLA, and a wrong use aborts the process. So it is set
only on calls that XLA can compile by itself: those without an operation that needs its runtime or
a library. It is also why `pyproject.toml` admits only releases of JAX that were tested.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

from .primitives import FlatFunction

_NEEDS_RUNTIME = (  # beginnings of the names of operations that need XLA's runtime or a library
    *("scatter", "select_and", "sort", "top_k", "approx", "cum", "reduce_window", "fft"),
    *("dot_", "ragged", "conv_", "debug", "ffi", "random", "rng", "threefry", "psum", "all_"),
    *("cholesky", "tri", "lu", "qr", "geqrf", "eig", "svd", "schur", "custom_linear_solve"),
)

# XLA hands a reduction of more values than this to a library, unless it is told not to.
_largest_reduction: ContextVar[float] = ContextVar("largest_reduction", default=4095)
_in_marked_call = ContextVar("in_marked_call", default=False)

Value = TypeVar("Value")


@contextmanager
def marking(
    function: FlatFunction, body: Jaxpr, operands: Sequence[ShapedArray]
) -> Iterator[FlatFunction]:
    """Gives `function` with the mark if it can have one, and else as it is.

    `body` holds the operations that `function` runs. Lower the result inside the `with` block, so
    that calls within it know that they are marked already.
    """
    is_plain = all(x.size and jnp.issubdtype(x.dtype, np.generic) for x in operands)
    if not _in_marked_call.get() and is_plain and _is_self_contained(body):
        with set_within(_in_marked_call, True):
            yield _marked(function)
    else:
        yield function


def with_reductions_of_any_size() -> AbstractContextManager[None]:
    """For a program whose compiler options keep XLA from handing reductions to a library."""
    return set_within(_largest_reduction, math.inf)


@contextmanager
def set_within(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _marked(function: FlatFunction) -> FlatFunction:
    @jax.jit
    def call(*operands: Array) -> tuple[Array | int, list[Array]]:
        return sum(x.ravel()[0].real.astype(jnp.float32) for x in operands), function(*operands)

    def marked(*operands: Array) -> list[Array]:
        # XLA aborts on a marked call with an unused operand. So the marker reads them all, and
        # the barrier keeps XLA from copying a constant into the call in place of its operand.
        marker, results = call(*lax.optimization_barrier(operands))
        set_xla_metadata(marker, xla_cpu_small_call="true", inlineable="false")
        return results

    return marked


def _is_self_contained(jaxpr: Jaxpr) -> bool:
    """Whether XLA can compile all of `jaxpr` into one function."""
    return all(
        not _needs_runtime(equation) and all(map(_is_self_contained, _called_on_cpu(equation)))
        for equation in jaxpr.eqns
    )


def _needs_runtime(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    reduced = getattr(equation.invars[0].aval, "shape", ()) if "reduce" in name else ()
    is_too_large = math.prod(reduced) > _largest_reduction.get()
    return name.startswith(_NEEDS_RUNTIME) or "callback" in name or is_too_large


def _called_on_cpu(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs inside an operation. Of `lax.platform_dependent`, only the CPU's branch."""
    parts = equation.params.get("branches") or equation.params.values()
    if platforms := equation.params.get("branches_platforms"):
        for_cpu = [part for part, names in zip(parts, platforms) if not names or "cpu" in names]
        parts = for_cpu[:1]
    inner = (getattr(part, "jaxpr", part) for part in parts)
    return [part for part in inner if hasattr(part, "eqns")]

"""Raises the error of a failed status, even from inside `jit`, `grad` and `vmap`.

There the status is not known until the program runs. So the program holds the text of every error,
and a call of the kernel's library that fails with one of them. Unlike a callback into Python, that
call can be kept in JAX's compilation cache. It sits behind a primitive of its own, because only the
lowering can tell which device the program is for, and whether it is for `jax.export`.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jaxtyping import Int

from .._common.checks import AnyArray, is_traced
from .._common.types import Index
from .._engine.state.library import library
from .._model.status import Status, raise_on_failure
from .._xla.batches import largest_in_batch
from .._xla.meeting import is_before_meeting, put_off_errors
from .._xla.primitives import Lowered, lower_plainly
from .capacity import Enough

_Results = TypeVar("_Results")

# An error is two numbers: the index of its text, and a size that takes the place of "{}" in that.
_Error = Int[AnyArray, " 2"]
_CODES = max(Status) + 1


def guard(
    results: _Results,
    status: Index,
    full_layer: Index,
    max_spikes: tuple[int, ...],
    enough: Callable[[], Enough],
) -> _Results:
    """Returns the pytree `results`, or raises if any instance of a batch failed.

    The results and their gradient depend on the check, so the compiler cannot remove it. A program
    from `jax.export` cannot raise: there the floats of a failed instance are NaN.

    Args:
        results: What the check protects.
        status: A `Status` code.
        full_layer: The first layer whose buffer is full, if one is.
        max_spikes: The capacity of each layer's buffer.
        enough: Gives a capacity that would do. It runs only after a failure.
    """
    worst, texts = largest_in_batch(status), _texts(max_spikes)

    def error() -> Array:
        layer, (size, is_guess) = jax.tree.map(largest_in_batch, (full_layer, enough()))
        text = jnp.where(worst == Status.MAX_SPIKES, _CODES + 2 * layer + is_guess, worst)
        return jnp.stack([text, size]).astype(jnp.int32)

    if not is_traced(worst):
        if worst != Status.OK:
            _raise(error(), texts=texts)
        return results
    fail = partial(_raise_p.bind, texts=texts, is_put_off=is_before_meeting())
    raised = lax.cond(worst != Status.OK, lambda: fail(error())[0], lambda: worst)
    has_failed = (status != Status.OK) & (raised != Status.OK)
    return jax.tree.map(
        lambda x: x * jnp.where(has_failed, jnp.nan, 1) if eqx.is_inexact_array(x) else x, results
    )


def full_buffer(layer: int, capacity: int, is_guess: bool) -> str:
    """The text of the error for a layer whose buffer is full, with "{}" for a better size."""
    return (
        f"a neuron of layers[{layer}] fired more spikes than the {capacity} that its buffer holds: "
        f"increase max_spikes (max_spikes={{}} {'may' if is_guess else 'would'} do)"
    )


def _texts(max_spikes: tuple[int, ...]) -> tuple[str, ...]:
    """One for each status code, and then two for each layer."""
    of_codes = {int(code): code.message for code in Status}
    of_layers = (
        full_buffer(*x, is_guess) for x in enumerate(max_spikes) for is_guess in (False, True)
    )
    return *(of_codes.get(code, "") for code in range(_CODES)), *of_layers


def _raise(error: _Error, *, texts: tuple[str, ...], is_put_off: bool = False) -> _Error:
    """Raises in Python.

    On one of several CPU devices, an error would leave the others waiting. With `is_put_off` it is
    kept instead, and raised on all of them when they have finished; see `_xla/meeting.py`.
    """
    index, size = error.tolist()
    with put_off_errors(is_put_off):
        if index >= _CODES:
            raise RuntimeError(texts[index].format(size))
        raise_on_failure(index)
    return error


def _lower(
    has_library: bool,
    context: mlir.LoweringRuleContext,
    error: ir.Value,
    *,
    texts: tuple[str, ...],
    is_put_off: bool,
) -> Lowered:
    def fail(error: Array) -> list[Array]:
        result = jax.ShapeDtypeStruct(error.shape, error.dtype)
        if has_library and not is_put_off:
            library()
            return [jax.ffi.ffi_call("jaxspike_fail", result)(error, texts="\n".join(texts))]
        in_python = partial(_raise, texts=texts, is_put_off=is_put_off)
        return [jax.pure_callback(in_python, result, error)]

    if context.module_context.lowering_parameters.for_export:
        return [error]
    return lower_plainly(fail, context, error)


_raise_p = Primitive("jaxspike_raise")
_raise_p.def_impl(_raise)
_raise_p.def_abstract_eval(lambda error, **settings: error)
for _platform in None, "cpu", "cuda":
    mlir.register_lowering(_raise_p, partial(_lower, _platform is not None), platform=_platform)

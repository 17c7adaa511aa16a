"""Raises the error of a failed status, even from inside `jit`, `grad` and `vmap`.

There the status is not known until the program runs. So the program calls back into Python, but
only if something failed. The callback sits behind a primitive of its own, because only its lowering
can tell whether the program is for `jax.export`, which allows no callbacks.
"""

from collections.abc import Sequence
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
from .._model.status import Status, raise_on_failure
from .._xla.batches import largest_in_batch
from .._xla.meeting import is_before_meeting, put_off_errors
from .._xla.primitives import lower_plainly

_Results = TypeVar("_Results")


def guard(
    results: _Results, status: Index, full_layer: Index, max_spikes: tuple[int, ...]
) -> _Results:
    """Returns the pytree `results`, or raises if any instance of a batch failed.

    The results and their gradient depend on the check, so the compiler cannot remove it. A program
    from `jax.export` cannot call Python: there the floats of a failed instance are NaN.

    Args:
        results: What the check protects.
        status: A `Status` code.
        full_layer: The first layer whose buffer is full, if one is.
        max_spikes: The capacity of each layer's buffer, for the error message.
    """
    if not is_traced(status):
        _raise(status, full_layer, max_spikes=max_spikes)
        return results
    worst = largest_in_batch(status)
    raised = _raise_p.bind(
        worst, largest_in_batch(full_layer), max_spikes=max_spikes, is_put_off=is_before_meeting()
    )
    has_failed = (status != Status.OK) & (raised != Status.OK)
    return jax.tree.map(
        lambda x: x * jnp.where(has_failed, jnp.nan, 1) if eqx.is_inexact_array(x) else x, results
    )


def full_buffer(layer: int, capacity: int, enough: int | None = None) -> RuntimeError:
    """The error for a layer whose buffer is full. It names a size that is `enough`, if known."""
    advice = "increase max_spikes" + ("" if enough is None else f" (max_spikes={enough} would do)")
    return RuntimeError(
        f"a neuron of layers[{layer}] fired more spikes than the {capacity} that its buffer holds: "
        + advice
    )


def _raise(
    status: Int[AnyArray, ""],
    full_layer: Int[AnyArray, ""],
    *,
    max_spikes: tuple[int, ...],
    is_put_off: bool = False,
) -> Int[AnyArray, ""]:
    """Raises on the host, and otherwise returns the status.

    On one of several CPU devices, an error would leave the others waiting. With `is_put_off` it is
    kept instead, and raised on all of them when they have finished; see `_xla/meeting.py`.
    """
    with put_off_errors(is_put_off):
        if int(status) == Status.MAX_SPIKES:
            raise full_buffer(int(full_layer), max_spikes[int(full_layer)])
        raise_on_failure(status)
    return status


def _lower(
    context: mlir.LoweringRuleContext,
    status: ir.Value,
    full_layer: ir.Value,
    *,
    max_spikes: tuple[int, ...],
    is_put_off: bool,
) -> Sequence[ir.Value | Sequence[ir.Value]]:
    """Compiles the primitive to a branch that calls `_raise` unless the status is `OK`."""

    def raise_unless_ok(status: Array, full_layer: Array) -> list[Array]:
        def on_host() -> Array:
            callback = partial(_raise, max_spikes=max_spikes, is_put_off=is_put_off)
            result_type = jax.ShapeDtypeStruct(status.shape, status.dtype)
            return jax.pure_callback(callback, result_type, status, full_layer)

        return [lax.cond(status != Status.OK, on_host, lambda: status)]

    if context.module_context.lowering_parameters.for_export:
        return [status]
    return lower_plainly(raise_unless_ok, context, status, full_layer)


_raise_p = Primitive("jaxspike_raise")
_raise_p.def_impl(_raise)
_raise_p.def_abstract_eval(lambda status, full_layer, **settings: status)
mlir.register_lowering(_raise_p, _lower)

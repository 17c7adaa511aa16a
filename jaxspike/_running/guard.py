"""Raises a failed status from inside `jit`, `grad` and `vmap`."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._common.checks import is_traced
from .._model.status import Status, is_failure, raise_on_failure
from .._xla.batches import largest_in_batch
from .._xla.meeting import is_before_meeting, put_off_errors
from .._xla.native import lower_plainly


def guard(times: Any, status: Array, full_layer: Array, room: tuple[int, ...]) -> Any:
    """Returns the pytree `times`, or raises if any instance failed.

    The result and its gradient depend on the check, so the compiler cannot remove it. A program
    from `jax.export` cannot call Python: there the times of a failed instance are NaN.

    Args:
        times: What the check protects.
        status: A `Status` code.
        full_layer: The first layer whose buffer is full, if one is.
        room: The `max_spikes` of each layer.
    """
    if not is_traced(status):
        _raise(status, full_layer, room=room)
        return times
    failure = largest_in_batch(jnp.where(is_failure(status), status, Status.OK))
    worst = jnp.where(failure != Status.OK, failure, largest_in_batch(status))
    settings = {"room": room, "is_put_off": is_before_meeting()}
    raised = _raise_p.bind(worst, largest_in_batch(full_layer), **settings)
    failed = is_failure(status) & (raised != Status.OK)
    return jax.tree.map(
        lambda x: x * jnp.where(failed, jnp.nan, 1) if eqx.is_inexact_array(x) else x, times
    )


def full_buffer(layer: int, room: int, enough: int | None = None) -> RuntimeError:
    advice = "increase max_spikes" + ("" if enough is None else f" (max_spikes={enough} would do)")
    return RuntimeError(
        f"a neuron of layers[{layer}] fired more spikes than the {room} that its buffer holds: "
        + advice
    )


def _raise(status: Any, full_layer: Any, *, room: tuple[int, ...], is_put_off: bool = False) -> Any:
    with put_off_errors(is_put_off):
        if int(status) == Status.MAX_SPIKES:
            raise full_buffer(int(full_layer), room[int(full_layer)])
        raise_on_failure(status)
    return status


def _lower(context: Any, status: Any, full_layer: Any, **settings: Any) -> Any:
    def on_host(status: Array, full_layer: Array) -> list[Array]:
        call = partial(jax.pure_callback, partial(_raise, **settings), status, status, full_layer)
        return [lax.cond(status != Status.OK, call, lambda: status)]

    if context.module_context.lowering_parameters.for_export:
        return [status]
    return lower_plainly(on_host, context, status, full_layer)


_raise_p = Primitive("jaxspike_raise")
_raise_p.def_impl(_raise)
_raise_p.def_abstract_eval(lambda status, *_, **__: status)
mlir.register_lowering(_raise_p, _lower)

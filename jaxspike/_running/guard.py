"""Raises a failed status from inside `jit`, `grad` and `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._common.checks import is_traced
from .._model.status import Status, raise_on_failure
from .._xla.batches import largest_in_batch
from .._xla.native import lower_plainly


def guard(times: Any, status: Array) -> Any:
    """Returns the pytree `times`, or raises if any instance failed.

    The result and its gradient depend on the check, so the compiler cannot remove it. A program
    from `jax.export` cannot call Python: there the times of a failed instance are NaN.
    """
    if not is_traced(status):
        raise_on_failure(status)
        return times
    failed = (status != Status.OK) & (_raise_p.bind(largest_in_batch(status)) != Status.OK)
    return jax.tree.map(lambda x: x * jnp.where(failed, jnp.nan, 1), times)


def _raise(status: Any) -> Any:
    raise_on_failure(status)
    return status


def _raise_on_host(status: Array) -> Array:
    return lax.cond(
        status != Status.OK, lambda: jax.pure_callback(_raise, status, status), lambda: status
    )


def _lower(context: Any, status: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return [status]
    return lower_plainly(lambda status: [_raise_on_host(status)], context, status)


_raise_p = Primitive("jaxspike_raise")
_raise_p.def_impl(_raise)
_raise_p.def_abstract_eval(lambda status: status)
mlir.register_lowering(_raise_p, _lower)

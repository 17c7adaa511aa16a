"""Keeps serial work on the CPU, on a machine whose default device is an accelerator.

One network on one recording is a long chain of small steps. A GPU takes longer to launch each than
a CPU takes to compute it.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from .platforms import on_cpu

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes a function run on the CPU, unless `JAX_PLATFORMS` leaves that out."""

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if on_cpu() or (cpu := _first_cpu()) is None:
            return function(*arguments, **named)
        with jax.default_device(cpu):
            return function(*map(_fetched, arguments), **{k: _fetched(x) for k, x in named.items()})

    return call


def _first_cpu() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _fetched(argument: Any) -> Any:
    """A network that is committed to a device would take the work there."""
    if not isinstance(argument, eqx.Module):
        return argument
    arrays, rest = eqx.partition(argument, eqx.is_array)
    return eqx.combine(jax.device_put(jax.device_get(arrays)), rest)

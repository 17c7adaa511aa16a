"""Counts the loop turns of a program that is lowered for CUDA, by running it on the CPU."""

import runpy
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
from jax import Array, lax


def load_counter(shared: Path) -> Callable[..., tuple[list[Array], int]]:
    """The counter in the folder `shared`. It gives a function's flat results, and its turns.

    It registers itself with XLA, so a process can load it only once.
    """
    count = runpy.run_path(str(shared / "tools" / "loop_turns.py"))["loop_turns"]
    # For CUDA, JAX 0.12 lowers `cumsum` to an operation on which XLA's CPU backend aborts. Neither
    # that operation nor its stand-in has a loop, so the count stays the same.
    return mock.patch.object(lax.cumsum_p, "bind", _cumsum)(count)


def _cumsum(values: Array, *, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(jnp.add, values, reverse=reverse, axis=axis)

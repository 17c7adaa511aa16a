"""A differentiable loop over padded spikes, whose cost follows the spikes and not the padding."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .batches import cond_on_batch
from .primitives import varying_like

_BLOCK = 2**13  # values that are worked on at once, for each instance of a batch

Carry = TypeVar("Carry")
Rows = TypeVar("Rows")


def over_blocks(
    function: Callable[[Carry, Rows], Carry], carry: Carry, spikes: Rows, work: int
) -> Carry:
    """Folds `function` over blocks of rows of `spikes`. It computes `work` values for each row.

    `spikes` is a pytree whose first leaf holds times, and a block in which all of those are `inf`
    is skipped. Gradients compute each block again, so they need the memory of only one.
    """
    if len(jax.tree.leaves(spikes)[0]) <= 2 * max(_BLOCK // work, 8):
        return function(carry, spikes)
    sizes = (max(values // work, 8) for values in (_BLOCK, 32 * _BLOCK))
    for_cpu, for_others = (partial(_in_blocks_of, size, function) for size in sizes)
    return lax.platform_dependent(carry, spikes, cpu=for_cpu, default=for_others)


def _in_blocks_of(
    size: int, function: Callable[[Carry, Rows], Carry], carry: Carry, spikes: Rows
) -> Carry:
    count = len(jax.tree.leaves(spikes)[0])
    if count <= 2 * size:
        return function(carry, spikes)

    def in_blocks(values: Array) -> Array:
        fill = jnp.inf if jnp.issubdtype(values.dtype, jnp.floating) else 0
        padding = [(0, -count % size)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, constant_values=fill).reshape(-1, size, *values.shape[1:])

    @jax.checkpoint
    def step(carry: Carry, block: Rows) -> tuple[Carry, None]:
        def visit() -> Carry:
            # Without this second checkpoint, a skipped block would fill the residuals with zeros.
            return jax.checkpoint(function)(carry, block)

        has_spikes = (jax.tree.leaves(block)[0] < jnp.inf).any()
        return cond_on_batch(has_spikes, visit, lambda: carry), None

    carry, _ = lax.scan(step, varying_like(carry, spikes), jax.tree.map(in_blocks, spikes))
    return carry

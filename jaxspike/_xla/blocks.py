"""A differentiable loop over padded spikes, whose cost follows the spikes and not the padding."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .batches import choose
from .cpu import on_cpu
from .native import varying_like

_BLOCK = 2**13  # values that are worked on at once, for each instance of a batch

Carry = TypeVar("Carry")


def over_blocks(
    function: Callable[[Carry, Any], Carry], carry: Carry, spikes: Any, work: int
) -> Carry:
    """Folds a pytree in blocks of rows, each row being `work` values.

    Its first leaf holds times, and a block in which all are `inf` is skipped. Gradients compute
    each block again, so they need the memory of only one.
    """
    count = len(jax.tree.leaves(spikes)[0])
    size = max(_BLOCK * (1 if on_cpu() else 32) // work, 8)
    if count <= 2 * size:
        return function(carry, spikes)

    def in_blocks(values: Array) -> Array:
        fill = jnp.inf if jnp.issubdtype(values.dtype, jnp.floating) else 0
        padding = [(0, -count % size)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, constant_values=fill).reshape(-1, size, *values.shape[1:])

    @jax.checkpoint
    def step(carry: Carry, block: Any) -> tuple[Carry, None]:
        has_spikes = (jax.tree.leaves(block)[0] < jnp.inf).any()
        # Without this second checkpoint, a skipped block would fill the residuals with zeros.
        return choose(
            has_spikes, lambda: jax.checkpoint(function)(carry, block), lambda: carry
        ), None

    return lax.scan(step, varying_like(carry, spikes), jax.tree.map(in_blocks, spikes))[0]

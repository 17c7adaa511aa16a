"""Control flow that a whole `vmap` batch takes together.

With a batched predicate `while_loop` copies its buffers every turn and `cond` runs both sides.
Our loop bodies leave finished instances as they are, so one shared predicate serves.
"""

from typing import Any

from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def batch_max(values: Array) -> Array:
    """The largest of `values`, over every enclosing `vmap` too. Of booleans: whether any holds."""
    return values.max()


@batch_max.def_vmap
def _reduce_the_batch(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_max(values), False

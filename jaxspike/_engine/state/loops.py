"""The loop with which the state form goes through a queue or a log, a few entries a turn."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from ..._common.types import Flag, Index
from ..._xla.arrays import fast_max, read_slice
from ..._xla.batches import while_any
from .shapes import LaneIndices, LaneMask

Carry = TypeVar("Carry")
Entries = TypeVar("Entries")


def while_index(
    has_more: Callable[[Index], Flag],
    step: Callable[[Index, Carry], tuple[Index, Carry]],
    index: Index,
    carry: Carry,
) -> tuple[Index, Carry]:
    """Repeats `index, carry = step(index, carry)` as long as `has_more(index)`.

    On an accelerator it goes on until every trial of a batch is done, so `step` must do no harm
    to a trial that has no more entries.
    """

    def is_busy(loop: tuple[Index, Carry]) -> Flag:
        index, _ = loop
        return has_more(index)

    def body(loop: tuple[Index, Carry]) -> tuple[Index, Carry]:
        index, carry = loop
        return step(index, carry)

    return while_any(is_busy, body, (index, carry))


def indices_before(end: Index, lanes: int) -> LaneIndices:
    """The `lanes` indices before `end`. If there are not so many, they run on past it."""
    return fast_max(end - lanes, 0) + jnp.arange(lanes, dtype=jnp.int32)


def entries_before(
    entries: Entries, end: Index, lanes: int, first: Index | int = 0
) -> tuple[Entries, LaneMask]:
    """The entries of a queue or a log at `indices_before`, and which of them are real.

    A lane is real if its index is at least `first` and less than `end`. The others are filler,
    which the caller must mask.
    """
    indices = indices_before(end, lanes)
    is_real = (first <= indices) & (indices < end)
    return jax.tree.map(lambda x: read_slice(x, indices[0], lanes), entries), is_real

"""Lets CPU devices finish in their own time before they exchange results.

XLA aborts the whole process if one CPU device waits a minute for another in a collective, be that
one slow or stopped by an error. So the devices first meet in Python, where there is no such
limit, and where an error of one is raised by all.
"""

from __future__ import annotations

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, mlir

from .primitives import (
    BatchAxes,
    Lowered,
    Tangent,
    lower_plainly,
    nonzero_tangents,
    register_batching,
    register_pruning,
)

AXIS = "batch_with_meeting"  # of a mesh whose devices meet
_PATIENCE = 300.0  # seconds; if the whole process is idle this long, a missing device has stopped

DeviceIds = tuple[int, ...]  # the ids of this host's devices in the mesh
Tree = TypeVar("Tree")


def meet(values: Tree, group: DeviceIds, *, backward: bool = False) -> Tree:
    """Returns `values` once every device has computed its own.

    With `backward`, it is their gradient that waits for the other devices.
    """
    leaves, structure = jax.tree.flatten(values)
    met = _meet_p.bind(lax.axis_index(AXIS), *leaves, group=group, waits=not backward)
    return jax.tree.unflatten(structure, met)


def is_before_meeting() -> bool:
    """Whether the code that is being traced will be followed by a meeting."""
    return AXIS in jax.sharding.get_abstract_mesh().manual_axes


@contextmanager
def put_off_errors(is_put_off: bool) -> Iterator[None]:
    """Keeps an error for the next meeting, since a device that stops would never get there."""
    try:
        yield
    except Exception as error:
        if not is_put_off:
            raise
        _errors.append(error)


class _Failure(NamedTuple):
    meeting: int
    error: Exception


class _Meetings:
    """The meetings of one group. A device's nth arrival is at the nth meeting."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.arrivals: Counter[int] = Counter()
        self.held = 0
        self.failed: _Failure | None = None  # the latest meeting with an error

    def attend(self, device: int, size: int) -> None:
        """Blocks until all `size` devices have come, and raises the error that any had."""
        with self.changed:
            # One that missed a meeting, which was then given up, joins the next.
            number = self.arrivals[device] = max(self.arrivals[device], self.held) + 1
            if sum(count >= number for count in self.arrivals.values()) == size:
                self._close(number)
            while self.held < number:
                busy_until_now = time.process_time()
                if self.changed.wait_for(lambda: self.held >= number, _PATIENCE):
                    break
                if time.process_time() - busy_until_now < _PATIENCE / 100:
                    _errors.append(RuntimeError("a device stopped before it finished its work"))
                    self._close(number)
            if self.failed is not None and self.failed.meeting == number:
                raise self.failed.error

    def _close(self, number: int) -> None:
        if _errors:
            self.failed = _Failure(number, _errors[0])
            _errors.clear()
        self.held = number
        self.changed.notify_all()


_errors: list[Exception] = []
_meetings: dict[DeviceIds, _Meetings] = defaultdict(_Meetings)


# The rules of the primitive. Its first operand is the device's index, and it returns the others.
# It holds a meeting only if it `waits`, and its transpose does the opposite.


def _attend(meetings: _Meetings, size: int, device: np.ndarray, *_: np.ndarray) -> np.int32:
    meetings.attend(int(device), size)
    return np.int32(1)


def _lower(
    context: mlir.LoweringRuleContext,
    device: mlir.ir.Value,
    *values: mlir.ir.Value,
    group: DeviceIds,
    waits: bool,
) -> Lowered:
    def after_meeting(device: Array, *values: Array) -> list[Array]:
        # XLA orders operations only by the data that they read. So the callback reads a little of
        # each value, to come after it, and each result reads the callback's, to come after that.
        numbers = [x for x in values if x.size and jnp.issubdtype(x.dtype, np.generic)]
        sample = jnp.array([x.ravel()[0] == 0 for x in numbers], bool).any()
        attend = partial(_attend, _meetings[group], len(group))

        def hold(count: Array) -> Array:
            return lax.psum(jax.pure_callback(attend, count, device, count, sample), AXIS)

        # XLA runs whatever holds a collective in one order on all devices. So a loop of one turn
        # keeps a device from waiting here for another that waits for it in some other collective.
        present = lax.while_loop(lambda count: count == 0, hold, jnp.int32(0))
        return [jnp.where(present > 0, x, jnp.zeros_like(x)) for x in values]

    if not waits or context.module_context.lowering_parameters.for_export:
        return values
    return lower_plainly(after_meeting, context, device, *values)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], *, group: DeviceIds, waits: bool
) -> tuple[list[Array], list[Tangent]]:
    (device, *_), (_, *of_values) = primals, tangents
    moving = nonzero_tangents(of_values)
    met = dict(zip(moving, _meet_p.bind(device, *moving.values(), group=group, waits=waits)))
    changes = [met.get(index, tangent) for index, tangent in enumerate(of_values)]
    return _meet_p.bind(*primals, group=group, waits=waits), changes


def _transpose(
    cotangents: Sequence[Tangent], device: Array, *_: object, group: DeviceIds, waits: bool
) -> list[Array | None]:
    filled = map(ad.instantiate_zeros, cotangents)
    return [None, *_meet_p.bind(device, *filled, group=group, waits=not waits)]


def _batch(
    operands: Sequence[Array], axes: BatchAxes, *, group: DeviceIds, waits: bool
) -> tuple[list[Array], BatchAxes]:
    _, *of_values = axes
    return _meet_p.bind(*operands, group=group, waits=waits), of_values


def _prune(is_read: list[bool], equation: JaxprEqn) -> tuple[list[bool], JaxprEqn]:
    is_needed = [True, *is_read]
    operands, results = compress(equation.invars, is_needed), compress(equation.outvars, is_read)
    return is_needed, equation.replace(invars=list(operands), outvars=list(results))


_meet_p = Primitive("jaxspike_meet")
_meet_p.multiple_results = True
_meet_p.def_abstract_eval(lambda _device, *values, **_: values)
ad.primitive_jvps[_meet_p] = _jvp
ad.primitive_transposes[_meet_p] = _transpose
register_batching(_meet_p, _batch)
mlir.register_lowering(_meet_p, _lower)
register_pruning(_meet_p, _prune)

"""The spikes of many channels as one queue, in order of time.

A queue has a fixed number of *slots*. A *history* is a queue of earlier spikes, timed from the
present, which fills its slots from the end.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from .._common.types import Flag, Index, Time
from .._xla.arrays import get, read_slice
from .._xla.lanes import count_leading, lane_count
from .._xla.platforms import Target, on_cpu, per_platform, target
from .state.library import library

PADDING = 128  # slots after the last usable one, so that the longest chunk can be read from any
SLACK = 0.1  # ms that a spike is kept after it stops acting, since another may be pinned there


class Queue(NamedTuple):
    """Unused slots hold -inf before the spikes and +inf after. The last `padding()` are unused.

    Several queues have leading axes before that of the slots. One spike of a queue has no axis.
    """

    times: Float[Array, "*slots"]
    sources: Int[Array, "*slots"]  # the channel or neuron that emitted each spike

    @classmethod
    def padding(cls) -> int:
        return PADDING

    @classmethod
    def padded(cls, times: Float[Array, " capacity"], sources: Int[Array, " capacity"]) -> Self:
        """The queue of spikes that are in order already."""
        after = (0, cls.padding())
        return cls(jnp.pad(times, after, constant_values=jnp.inf), jnp.pad(sources, after))

    @classmethod
    def blank_history(cls, capacity: int, dtype: DTypeLike) -> Self:
        """A history in which nothing has happened."""
        return cls.padded(jnp.full(capacity, -jnp.inf, dtype), jnp.zeros(capacity, jnp.int32))

    @property
    def capacity(self) -> int:
        return self.times.shape[-1] - self.padding()

    def followed_by(self, later: "Queue") -> Self:
        """This history, followed by later spikes."""
        return type(self)(*(jnp.concatenate([x[: self.capacity], y]) for x, y in zip(self, later)))

    def with_free_slots(self, count: int) -> Self:
        """This history, followed by `count` unused slots."""
        times, sources = jnp.full(count, jnp.inf, self.times.dtype), jnp.zeros(count, jnp.int32)
        return self.followed_by(self.padded(times, sources))

    def count_before(self, time: Time | float, lag: Time | None = None) -> Index:
        """The first slot whose spike, even with a `lag` added, is not before `time`."""

        def is_earlier(held: Array) -> Array:
            return (held if lag is None else held + lag) < time

        return count_leading(self.times, self.capacity, is_earlier)

    def skip_to(self, time: Time, slot: Index) -> Index:
        """`count_before(time)`, given a `slot` that is not after it, and mostly close before it."""
        if not on_cpu():
            return self.count_before(time)
        return lax.while_loop(lambda slot: get(self.times, slot) < time, lambda x: x + 1, slot)

    def history(self, capacity: int, now: Time, memory: Time) -> "Tail":
        """The last `capacity` spikes, as a history that is timed from `now`."""
        start = self.count_before(jnp.inf) - capacity
        lost = (start > 0) & (get(self.times, start - 1) >= now - memory - SLACK)
        times, sources = (read_slice(x, start, capacity) for x in self)
        return Tail(self.padded(times - now, sources), start, lost)


class OwnQueue(Queue):
    """The spikes of one neuron. There are many such queues, and a CPU reads them one by one."""

    @classmethod
    def padding(cls) -> int:
        return lane_count(64)


class Tail(NamedTuple):
    """The end of a queue."""

    history: Queue
    start: Index  # the slot at which it began
    lost: Flag  # whether a spike was left out that is still within the memory


def merge(times: Float[Array, "channels capacity"], rows_ascend: bool = False) -> Queue:
    """The queue of one train a channel."""
    if rows_ascend and len(times) == 1:
        return Queue.padded(times[0], jnp.zeros(times.size, jnp.int32))
    return in_order(*flatten(times))


def flatten(
    times: Float[Array, "channels capacity"],
) -> tuple[Float[Array, " spikes"], Int[Array, " spikes"]]:
    """The times and sources of all spikes, channel after channel."""
    return times.ravel(), jnp.arange(times.size, dtype=jnp.int32) // times.shape[1]


def in_order(times: Float[Array, " spikes"], sources: Int[Array, " spikes"]) -> Queue:
    """The queue of spikes that come in any order."""
    order = per_platform(_order, lax.stop_gradient(times))
    return Queue.padded(times[order], sources[order])


def _order(times: Float[Array, " spikes"]) -> Int[Array, " spikes"]:
    if target() != Target(is_cpu=True, has_kernel=True):
        return jnp.argsort(times).astype(jnp.int32)
    library()  # XLA's own sort would take a CPU longer than the whole kernel
    order = jax.ShapeDtypeStruct(times.shape, jnp.int32)
    return jax.ffi.ffi_call("jaxspike_order", order, vmap_method="broadcast_all")(times)


def split(
    events: Queue, channels: int, capacity: int
) -> tuple[Float[Array, "channels capacity"], Int[Array, " channels"]]:
    """The inverse of `merge`, and each channel's count of spikes, which may exceed `capacity`."""
    sources = jnp.where(jnp.isfinite(events.times), events.sources, channels)
    counts = jnp.bincount(sources, length=channels + 1)[:-1]
    ranks = jnp.arange(capacity)
    slots = jnp.argsort(sources).at[(counts.cumsum() - counts)[:, None] + ranks].get(mode="clip")
    return jnp.where(ranks < counts[:, None], events.times[slots], jnp.inf), counts


def has_come(time: Float[Array, "..."], now: Float[Array, "..."]) -> Bool[Array, "..."]:
    """`time <= now`, but never for padding: under `vmap` an idle instance may run with `inf`."""
    return (time <= now) & (time < jnp.inf)

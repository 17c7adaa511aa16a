"""The spikes of many channels as one queue in order of time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._xla.arrays import cut, get
from .._xla.cpu import on_cpu
from .._xla.lanes import count_leading, width
from .._xla.sorting import sort_times

PADDING = 128  # the longest chunk; see `potential`
SLACK = 0.1  # ms that a spike is kept after it stops counting, because it may anchor another


class Queue(NamedTuple):
    """Unused places hold -inf before the spikes and +inf after. The last `padding` are unused."""

    times: Array
    sources: Array

    @classmethod
    def padding(cls) -> int:
        return PADDING

    @classmethod
    def of(cls, times: Array, sources: Array) -> "Queue":
        after = (0, cls.padding())
        return cls(jnp.pad(times, after, constant_values=jnp.inf), jnp.pad(sources, after))

    @classmethod
    def none(cls, capacity: int, dtype: Any) -> "Queue":
        """A history in which nothing has happened."""
        return cls.of(jnp.full(capacity, -jnp.inf, dtype), jnp.zeros(capacity, jnp.int32))

    @property
    def capacity(self) -> int:
        return self.times.shape[-1] - self.padding()

    def then(self, later: "Queue") -> "Queue":
        """This history, followed by later events."""
        return type(self)(*(jnp.concatenate([x[: self.capacity], y]) for x, y in zip(self, later)))

    def with_room(self, room: int) -> "Queue":
        """This history, followed by blank places."""
        blank = jnp.full(room, jnp.inf, self.times.dtype), jnp.zeros(room, jnp.int32)
        return self.then(self.of(*blank))

    def count_before(self, time: Array | float, lag: Array | None = None) -> Array:
        """How many places hold a time that is earlier, even with a `lag`."""

        def is_earlier(held: Array) -> Array:
            return (held if lag is None else held + lag) < time

        return count_leading(self.times, self.capacity, is_earlier)

    def skip_to(self, time: Array, place: Array) -> Array:
        """`count_before`, from a `place` that is not after it, and mostly close before it."""
        if not on_cpu():
            return self.count_before(time)
        return lax.while_loop(lambda place: get(self.times, place) < time, lambda x: x + 1, place)

    def history(self, capacity: int, now: Array, memory: float) -> tuple["Queue", Array, Array]:
        """The last events, timed from `now`; their place; whether any left out still counts."""
        start = self.count_before(jnp.inf) - capacity
        lost = (start > 0) & (get(self.times, start - 1) >= now - memory - SLACK)
        times, sources = (cut(x, start, capacity) for x in self)
        return self.of(times - now, sources), start, lost


class OwnQueue(Queue):
    """The spikes of one neuron. There are many such queues, and a CPU reads them one by one."""

    @classmethod
    def padding(cls) -> int:
        return width(64)


def merge(times: Array, rows_ascend: bool = False, quickly: bool = False) -> Queue:
    """The queue of `[channels, capacity]` times; see `in_order`."""
    if rows_ascend and len(times) == 1:
        return Queue.of(times[0], jnp.zeros(times.size, jnp.int32))
    return in_order(*flatten(times), quickly)


def flatten(times: Array) -> tuple[Array, Array]:
    """The times and sources of `[channels, capacity]` spikes, channel after channel."""
    return times.ravel(), jnp.arange(times.size, dtype=jnp.int32) // times.shape[1]


def in_order(times: Array, sources: Array, quickly: bool) -> Queue:
    """The queue of spikes that come in any order. To sort `quickly` takes longer to compile."""
    if not quickly:
        order = jnp.argsort(lax.stop_gradient(times))
        return Queue.of(times[order], sources[order])
    return Queue(*sort_times(times, sources, PADDING))


def split(events: Queue, channels: int, capacity: int) -> tuple[Array, Array]:
    """The inverse of `merge`, and how many spikes each channel has, room or not."""
    sources = jnp.where(jnp.isfinite(events.times), events.sources, channels)
    counts = jnp.bincount(sources, length=channels + 1)[:-1]
    slots = jnp.arange(capacity)
    places = jnp.argsort(sources).at[(counts.cumsum() - counts)[:, None] + slots].get(mode="clip")
    return jnp.where(slots < counts[:, None], events.times[places], jnp.inf), counts


def has_come(time: Array, now: Array) -> Array:
    """`time <= now`, but never for padding: under `vmap` an idle instance may run with `inf`."""
    return (time <= now) & (time < jnp.inf)

"""The spikes of many channels as one queue, and the window that slides along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

SLACK = 1.0  # ms that a spike stays in a window after it stops counting; it may anchor another


class Events(NamedTuple):
    """Spikes in any channel order. Unused places hold -inf before them and +inf after."""

    times: Array
    sources: Array


def flatten(times: Array) -> Events:
    channels, capacity = times.shape
    return Events(times.ravel(), jnp.repeat(jnp.arange(channels, dtype=jnp.int32), capacity))


def merge(times: Array) -> Events:
    """One queue in order of time."""
    return Events(*lax.sort(tuple(flatten(times)), num_keys=1))


def no_events(size: int, dtype: jnp.dtype) -> Events:
    return Events(jnp.full(size, -jnp.inf, dtype), jnp.zeros(size, jnp.int32))


def push(history: Array, new: Array, where: Array, axis: int = -1) -> Array:
    """Appends `new` along `axis` and drops the oldest entry, only `where` that holds."""
    kept = lax.slice_in_dim(history, 1, None, axis=axis)
    last = jnp.broadcast_to(new, lax.index_in_dim(history, 0, axis).shape)
    return jnp.where(where, jnp.concatenate([kept, last], axis), history)


def is_crowded(times: Array, size: int, memory: float) -> Array:
    """Whether more than `size` of these ascending times fall within one memory."""
    return (times[..., size:] - times[..., :-size] <= memory + 2 * SLACK).any()


class Queue(NamedTuple):
    """Events in order of time, read through a window of fixed size."""

    events: Events
    size: int
    last_start: Array

    @classmethod
    def of(cls, earlier: Events, later: Events) -> "Queue":
        """The queue whose first window is `earlier`."""
        end = Events(jnp.full(1, jnp.inf, later.times.dtype), jnp.zeros(1, jnp.int32))
        events = Events(*(jnp.concatenate(parts) for parts in zip(earlier, later, end)))
        return cls(events, len(earlier.times), jnp.sum(later.times < jnp.inf, dtype=jnp.int32))

    def window(self, start: Array) -> Events:
        return Events(*(lax.dynamic_slice_in_dim(x, start, self.size) for x in self.events))

    def last_window(self, elapsed: Array) -> Events:
        """The window that begins the next queue, whose origin is `elapsed` later."""
        window = self.window(self.last_start)
        return window._replace(times=window.times - elapsed)

    def horizon(self, start: Array) -> Array:
        """The time up to which the window holds every event."""
        return self.events.times[start + self.size]

    def slide(self, start: Array, now: Array, memory: float) -> Array:
        """The start of the next window, past the events that `now` has forgotten."""
        forgotten = jnp.sum(self.window(start).times < now - memory - SLACK, dtype=jnp.int32)
        return jnp.minimum(start + forgotten, self.last_start)

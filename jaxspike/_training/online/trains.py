"""The recent spikes as one train a supervised neuron, which is how a loss takes them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import Queue
from ..._model.spikes import Spikes
from ..._xla.arrays import add_from, get, put
from ..._xla.cpu import on_cpu

_SIZES = (8, 16, 32)


class Trains(NamedTuple):
    """One row a train, flat. A last row takes the spikes of unsupervised neurons."""

    times: Array
    counts: Array

    @classmethod
    def empty(cls, trains: int, room: int, dtype: Any) -> "Trains":
        return cls(jnp.full((trains + 1) * room, jnp.inf, dtype), jnp.zeros(trains + 1, jnp.int32))

    @property
    def room(self) -> int:
        return len(self.times) // len(self.counts)

    def add(self, events: Queue, lookup: Array, first: Array, now: Array) -> tuple["Trains", Array]:
        """Adds the events from `first` until `now` to their trains, and says where each went."""
        nowhere = jnp.full(events.capacity, len(self.times) - 1, jnp.int32)

        def target(train: Array, rank: Array) -> Array:
            return train * self.room + jnp.minimum(rank, self.room - 1)

        def add_next(carry: tuple[Array, Trains, Array]) -> tuple[Array, Trains, Array]:
            place, trains, places = carry
            time, source = get(events, place)
            train = get(lookup, source)
            goal = target(train, get(trains.counts, train))
            counts = add_from(trains.counts, train, jnp.ones(1, jnp.int32))
            return (
                place + 1,
                Trains(put(trains.times, goal, time), counts),
                put(places, place, goal),
            )

        if on_cpu():
            carry = first, self, nowhere
            return lax.while_loop(lambda x: get(events.times, x[0]) < now, add_next, carry)[1:]

        times, trains = events.times[: events.capacity], lookup[events.sources[: events.capacity]]
        counts = (jnp.arange(events.capacity) >= first) & (times < now)
        is_in = counts[:, None] & (trains[:, None] == jnp.arange(len(self.counts)))
        ranks = jnp.cumsum(is_in, 0, dtype=jnp.int32)
        rank = jnp.take_along_axis(ranks, trains[:, None], 1)[:, 0] - 1
        places = jnp.where(counts, target(trains, rank), nowhere)
        return Trains(self.times.at[places].set(times), self.counts + ranks[-1]), places


def error_and_gradient(
    loss: Callable[[Spikes, Spikes, Array], Array],
    output: Trains,
    wanted: Trains,
    longest: Array,
    now: Array,
) -> tuple[Array, Array]:
    """A loss on pairs costs the square of its room, so a CPU gives it no more than it needs."""
    ours, theirs = (x.times.reshape(len(x.counts), -1) for x in (output, wanted))
    room = output.room

    def within(size: int) -> tuple[Array, Array]:
        def of(times: Array) -> Array:
            return loss(Spikes(times), Spikes(theirs[:-1, :size]), now).astype(now.dtype)

        error, by_times = jax.value_and_grad(of)(ours[:-1, :size])
        return error, jnp.pad(by_times, ((0, 1), (0, room - size)))

    sizes = [size for size in (*_SIZES, 64, 128) if size < room and on_cpu()]
    branches = [partial(within, size) for size in (*sizes, room)]
    return lax.switch(sum(((longest > size).astype(jnp.int32) for size in sizes), 0), branches)

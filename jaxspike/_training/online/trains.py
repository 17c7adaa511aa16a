"""The recent spikes as one train a supervised neuron, which is how a loss takes them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import PADDING, Queue
from ..._model.spikes import Spikes
from ..._xla.arrays import add_from, cut, get, paste, put
from ..._xla.cpu import on_cpu

_SIZES = (8, 16, 32, 64, 128)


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
        if len(lookup) == 1 and len(self.counts) == 2 and self.room < PADDING:
            return self._add_only_train(events, first, now, nowhere)
        add = self._add_one_by_one if on_cpu() else self._add_at_once
        return add(events, lookup, first, now, nowhere)

    def _add_only_train(self, events: Queue, first: Array, now: Array, nowhere: Array) -> tuple:
        times = cut(events.times, first, self.room + 1)
        count = (times < now).sum(dtype=jnp.int32)
        times = paste(self.times, 0, jnp.where(times < now, times, jnp.inf)[:-1])
        ranks = jnp.arange(events.capacity, dtype=jnp.int32) - first
        places = jnp.where(ranks < count, self._place(0, ranks), nowhere)
        return Trains(times, put(self.counts, 0, count)), places

    def _add_one_by_one(
        self, events: Queue, lookup: Array, first: Array, now: Array, nowhere: Array
    ) -> tuple:
        def add(carry: tuple[Array, Trains, Array]) -> tuple[Array, Trains, Array]:
            index, trains, places = carry
            time, source = get(events, index)
            train = get(lookup, source)
            place = self._place(train, get(trains.counts, train))
            counts = add_from(trains.counts, train, jnp.ones(1, jnp.int32))
            trains = Trains(put(trains.times, place, time), counts)
            return index + 1, trains, put(places, index, place)

        carry = first, self, nowhere
        return lax.while_loop(lambda carry: get(events.times, carry[0]) < now, add, carry)[1:]

    def _add_at_once(
        self, events: Queue, lookup: Array, first: Array, now: Array, nowhere: Array
    ) -> tuple:
        times, trains = events.times[: events.capacity], lookup[events.sources[: events.capacity]]
        is_recent = (jnp.arange(events.capacity) >= first) & (times < now)
        belongs = is_recent[:, None] & (trains[:, None] == jnp.arange(len(self.counts)))
        counts = jnp.cumsum(belongs, 0, dtype=jnp.int32)
        ranks = jnp.take_along_axis(counts, trains[:, None], 1)[:, 0] - 1
        places = jnp.where(is_recent, self._place(trains, ranks), nowhere)
        return Trains(self.times.at[places].set(times), self.counts + counts[-1]), places

    def _place(self, train: Array | int, rank: Array) -> Array:
        return train * self.room + jnp.minimum(rank, self.room - 1)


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

    sizes = [size for size in _SIZES if size < room and on_cpu()]
    branches = [partial(within, size) for size in (*sizes, room)]
    return lax.switch(sum(((longest > size).astype(jnp.int32) for size in sizes), 0), branches)

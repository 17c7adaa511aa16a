"""Sorts the recent spikes into one train a supervised neuron, which is how a loss takes them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from ..._common.types import Index, Scalar, Time
from ..._engine.queue import PADDING, Queue
from ..._model.spikes import Spikes
from ..._xla.arrays import add_to_slice, get, put, read_slice, write_slice
from ..._xla.platforms import on_cpu
from .settings import Loss

_SIZES = (8, 16, 32, 64, 128)  # of the trains for which a CPU compiles the loss

TrainOfSource = Int[Array, " sources"]
Slots = Int[Array, " capacity"]  # for each spike of a queue, its slot in `Trains.times`


class Trains(NamedTuple):
    """One row a train, flattened. A last row takes the spikes that belong to no train."""

    times: Float[Array, " slots"]
    counts: Int[Array, " rows"]  # which may exceed the capacity

    @classmethod
    def empty(cls, trains: int, capacity: int, dtype: DTypeLike) -> "Trains":
        rows = trains + 1
        return cls(jnp.full(rows * capacity, jnp.inf, dtype), jnp.zeros(rows, jnp.int32))

    @property
    def supervised(self) -> int:
        """How many real trains there are."""
        return len(self.counts) - 1

    @property
    def capacity(self) -> int:
        return len(self.times) // len(self.counts)

    def slot(
        self, train: Int[Array, "*spikes"] | int, rank: Int[Array, "*spikes"]
    ) -> Int[Array, "*spikes"]:
        return train * self.capacity + jnp.minimum(rank, self.capacity - 1)


def add_spikes(
    trains: Trains, spikes: Queue, train_of: TrainOfSource, first: Index, now: Time
) -> tuple[Trains, Slots]:
    """Adds the spikes from slot `first` until `now` to their trains, and says where each went."""
    nowhere = jnp.full(spikes.capacity, len(trains.times) - 1, jnp.int32)
    if len(train_of) == trains.supervised == 1 and trains.capacity < PADDING:
        return _copy_only_train(trains, spikes, first, now, nowhere)
    add = _add_one_by_one if on_cpu() else _add_at_once
    return add(trains, spikes, train_of, first, now, nowhere)


def _copy_only_train(
    trains: Trains, spikes: Queue, first: Index, now: Time, nowhere: Slots
) -> tuple[Trains, Slots]:
    """The paper's case of one output neuron, whose queue is its train already."""
    recent = read_slice(spikes.times, first, trains.capacity + 1)
    count = (recent < now).sum(dtype=jnp.int32)
    times = write_slice(trains.times, 0, jnp.where(recent < now, recent, jnp.inf)[:-1])
    ranks = jnp.arange(spikes.capacity, dtype=jnp.int32) - first
    slots = jnp.where(ranks < count, trains.slot(0, ranks), nowhere)
    return Trains(times, put(trains.counts, 0, count)), slots


class _Adding(NamedTuple):
    next_spike: Index
    trains: Trains
    slots: Slots


def _add_one_by_one(
    trains: Trains, spikes: Queue, train_of: TrainOfSource, first: Index, now: Time, nowhere: Slots
) -> tuple[Trains, Slots]:
    def add_next(state: _Adding) -> _Adding:
        index, trains, slots = state
        time, source = get(spikes, index)
        train = get(train_of, source)
        slot = trains.slot(train, get(trains.counts, train))
        counts = add_to_slice(trains.counts, train, jnp.ones(1, jnp.int32))
        trains = Trains(put(trains.times, slot, time), counts)
        return _Adding(index + 1, trains, put(slots, index, slot))

    start = _Adding(first, trains, nowhere)
    done = lax.while_loop(lambda state: get(spikes.times, state.next_spike) < now, add_next, start)
    return done.trains, done.slots


def _add_at_once(
    trains: Trains, spikes: Queue, train_of: TrainOfSource, first: Index, now: Time, nowhere: Slots
) -> tuple[Trains, Slots]:
    times, rows = spikes.times[: spikes.capacity], train_of[spikes.sources[: spikes.capacity]]
    is_recent = (jnp.arange(spikes.capacity) >= first) & (times < now)
    belongs = is_recent[:, None] & (rows[:, None] == jnp.arange(len(trains.counts)))
    counts = jnp.cumsum(belongs, 0, dtype=jnp.int32)
    ranks = jnp.take_along_axis(counts, rows[:, None], 1)[:, 0] - 1
    slots = jnp.where(is_recent, trains.slot(rows, ranks), nowhere)
    return Trains(trains.times.at[slots].set(times), trains.counts + counts[-1]), slots


def error_and_gradient(
    loss: Loss, output: Trains, desired: Trains, longest: Index, now: Time
) -> tuple[Scalar, Float[Array, "rows capacity"]]:
    """Any loss, and its derivatives by the output's times. No train is over `longest` spikes.

    A loss on pairs costs the square of the capacity, so a CPU gives it no more than it needs.
    """
    ours, theirs = (x.times.reshape(len(x.counts), -1) for x in (output, desired))
    capacity = output.capacity

    def within(size: int) -> tuple[Scalar, Array]:
        def error_of(times: Array) -> Scalar:
            return loss(Spikes(times), Spikes(theirs[:-1, :size]), now).astype(now.dtype)

        error, by_times = jax.value_and_grad(error_of)(ours[:-1, :size])
        return error, jnp.pad(by_times, ((0, 1), (0, capacity - size)))

    sizes = [size for size in _SIZES if size < capacity and on_cpu()]
    branches = [partial(within, size) for size in (*sizes, capacity)]
    return lax.switch(sum(((longest > size).astype(jnp.int32) for size in sizes), 0), branches)

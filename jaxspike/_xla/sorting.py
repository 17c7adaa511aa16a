"""Sorting by time. XLA's own sort is slow on a CPU, and would cost a loop its mark; see `cpu`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import get, larger, paste, put, smaller
from .batches import choose, repeat
from .cpu import on_cpu
from .lanes import first_where
from .native import native

Entries = tuple[Array, Array]  # times, and an integer for each

_FEW = 256


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def sort_times(times: Array, tags: Array, padding: int) -> Entries:
    """The finite times in order, and then `inf` for the others and `padding` more; their tags."""
    return native(partial(sort_in_loop, padding=padding), times, tags)


@sort_times.defjvp
def _with_tangents(padding: int, primals: Entries, tangents: Entries) -> tuple[Entries, Entries]:
    (times, tags), size = primals, len(primals[0])
    ordered, places = sort_times(times, jnp.arange(size, dtype=jnp.int32), padding)

    def in_order(times: Array) -> Entries:
        return jnp.where(ordered < jnp.inf, times[places], 0), tags[places]

    (_, tags), tangent = jax.jvp(in_order, (times,), tangents[:1])
    return (ordered, tags), tangent


def sort_in_loop(times: Array, tags: Array | None, padding: int) -> Entries:
    """`sort_times`, for use inside `native`. Without tags, it gives the places of the times."""
    if on_cpu() and len(times) > _FEW:
        return _by_buckets(times, tags, padding)
    tags = jnp.arange(len(times), dtype=jnp.int32) if tags is None else tags
    if on_cpu():
        return _by_ranks(times, tags, padding)
    is_unsorted = ~(times[1:] >= times[:-1]).all()
    times, tags = choose(is_unsorted, lambda: by_time((times, tags)), lambda: (times, tags))
    return jnp.pad(times, (0, padding), constant_values=jnp.inf), jnp.pad(tags, (0, padding))


def _by_ranks(times: Array, tags: Array, padding: int) -> Entries:
    """Sets every time against every other, which for a few is fast in vector lanes."""
    zero, size = jnp.int32(0), jnp.int32(len(times))
    places = jnp.arange(len(times), dtype=jnp.int32)

    def count(place: Array, ranks: Array) -> Array:
        time = get(times, place)
        return ranks + jnp.where(place < places, time <= times, time < times)

    ranks = lax.fori_loop(zero, size, count, jnp.zeros_like(places))
    blank = (
        jnp.full(len(times) + padding, jnp.inf, times.dtype),
        jnp.zeros(len(times) + padding, tags.dtype),
    )
    return lax.fori_loop(
        zero, size, lambda x, found: put(found, get(ranks, x), get((times, tags), x)), blank
    )


def _by_buckets(times: Array, tags: Array | None, padding: int) -> Entries:
    """Evenly spread times take linear time, and crowded ones that of Shell's sort."""
    size, zero, endless = len(times), jnp.int32(0), jnp.array(jnp.inf, times.dtype)

    def next_finite(place: Array) -> Array:
        return first_where(lambda x: x < endless, times, place, 1)[0]

    def collect(state: tuple) -> tuple:
        place, count, places, low, high, is_sorted = state
        time = get(times, place)
        limits = smaller(time, low), larger(time, high), is_sorted & (time >= high)
        return next_finite(place + 1), count + 1, put(places, count, place), *limits

    zeros = jnp.zeros(size, jnp.int32)
    state = next_finite(zero), zero, zeros, endless, -endless, jnp.array(True)
    _, count, places, low, high, is_sorted = lax.while_loop(lambda x: x[0] < size, collect, state)
    unsorted, scale = jnp.where(is_sorted, 0, count), count / jnp.where(high > low, high - low, 1)

    def bucket_of(place: Array) -> Array:
        return jnp.clip(((get(times, place) - low) * scale).astype(jnp.int32), 0, count - 1)

    def count_in(index: Array, sizes: Array) -> Array:
        bucket = bucket_of(get(places, index))
        return put(sizes, bucket, get(sizes, bucket) + 1)

    def accumulate(bucket: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ends, start, largest = state
        ends = put(ends, bucket, get(ends, bucket) + start)
        return ends, get(ends, bucket), larger(largest, get(ends, bucket) - start)

    def distribute(done: Array, state: tuple[Array, Entries]) -> tuple[Array, Entries]:
        (ends, entries), index = state, count - 1 - done
        place = get(places, index)
        bucket = bucket_of(place)
        ends = put(ends, bucket, get(ends, bucket) - 1)
        entry = get(times, place), place if tags is None else get(tags, place)
        return ends, put(entries, jnp.where(is_sorted, index, get(ends, bucket)), entry)

    sizes = lax.fori_loop(zero, unsorted, count_in, zeros)
    ends, _, largest = lax.fori_loop(zero, unsorted, accumulate, (sizes, zero, zero))
    blank = jnp.full(size + padding, endless), jnp.zeros(size + padding, jnp.int32)
    _, entries = lax.fori_loop(zero, count, distribute, (ends, blank))
    return _shell_sort(entries, unsorted, largest)


def _shell_sort(entries: Entries, count: Array, disorder: Array) -> Entries:
    """No entry is further than `disorder` from its place."""

    def sink(index: Array, state: tuple[Array, Entries, Entries]) -> tuple[Array, Entries, Entries]:
        gap, entries, entry = state
        place, entries = lax.while_loop(
            lambda x: (x[0] >= gap) & (get(x[1][0], x[0] - gap) > entry[0]),
            lambda x: (x[0] - gap, put(x[1], x[0], get(x[1], x[0] - gap))),
            (index, entries),
        )
        entries = put(entries, place, entry)
        return gap, entries, get(entries, index + 1)

    def narrow(state: tuple[Array, Entries]) -> tuple[Array, Entries]:
        gap, entries = lax.div(state[0] * 3, jnp.int32(8)) | 1, state[1]
        return lax.fori_loop(gap, count, sink, (gap, entries, get(entries, gap)))[:2]

    return lax.while_loop(lambda x: x[0] > 1, narrow, (larger(disorder >> 2, 2), entries))[1]


def by_time(entries: Any) -> Any:
    """Sorts a pytree of vectors by its first leaf. For accelerators."""
    leaves, structure = jax.tree.flatten(entries)
    return jax.tree.unflatten(structure, lax.sort(leaves, num_keys=1))


def insert(entries: Any, end: Array, new: Any) -> Any:
    """Merges `new` into the entries before place `end`, which ascend by their first leaf.

    Both are pytrees of vectors. There must be room for `new` from `end` on, and the entries must
    begin with as many that are not later than any of `new`.
    """
    size = len(jax.tree.leaves(new)[0])

    def write(entries: Any, start: Array, part: Any) -> Any:
        return jax.tree.map(lambda x, y: paste(x, start, y), entries, part)

    def is_early(state: tuple) -> Array:
        place, entries, new = state
        return get(jax.tree.leaves(entries)[0], place - 1) > jax.tree.leaves(new)[0][0]

    def step_down(state: tuple) -> tuple:
        """Moves the latest of `new` and of the entries before it to their final places."""
        place, entries, new = state
        old = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, place - size, size), entries)
        if size == 1:
            return place - 1, write(entries, place, old), new
        merged, moves = by_time(jax.tree.map(jnp.append, old, new)), is_early(state)
        new = jax.tree.map(lambda x, y: jnp.where(moves, x[:size], y), merged, new)
        later = jax.tree.map(lambda x: x[size:], merged)
        return place - size * moves, write(entries, place, later), new

    place, entries, new = repeat(
        is_early, step_down, (end, entries, new if size == 1 else by_time(new))
    )
    return write(entries, place, new)

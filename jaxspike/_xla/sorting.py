"""Sorting by time. XLA's own sort is slow on a CPU, and would cost a loop its mark; see `cpu`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import cut, get, paste, put
from .batches import choose, repeat
from .lanes import on_cpu
from .native import native

_PATIENCE = 16  # moves an element, after which XLA's sort is the faster


def ascending(times: Array) -> Array:
    """The places of the times in a stable order. Those of `inf` become `len(times)`."""
    times = lax.stop_gradient(times)
    places = jnp.arange(len(times), dtype=jnp.int32)
    places = jnp.where(times < jnp.inf, places, len(times))

    def by_xla() -> Array:
        return lax.sort((times, places), num_keys=1)[1]

    def by_buckets() -> Array:
        order, gave_up = native(_bucket_sort, times)
        return choose(gave_up, by_xla, lambda: order)

    is_unsorted = ~(times[1:] >= times[:-1]).all()
    return choose(is_unsorted, by_buckets if on_cpu() else by_xla, lambda: places)


def _bucket_sort(times: Array) -> tuple[Array, Array]:
    """Linear in the number of finite times, unless they crowd together: then it gives up."""
    size, endless = len(times), jnp.array(jnp.inf, times.dtype)

    def collect(state: tuple) -> tuple:
        place, count, places, low, high = state
        time = get(times, place)
        limits = jnp.where(time < low, time, low), jnp.where(time > high, time, high)
        return next_finite(place + 1), count + 1, put(places, count, place), *limits

    def next_finite(place: Array) -> Array:
        return lax.while_loop(is_padding, lambda x: x + 1, place)

    def is_padding(place: Array) -> Array:
        return (place < size) & ~(get(times, place) < endless)

    zero, unused = jnp.int32(0), jnp.full(size, size, jnp.int32)
    state = next_finite(zero), zero, unused, endless, -endless
    _, count, places, low, high = lax.while_loop(lambda x: x[0] < size, collect, state)
    scale = count / jnp.where(high > low, high - low, 1)

    def bucket_of(index: Array) -> Array:
        bucket = ((get(times, get(places, index)) - low) * scale).astype(jnp.int32)
        return jnp.clip(bucket, 0, count - 1)

    def count_in(index: Array, sizes: Array) -> Array:
        return put(sizes, bucket_of(index), get(sizes, bucket_of(index)) + 1)

    def accumulate(bucket: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, end = state[0], state[1] + get(state[0], bucket)
        return put(ends, bucket, state[1]), end

    def distribute(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (starts, order), bucket = state, bucket_of(index)
        start = get(starts, bucket)
        return put(starts, bucket, start + 1), put(order, start, get(places, index))

    def sink(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, order, moves = state
        place = get(order, index)
        gap, order = lax.while_loop(
            lambda x: (x[0] > 0) & (get(times, get(x[1], x[0] - 1)) > get(times, place)),
            lambda x: (x[0] - 1, put(x[1], x[0], get(x[1], x[0] - 1))),
            (index, order),
        )
        return index + 1, put(order, gap, place), moves + index - gap

    sizes = lax.fori_loop(zero, count, count_in, jnp.zeros(size, jnp.int32))
    starts, _ = lax.fori_loop(zero, count, accumulate, (sizes, zero))
    _, order = lax.fori_loop(zero, count, distribute, (starts, unused))
    done, order, _ = lax.while_loop(
        lambda x: (x[0] < count) & (x[2] // _PATIENCE <= count + 256), sink, (zero, order, zero)
    )
    return order, done < count


def by_time(entries: Any) -> Any:
    """Sorts a pytree of vectors by its first leaf. For accelerators."""
    leaves, structure = jax.tree.flatten(entries)
    return jax.tree.unflatten(structure, lax.sort(leaves, num_keys=1))


def insert(entries: Any, count: Array, new: Any) -> Any:
    """Merges `new` into the first `count` entries, which ascend by their first leaf.

    Both are pytrees of vectors. There must be room behind the entries for all of `new`.
    """
    size = len(jax.tree.leaves(new)[0])

    def times(tree: Any) -> Array:
        return jax.tree.leaves(tree)[0]

    def write(entries: Any, start: Array, part: Any) -> Any:
        return jax.tree.map(lambda x, y: paste(x, start, y), entries, part)

    def is_early(state: tuple) -> Array:
        place, entries, new = state
        return (place > 0) & (get(times(entries), place - 1) > times(new)[0])

    def step_down(state: tuple) -> tuple:
        """Moves the latest of `new` and of the entries before it to their final places."""
        place, entries, new = state
        if size == 1:
            return place - 1, put(entries, place, get(entries, place - 1)), new
        taken = jnp.where(is_early(state), jnp.minimum(place, size), 0)
        offsets = jnp.arange(-size, 0, dtype=jnp.int32)
        old, structure = jax.tree.flatten(jax.tree.map(lambda x: x[place + offsets], entries))
        old[0] = jnp.where(offsets >= -taken, old[0], -jnp.inf)
        joined = jax.tree.map(jnp.append, jax.tree.unflatten(structure, old), new)
        merged = by_time(joined)
        entries = write(entries, place, jax.tree.map(lambda x: x[size:], merged))
        return place - taken, entries, jax.tree.map(lambda x: cut(x, size - taken, size), merged)

    state = count, entries, new if size == 1 else by_time(new)
    place, entries, new = repeat(is_early, step_down, state)
    return write(entries, place, new)

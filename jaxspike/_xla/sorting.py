"""Sorting by time, written as plain loops for a CPU.

XLA's own sort is slow there, and a loop that calls it cannot be compiled into one function; see
`mark`. An accelerator does use it.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._common.types import Flag, Index, Time
from .arrays import fast_max, fast_min, get, put, write_slice
from .batches import cond_on_batch, while_any
from .cpu import on_cpu
from .fused import fused_call
from .lanes import first_where

Times = Float[Array, " entries"]
Tags = Int[Array, " entries"]  # an integer that travels with each time
Tree = TypeVar("Tree")

_FEW = 256  # entries, up to which it is quickest to compare all pairs


class Entries(NamedTuple):
    """Times with their tags, or one of them."""

    times: Float[Array, "*entries"]
    tags: Int[Array, "*entries"]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def sort_times(times: Times, tags: Tags, padding: int) -> Entries:
    """The finite times in order, and then `inf` for the others and for `padding` more."""
    return fused_call(partial(sort_in_loop, padding=padding), times, tags)


@sort_times.defjvp
def _sort_times_jvp(
    padding: int, primals: tuple[Times, Tags], tangents: tuple[Array, object]
) -> tuple[Entries, Entries]:
    (times, tags), (time_tangents, _) = primals, tangents
    ordered, order = sort_times(times, jnp.arange(len(times), dtype=jnp.int32), padding)

    def in_order(times: Times) -> Entries:
        return Entries(jnp.where(ordered < jnp.inf, times[order], 0), tags[order])

    entries, tangent = jax.jvp(in_order, (times,), (time_tangents,))
    return Entries(ordered, entries.tags), tangent


def sort_in_loop(times: Times, tags: Tags | None, padding: int) -> Entries:
    """`sort_times`, for use inside a fused call. The tags default to the indices of the times."""
    if on_cpu() and len(times) > _FEW:
        return _bucket_sort(times, tags, padding)
    entries = Entries(times, jnp.arange(len(times), dtype=jnp.int32) if tags is None else tags)
    if on_cpu():
        return _rank_sort(entries, padding)
    is_unsorted = ~(times[1:] >= times[:-1]).all()
    times, tags = cond_on_batch(is_unsorted, lambda: by_time(entries), lambda: entries)
    after = (0, padding)
    return Entries(jnp.pad(times, after, constant_values=jnp.inf), jnp.pad(tags, after))


def _rank_sort(entries: Entries, padding: int) -> Entries:
    """Compares every time with every other, which for a few is fast in vector lanes."""
    times, tags = entries
    zero, size = jnp.int32(0), jnp.int32(len(times))
    indices = jnp.arange(len(times), dtype=jnp.int32)

    def add_to_ranks(index: Index, ranks: Array) -> Array:
        time = get(times, index)
        return ranks + jnp.where(index < indices, time <= times, time < times)

    def move_to_rank(index: Index, ordered: Entries) -> Entries:
        return put(ordered, get(ranks, index), get(entries, index))

    ranks = lax.fori_loop(zero, size, add_to_ranks, jnp.zeros_like(indices))
    slots = len(times) + padding
    blank = Entries(jnp.full(slots, jnp.inf, times.dtype), jnp.zeros(slots, tags.dtype))
    return lax.fori_loop(zero, size, move_to_rank, blank)


class _Survey(NamedTuple):
    """What one pass has found out about the finite times."""

    next_index: Index
    found: Index  # how many there are
    indices: Int[Array, " entries"]  # where they are
    earliest: Time
    latest: Time
    is_sorted: Flag


def _survey(times: Times, blank_indices: Int[Array, " entries"], endless: Time) -> _Survey:
    def next_finite(start: Index) -> Index:
        return first_where(lambda time: time < endless, times, start, 1)[0]

    def take_next(survey: _Survey) -> _Survey:
        time = get(times, survey.next_index)
        return _Survey(
            earliest=fast_min(time, survey.earliest),
            latest=fast_max(time, survey.latest),
            is_sorted=survey.is_sorted & (time >= survey.latest),
            next_index=next_finite(survey.next_index + 1),
            found=survey.found + 1,
            indices=put(survey.indices, survey.found, survey.next_index),
        )

    zero = jnp.int32(0)
    start = _Survey(next_finite(zero), zero, blank_indices, endless, -endless, jnp.array(True))
    return lax.while_loop(lambda survey: survey.next_index < len(times), take_next, start)


class _Tally(NamedTuple):
    """The state of the pass that turns each bucket's size into its end."""

    ends: Int[Array, " buckets"]  # or still the size, for a bucket that it has not reached
    start: Index  # of the next bucket
    largest: Index  # size so far


def _bucket_sort(times: Times, tags: Tags | None, padding: int) -> Entries:
    """Deals the times into as many buckets of equal length, and then sorts within those.

    Evenly spaced times take linear time, and crowded ones that of Shell's sort.
    """
    size, zero, endless = len(times), jnp.int32(0), jnp.array(jnp.inf, times.dtype)
    zeros = jnp.zeros(size, jnp.int32)
    survey = _survey(times, zeros, endless)
    count, indices, is_sorted = survey.found, survey.indices, survey.is_sorted
    earliest, latest = survey.earliest, survey.latest
    to_sort = jnp.where(is_sorted, 0, count)
    buckets_per_ms = count / jnp.where(latest > earliest, latest - earliest, 1)

    def bucket_of(index: Index) -> Index:
        bucket = (get(times, index) - earliest) * buckets_per_ms
        return jnp.clip(bucket.astype(jnp.int32), 0, count - 1)

    def count_in(number: Index, sizes: Array) -> Array:
        bucket = bucket_of(get(indices, number))
        return put(sizes, bucket, get(sizes, bucket) + 1)

    def accumulate(bucket: Index, tally: _Tally) -> _Tally:
        ends, start, largest = tally
        ends = put(ends, bucket, get(ends, bucket) + start)
        return _Tally(ends, get(ends, bucket), fast_max(largest, get(ends, bucket) - start))

    def deal(done: Index, state: tuple[Array, Entries]) -> tuple[Array, Entries]:
        """Fills each bucket from its end, so that equal times keep their order."""
        (ends, entries), number = state, count - 1 - done
        index = get(indices, number)
        bucket = bucket_of(index)
        ends = put(ends, bucket, get(ends, bucket) - 1)
        entry = Entries(get(times, index), index if tags is None else get(tags, index))
        return ends, put(entries, jnp.where(is_sorted, number, get(ends, bucket)), entry)

    sizes = lax.fori_loop(zero, to_sort, count_in, zeros)
    tally = lax.fori_loop(zero, to_sort, accumulate, _Tally(sizes, zero, zero))
    blank = Entries(jnp.full(size + padding, endless), jnp.zeros(size + padding, jnp.int32))
    _, entries = lax.fori_loop(zero, count, deal, (tally.ends, blank))
    return _shell_sort(entries, to_sort, tally.largest)


class _Pass(NamedTuple):
    """One pass of Shell's sort: an insertion sort among entries that lie `gap` apart."""

    gap: Index
    entries: Entries
    current: Entries  # the one entry to insert next, read ahead so that XLA copies no buffer


def _shell_sort(entries: Entries, count: Index, disorder: Index) -> Entries:
    """Sorts the first `count` entries, of which none is more than `disorder` slots out of order."""

    def insert_current(index: Index, state: _Pass) -> _Pass:
        gap, entries, current = state

        def follows_a_later(hole: tuple[Index, Entries]) -> Flag:
            slot, entries = hole
            return (slot >= gap) & (get(entries.times, slot - gap) > current.times)

        def move_down(hole: tuple[Index, Entries]) -> tuple[Index, Entries]:
            slot, entries = hole
            return slot - gap, put(entries, slot, get(entries, slot - gap))

        slot, entries = lax.while_loop(follows_a_later, move_down, (index, entries))
        entries = put(entries, slot, current)
        return _Pass(gap, entries, get(entries, index + 1))

    def is_coarse(state: tuple[Index, Entries]) -> Flag:
        gap, _ = state
        return gap > 1

    def finer_pass(state: tuple[Index, Entries]) -> tuple[Index, Entries]:
        gap, entries = state
        gap = lax.div(gap * 3, jnp.int32(8)) | 1
        done = lax.fori_loop(gap, count, insert_current, _Pass(gap, entries, get(entries, gap)))
        return done.gap, done.entries

    _, entries = lax.while_loop(is_coarse, finer_pass, (fast_max(disorder >> 2, 2), entries))
    return entries


def by_time(entries: Tree) -> Tree:
    """Sorts a pytree of vectors by its first leaf, with XLA's sort. For accelerators."""
    leaves, structure = jax.tree.flatten(entries)
    return jax.tree.unflatten(structure, lax.sort(leaves, num_keys=1))


def insert(entries: Tree, end: Index, new: Tree) -> Tree:
    """Merges `new` into the sorted `entries` that lie before slot `end`.

    Both are pytrees of vectors, whose first leaf holds the times. For n new entries, there must be
    n free slots from `end` on. Also, no new entry may be earlier than any of the first n old ones,
    or the search for its slot would run off the start.
    """

    def times_of(entries: Tree) -> Array:
        return jax.tree.leaves(entries)[0]

    def write(entries: Tree, start: Index, part: Tree) -> Tree:
        return jax.tree.map(lambda x, y: write_slice(x, start, y), entries, part)

    def is_too_late(state: tuple[Index, Tree, Tree]) -> Flag:
        """Whether some of the `new` entries belong before `slot`."""
        slot, entries, new = state
        return get(times_of(entries), slot - 1) > times_of(new)[0]

    def step_down(state: tuple[Index, Tree, Tree]) -> tuple[Index, Tree, Tree]:
        """Moves the latest of `new` and of the entries before `slot` to their final slots."""
        slot, entries, new = state
        old = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, slot - size, size), entries)
        if size == 1:
            return slot - 1, write(entries, slot, old), new
        merged, moves = by_time(jax.tree.map(jnp.append, old, new)), is_too_late(state)
        new = jax.tree.map(lambda x, y: jnp.where(moves, x[:size], y), merged, new)
        later = jax.tree.map(lambda x: x[size:], merged)
        return slot - size * moves, write(entries, slot, later), new

    size = len(times_of(new))
    start = end, entries, new if size == 1 else by_time(new)
    slot, entries, new = while_any(is_too_late, step_down, start)
    return write(entries, slot, new)

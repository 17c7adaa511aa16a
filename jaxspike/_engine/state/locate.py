"""Fires the spikes of a layer, slab by slab.

All neurons cross a slab in one vector step, which also gives a ceiling on each potential within
it. Only those whose ceiling reaches the threshold are searched. No spike is ever undone.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import larger, smaller, where
from ..._xla.batches import repeat
from ..._xla.cpu import on_cpu
from ..._xla.lanes import add_rows, assign, first_where, gather, least, map_lanes, width
from ..._xla.sorting import insert
from ..clock import after
from ..queue import PADDING, Queue
from .circuit import State, potential, summed
from .search import Cursor, search
from .slab import Moment, Post
from .traces import add

_LANES = 16  # neurons that an accelerator searches together


class Spiking(NamedTuple):
    """The spikes of a layer, `[neurons, max_spikes]`."""

    times: Array
    slopes: Array  # of the potential; infinite where a jump took it over the threshold


class _Search(NamedTuple):
    """How far each neuron has got in the slab."""

    final: State  # at the slab's end, given the spikes so far
    ceiling: Array
    cursor: Cursor
    due: Array  # no spike comes before this time; at the slab's end or later, the search is over


class _Record(NamedTuple):
    spiking: Spiking  # flat
    counts: Array  # one more than the room, for a neuron that overflowed
    ready: Array
    spikes: Queue  # the inputs, and then the layer's own spikes in order of time
    logged: Array  # the end of those


class _Carry(NamedTuple):
    start: Array  # of the slab
    end: Array
    settled: Array  # no spike that is still to be found comes earlier
    pending: Any
    search: _Search
    record: _Record


def locate(
    post: Post, now: Moment, incoming: Queue, history: Queue, until: Array, room: int
) -> tuple[Spiking, Array]:
    """The spikes from `now` up to `until`, and their counts. One over `room` is an overflow."""
    size, in_order = post.circuit.size, post.lands_within_slab

    def pick(carry: _Carry, first: Array) -> Array:
        """Neurons to search. Spikes that land within their slab must be fired in order."""
        due, latest = carry.search.due, _latest_sure(post, carry.search.due)
        first = first if in_order is None else jnp.where(in_order, 0, first)
        lanes = min(width(_LANES), size)
        return first_where(lambda x: (x < carry.end) & (x <= latest), due, first, lanes)

    def has_news(before: _Carry, later: _Carry) -> Array:
        """Whether a spike has been fired that may land within the slab."""
        if in_order is None:
            return jnp.array(False)
        return in_order & (later.record.logged > before.record.logged)

    def cross_slab(state: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
        """On a CPU: searches neuron after neuron, until the slab is crossed or there is news."""

        def search_next(state: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
            picked, later = state[0], _search(post, room, *state)
            return pick(later, picked[0]), later

        carry = _receive(post, until, True if in_order is None else state[0], state[1])
        _, later = lax.while_loop(
            lambda state: (state[0][0] < size) & ~has_news(carry, state[1]),
            search_next,
            (pick(carry, jnp.int32(0)), carry),
        )
        return ~has_news(carry, later), later

    def take_turn(state: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
        """On an accelerator. The loop is flat, so each trial of a batch goes at its own pace."""
        carry = _receive(post, until, *state)
        later = _search(post, room, pick(carry, jnp.int32(0)), carry)
        return (later.search.due >= later.end).all() & ~has_news(carry, later), later

    # The loop carries whether the last slab has been crossed.
    state = jnp.array(True), _begin(post, now, incoming, history, room)
    step = cross_slab if on_cpu() else take_turn
    record = repeat(lambda x: ~x[0] | (x[1].end < until), step, state)[1].record
    return Spiking(*(x.reshape(size, room) for x in record.spiking)), record.counts


def _begin(post: Post, now: Moment, incoming: Queue, history: Queue, room: int) -> _Carry:
    size, dtype = post.circuit.size, now.time.dtype
    blank = jnp.full(size * room, jnp.inf, dtype)
    unused = blank[: 0 if post.needs_log is None else None]
    log = history.then(Queue.of(unused, jnp.zeros(len(unused), jnp.int32)))
    log = Queue.none(PADDING, dtype).then(log)  # see `insert`
    spikes = incoming if post.needs_log is None else post.circuit.joined(incoming, log)
    logged = jnp.int32(len(incoming.times) + PADDING + history.capacity)
    record = _Record(Spiking(blank, blank), jnp.zeros(size, jnp.int32), now.ready, spikes, logged)
    clocks = jnp.full(size, now.time)
    search = _Search(now.state, clocks, Cursor(clocks, now.state, jnp.zeros(size, bool)), clocks)
    pending = post.begin(incoming, log, now.time)
    return _Carry(now.time, now.time, now.time, pending, search, record)


def _receive(post: Post, until: Array, is_new: Array | bool, carry: _Carry) -> _Carry:
    """Opens the next slab if `is_new`, and takes in the arrivals that the slab lacks."""

    def if_new(new: Any, old: Any) -> Any:
        return new if is_new is True else where(is_new, new, old)

    neurons, old, record = post.circuit.neurons, carry.search, carry.record
    now = Moment(carry.end, neurons.biased(old.final, carry.end >= 0), record.ready)
    if neurons.bias is not None:  # it begins at time zero, so a slab must end there
        until = jnp.where(now.time < 0, smaller(until, 0), until)
    pending, end = post.next_slab(carry.pending, record.spikes, now, if_new(until, carry.end))
    start, settled = if_new((now.time, now.time), (carry.start, carry.settled))
    pending, shares = post.deliver(pending, record.spikes, start, end, is_new)

    final = add(neurons.advance(now.state, end - now.time), shares.state)
    chord = larger(potential(now.state), potential(final))
    ceiling = shares.bulge + if_new(
        chord + neurons.bulge(now.state, end - start),
        old.ceiling + larger(potential(shares.state), 0),
    )
    may_fire = (ceiling >= neurons.threshold) & (is_new | (shares.bulge > 0))
    due = jnp.where(may_fire, larger(record.ready, settled), if_new(jnp.inf, old.due))
    cursor = Cursor(jnp.full_like(due, start), now.state, jnp.zeros(len(due), bool))
    if is_new is True:  # which only a CPU knows while tracing
        cursor = post.head_start(pending, cursor, due, end)
        due = larger(due, cursor.clock)
    search = _Search(final, ceiling, if_new(cursor, old.cursor), due)
    return _Carry(start, end, settled, pending, search, record)


def _search(post: Post, room: int, picked: Array, carry: _Carry) -> _Carry:
    """Takes each picked neuron to its next spike, or as far as it gets, and fires it."""
    circuit, state = post.circuit, carry.search
    is_sure, indices = picked < circuit.size, jnp.minimum(picked, circuit.size - 1)
    neurons, old = gather((circuit.neurons, state), indices)

    look_up = partial(post.arrivals, carry.pending, carry.record.spikes, carry.end)
    arrivals = map_lanes(look_up, indices, old.cursor)
    cursor, found = search(neurons, old.cursor, arrivals, old.due)
    has_jumped = ((arrivals.times == cursor.clock) & (potential(arrivals.jumps) > 0)).any(0)
    slopes = jnp.where(has_jumped, jnp.inf, neurons.slope(cursor.state))
    times, due, settled = cursor.clock, larger(cursor.clock, old.due), carry.settled
    if post.lands_within_slab is not None:
        # An earlier spike of another neuron may yet change what this one has found.
        state = state._replace(due=assign(state.due, indices, due, is_sure))
        is_sure &= times <= _latest_sure(post, state.due)
        settled = jnp.where(found & is_sure & post.lands_within_slab, times, settled).max()
    fires = found & is_sure

    new = Spiking(times, slopes)
    record, ready = _record(post, carry.record, room, indices, fires, new, neurons.refractory)
    drops = neurons.drops_after(carry.end - times, fires)
    ceiling = add_rows(state.ceiling, indices, -summed(drops))
    may_fire = gather(ceiling, indices) >= neurons.threshold
    due = jnp.where(may_fire, jnp.where(fires, ready, due), jnp.inf)
    lowered = neurons.lower(cursor.state, (jnp.where(fires, x, 0) for x in neurons.drops))
    moved = neurons.lower(old.final, drops), cursor._replace(state=lowered), due
    final, cursor, due = assign((state.final, state.cursor, state.due), indices, moved, is_sure)
    state = _Search(final, ceiling, cursor, due)
    return carry._replace(settled=settled, search=state, record=record)


def _latest_sure(post: Post, due: Array) -> Array | float:
    """Up to when no spike that is still to be fired in this slab can have an effect."""
    if post.lands_within_slab is None:
        return jnp.inf
    return lax.cond(post.lands_within_slab, least, lambda x: jnp.array(jnp.inf, x.dtype), due)


def _record(
    post: Post,
    record: _Record,
    room: int,
    indices: Array,
    fires: Array,
    new: Spiking,
    refractory: Array,
) -> tuple[_Record, Array]:
    """Also gives the ends of the refractory periods. A neuron that overflows fires no more."""
    counts = add_rows(record.counts, indices, fires.astype(jnp.int32))
    slots = gather(counts, indices) - 1
    fits = fires & (slots < room)
    ready = jnp.where(fits, after(new.times, refractory), jnp.inf)
    spiking = assign(record.spiking, indices * room + jnp.clip(slots, 0, room - 1), new, fits)
    all_ready = assign(record.ready, indices, ready, fires)
    spikes, logged = record.spikes, record.logged
    if post.needs_log is not None:
        is_logged = fits & post.needs_log
        entries = Queue(jnp.where(is_logged, new.times, jnp.inf), indices + post.circuit.channels)
        spikes = insert(spikes, logged, entries)
        logged += is_logged.sum(dtype=jnp.int32)
    return _Record(spiking, counts, all_ready, spikes, logged), ready

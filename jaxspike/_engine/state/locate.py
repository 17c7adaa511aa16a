"""Fires the spikes of a layer, slab by slab.

All neurons cross a slab in one vector step, which also gives a ceiling on each potential within
it. Only those whose ceiling reaches the threshold are searched. No spike is ever undone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import larger, where
from ..._xla.batches import repeat
from ..._xla.lanes import assign, first_where, gather, if_any, least, map_lanes, on_cpu, width
from ..._xla.sorting import insert
from ..clock import after
from ..queue import Queue
from .circuit import State, potential
from .search import Cursor, search
from .slab import Moment, Post
from .traces import add

_LANES = 24  # neurons that an accelerator searches together


class Spiking(NamedTuple):
    """The spikes of a layer, `[neurons, max_spikes]`."""

    times: Array
    slopes: Array  # of the potential; infinite where a jump took it over the threshold


class _Slab(NamedTuple):
    """All but the first three fields have one entry a neuron."""

    start: Array
    end: Array
    pending: Any
    final: State  # at the end, given the spikes so far
    ceiling: Array
    cursor: Cursor
    due: Array  # no spike comes before this time; at `end` or later, the search is over


class _Record(NamedTuple):
    spiking: Spiking  # flat
    counts: Array  # one more than the room, for a neuron that overflowed
    ready: Array
    log: Queue  # all spikes in order of time
    logged: Array


_Carry = tuple[_Slab, _Record]


def locate(
    post: Post, now: Moment, history: Queue, until: Array, room: int
) -> tuple[Spiking, Array]:
    """The spikes from `now` up to `until`, and whether a neuron had more than `room`."""
    circuit = post.circuit
    size, lanes = circuit.size, min(width(_LANES), circuit.size)
    blank = jnp.full(size * room, jnp.inf, until.dtype)
    unused = blank[: 0 if post.needs_log is None else None]
    log = history.then(Queue.of(unused, jnp.zeros(len(unused), jnp.int32)))
    logged = jnp.int32(history.capacity)
    record = _Record(Spiking(blank, blank), jnp.zeros(size, jnp.int32), now.ready, log, logged)
    clocks = jnp.full(size, now.time)
    cursor = Cursor(clocks, now.state, jnp.zeros(size, bool))
    slab = _Slab(
        now.time, now.time, post.begin(log), now.state, jnp.zeros_like(clocks), cursor, clocks
    )

    def pick(slab: _Slab, first: Array) -> Array:
        """Neurons to search. If spikes land within the slab, they must be fired in order."""
        if post.lands_within_slab is None:
            return first_where(lambda due: due < slab.end, slab.due, first, lanes)
        earliest = lax.cond(post.lands_within_slab, lambda: least(slab.due), lambda: slab.end)
        first = jnp.where(post.lands_within_slab, 0, first)
        return first_where(lambda x: (x < slab.end) & (x <= earliest), slab.due, first, lanes)

    def cross_slab(carry: _Carry) -> _Carry:
        """On a CPU."""

        def search_next(state: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
            slab, record = _search(post, room, state[0], *state[1])
            return pick(slab, state[0][0]), (slab, record)

        slab = _open(post, until, *carry)
        state = pick(slab, jnp.int32(0)), (slab, carry[1])
        return lax.while_loop(lambda state: state[0][0] < size, search_next, state)[1]

    def take_turn(carry: _Carry) -> _Carry:
        """On an accelerator. The loop is flat, so each trial of a batch goes at its own pace."""
        slab, record = carry
        is_crossed = (slab.due >= slab.end).all()
        opened = _open(post, jnp.where(is_crossed, until, slab.end), slab, record)
        slab = where(is_crossed, opened._replace(pending=None), slab._replace(pending=None))
        slab = slab._replace(pending=opened.pending)
        return _search(post, room, pick(slab, jnp.int32(0)), slab, record)

    def is_busy(carry: _Carry) -> Array:
        slab, _ = carry
        return (slab.end < until) | (False if on_cpu() else (slab.due < slab.end).any())

    _, record = repeat(is_busy, cross_slab if on_cpu() else take_turn, (slab, record))
    spiking = Spiking(*(x.reshape(size, room) for x in record.spiking))
    return spiking, record.counts


def _open(post: Post, until: Array, last: _Slab, record: _Record) -> _Slab:
    neurons, now = post.circuit.neurons, Moment(last.end, last.final, record.ready)
    pending, end, shares = post.open(last.pending, record.log, now, until)
    length = end - now.time
    decays = lax.optimization_barrier([leak.decay(length) for leak in neurons.leaks])
    final = add(tuple(x.of(trace) for x, trace in zip(decays, now.state)), shares.state)
    chord = larger(potential(now.state), potential(final))
    ceiling = chord + neurons.bulge(now.state, length) + shares.bulge
    due = jnp.where(ceiling >= neurons.threshold, larger(record.ready, now.time), jnp.inf)
    cursor = Cursor(jnp.full_like(due, now.time), now.state, jnp.zeros(len(due), bool))
    return _Slab(now.time, end, pending, final, ceiling, cursor, due)


def _search(post: Post, room: int, picked: Array, slab: _Slab, record: _Record) -> _Carry:
    """Takes each picked neuron to its next spike, or as far as it gets, and fires it."""
    circuit = post.circuit
    is_picked, indices = picked < circuit.size, jnp.minimum(picked, circuit.size - 1)

    def of_neuron(index: Array) -> tuple[Cursor, Array, Array]:
        neuron, at, due = gather((circuit.neurons, slab.cursor, slab.due), index)
        arrivals = post.arrivals(slab.pending, record.log, slab.end, index, at)
        reached, found = search(neuron, at, arrivals, due)
        jumped = ((arrivals.times == reached.clock) & (potential(arrivals.jumps) > 0)).any()
        return reached, found, jnp.where(jumped, jnp.inf, neuron.slope(reached.state))

    cursor, found, slopes = map_lanes(of_neuron, indices)
    times, neurons = cursor.clock, gather(circuit.neurons, indices)
    due = larger(times, gather(slab.due, indices))
    is_sure = is_picked
    if post.lands_within_slab is not None:
        slab = slab._replace(due=assign(slab.due, indices, due, is_picked))
        # An earlier spike of another neuron may yet change what this one has found.
        is_sure &= lax.cond(
            post.lands_within_slab, lambda: times <= least(slab.due), lambda: is_picked
        )
    fires = found & is_sure

    record, ready = _record(
        post, record, room, indices, fires, Spiking(times, slopes), neurons.refractory
    )
    drop = jnp.where(fires, neurons.drop_after(slab.end - times), 0)
    ceiling = gather(slab.ceiling, indices) - drop
    due = jnp.where(ceiling >= neurons.threshold, jnp.where(fires, ready, due), jnp.inf)
    cursor = cursor._replace(state=neurons.lower(cursor.state, jnp.where(fires, neurons.drop, 0)))
    final = neurons.lower(gather(slab.final, indices), drop)
    old = slab.final, slab.ceiling, slab.cursor, slab.due
    slab = _Slab(*slab[:3], *assign(old, indices, (final, ceiling, cursor, due), is_sure))
    if post.lands_within_slab is not None:
        needed = post.lands_within_slab & fires.any()
        earliest = jnp.where(fires, times, jnp.inf).min()
        slab = if_any(needed, lambda x: _catch_up(post, x, record, earliest), slab)
    return slab, record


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
    counts = gather(record.counts, indices)
    fits = fires & (counts < room)
    ready = jnp.where(fits, after(new.times, refractory), jnp.inf)
    spiking = assign(record.spiking, indices * room + jnp.minimum(counts, room - 1), new, fits)
    counts, all_ready = assign((record.counts, record.ready), indices, (counts + 1, ready), fires)
    log, logged = record.log, record.logged
    if post.needs_log is not None:
        is_logged = fits & post.needs_log
        log = insert(log, logged, Queue(jnp.where(is_logged, new.times, jnp.inf), indices))
        logged += is_logged.sum(dtype=jnp.int32)
    return _Record(spiking, counts, all_ready, log, logged), ready


def _catch_up(post: Post, slab: _Slab, record: _Record, fired: Array) -> _Slab:
    """Searches again where a spike has landed within its own slab."""
    pending, shares = post.catch_up(slab.pending, record.log, slab.start, slab.end)
    ceiling = slab.ceiling + larger(potential(shares.state), 0) + shares.bulge
    is_open = (shares.bulge > 0) & (ceiling >= post.circuit.neurons.threshold)
    due = jnp.where(is_open, jnp.minimum(slab.due, larger(record.ready, fired)), slab.due)
    final = add(slab.final, shares.state)
    return slab._replace(pending=pending, final=final, ceiling=ceiling, due=due)

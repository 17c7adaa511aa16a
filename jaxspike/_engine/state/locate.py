"""Finds the spikes of a layer, slab by slab, without gradients.

All neurons cross a slab in one vector step. That gives each potential P at both ends of the slab,
and so a *ceiling* on it in between:

    ceiling = max(P(start), P(end)) + bulge of the state + bulges of the arrivals

The first term bounds the chord, and the bulges bound how far P rises above the chord (see
`traces`). Only the neurons whose ceiling reaches the threshold are searched. A spike lowers its
neuron's ceiling by what is left of the reset at the slab's end, which is the least that the reset
takes from P in the rest of the slab.

Usually a spike comes back to the layer only in a later slab, so the neurons can be searched in any
order. If feedback is faster than that, only the earliest spike is fired. The slab is then
*reopened*, to take in that spike's arrivals. Either way, no spike is ever undone.
"""

from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import fast_max, fast_min, tree_where
from ..._xla.batches import while_any
from ..._xla.cpu import on_cpu
from ..._xla.lanes import add_rows, first_where, gather, lane_count, map_lanes, set_rows, vector_min
from ..queue import Queue
from .circuit import Neurons, State, potential, summed
from .delivery import Boundary, Delivery, Pending
from .record import Record, Spiking
from .search import Arrivals, Cursor, search
from .shapes import LaneIndices, PerLane, PerNeuron
from .traces import add

_LANES = 16  # neurons that an accelerator searches together

Tree = TypeVar("Tree")


class _Progress(NamedTuple):
    """How far each neuron has got in the slab."""

    final: State  # at the slab's end, given the spikes so far
    ceiling: PerNeuron
    cursor: Cursor
    due: PerNeuron  # no spike comes before this; at the slab's end or later, the search is over


class _Slab(NamedTuple, Generic[Pending]):
    """The present slab, with all that the loop carries from one slab to the next."""

    start: Time
    end: Time
    settled: Time  # no spike that is still to be found comes earlier
    pending: Pending
    progress: _Progress
    record: Record


def locate(
    delivery: Delivery[Pending],
    now: Boundary,
    incoming: Queue,
    history: Queue,
    until: Time,
    max_spikes: int,
) -> tuple[Spiking, Int[Array, " neurons"]]:
    """The spikes from `now` up to `until`, and how many each neuron fired.

    `history` holds the layer's earlier spikes that are still under way. A count of more than
    `max_spikes` means that the neuron overflowed.
    """
    take_turn = _take_cpu_turn if on_cpu() else _take_accelerator_turn

    def is_running(loop: tuple[Flag, _Slab[Pending]]) -> Flag:
        is_crossed, slab = loop
        return ~is_crossed | (slab.end < until)

    def step(loop: tuple[Flag, _Slab[Pending]]) -> tuple[Flag, _Slab[Pending]]:
        is_crossed, slab = loop
        return take_turn(delivery, until, is_crossed, slab)

    start = jnp.array(True), _empty_slab(delivery, now, incoming, history, max_spikes)
    _, slab = while_any(is_running, step, start)
    shape = delivery.circuit.size, max_spikes
    return Spiking(*(x.reshape(shape) for x in slab.record.spiking)), slab.record.counts


def _empty_slab(
    delivery: Delivery[Pending], now: Boundary, incoming: Queue, history: Queue, max_spikes: int
) -> _Slab[Pending]:
    """A slab of no length that ends `now`, for the first real one to follow."""
    size = delivery.circuit.size
    record, log = Record.begin(delivery, now, incoming, history, max_spikes)
    clocks = jnp.full(size, now.time)
    cursor = Cursor(clocks, now.state, has_ties=jnp.zeros(size, bool))
    progress = _Progress(final=now.state, ceiling=clocks, cursor=cursor, due=clocks)
    pending = delivery.begin(incoming, log, now.time)
    return _Slab(now.time, now.time, now.time, pending, progress, record)


def _take_cpu_turn(
    delivery: Delivery[Pending], until: Time, is_crossed: Flag, slab: _Slab[Pending]
) -> tuple[Flag, _Slab[Pending]]:
    """Opens a slab and searches neuron after neuron, until it is crossed or must be reopened.

    Like `is_crossed`, the flag that it returns says whether the slab is finished with.
    """
    never_reopens = delivery.lands_within_slab is None
    opened = _open(delivery, until, slab, is_new=True if never_reopens else is_crossed)

    def has_candidate(loop: tuple[LaneIndices, _Slab[Pending]]) -> Flag:
        picked, slab = loop
        return (picked[0] < delivery.circuit.size) & ~_must_reopen(delivery, opened, slab)

    def search_next(loop: tuple[LaneIndices, _Slab[Pending]]) -> tuple[LaneIndices, _Slab[Pending]]:
        picked, slab = loop
        slab = _search_and_fire(delivery, picked, slab)
        return _pick(delivery, slab, first=picked[0]), slab

    picked = _pick(delivery, opened, first=jnp.int32(0))
    _, searched = lax.while_loop(has_candidate, search_next, (picked, opened))
    return ~_must_reopen(delivery, opened, searched), searched


def _take_accelerator_turn(
    delivery: Delivery[Pending], until: Time, is_crossed: Flag, slab: _Slab[Pending]
) -> tuple[Flag, _Slab[Pending]]:
    """Opens a slab and searches once, so that each trial of a batch goes at its own pace."""
    opened = _open(delivery, until, slab, is_new=is_crossed)
    searched = _search_and_fire(delivery, _pick(delivery, opened, first=jnp.int32(0)), opened)
    is_searched = (searched.progress.due >= searched.end).all()
    return is_searched & ~_must_reopen(delivery, opened, searched), searched


def _must_reopen(
    delivery: Delivery[Pending], opened: _Slab[Pending], searched: _Slab[Pending]
) -> Flag:
    """Whether a spike has been fired since the slab was opened, and may land within it."""
    if delivery.lands_within_slab is None:
        return jnp.array(False)
    return delivery.lands_within_slab & (searched.record.log_end > opened.record.log_end)


def _horizon(delivery: Delivery[Pending], due: PerNeuron) -> Time | float:
    """The time up to which no spike that is still to be fired in this slab can have an effect."""
    if delivery.lands_within_slab is None:
        return jnp.inf
    return lax.cond(
        delivery.lands_within_slab, vector_min, lambda due: jnp.array(jnp.inf, due.dtype), due
    )


def _pick(delivery: Delivery[Pending], slab: _Slab[Pending], first: Index) -> LaneIndices:
    """The next neurons to search, from index `first` on. A spare lane gets the layer's size."""
    horizon = _horizon(delivery, slab.progress.due)
    if delivery.lands_within_slab is not None:  # then any neuron may be the earliest
        first = jnp.where(delivery.lands_within_slab, 0, first)
    lanes = min(lane_count(_LANES), delivery.circuit.size)
    return first_where(
        lambda due: (due < slab.end) & (due <= horizon), slab.progress.due, first, lanes
    )


def _open(
    delivery: Delivery[Pending], until: Time, slab: _Slab[Pending], is_new: Flag | bool
) -> _Slab[Pending]:
    """Opens the slab after this one if `is_new`, and otherwise reopens this one.

    Either way it takes in the arrivals that the slab lacks, and marks the neurons whose ceiling
    they bring to the threshold as due. Both cases are one piece of code, so that it is compiled
    once: to reopen is to advance by no time.
    """

    def if_new(new: Tree, old: Tree) -> Tree:
        return new if is_new is True else tree_where(is_new, new, old)

    neurons, old, record = delivery.circuit.neurons, slab.progress, slab.record
    now = Boundary(slab.end, neurons.biased(old.final, is_on=slab.end >= 0), record.ready)
    if neurons.bias is not None:  # it begins at time zero, so a slab must end there
        until = jnp.where(now.time < 0, fast_min(until, 0), until)
    pending, end = delivery.next_slab(slab.pending, record.spikes, now, if_new(until, slab.end))
    start, settled = if_new((now.time, now.time), (slab.start, slab.settled))
    pending, shares = delivery.deliver(pending, record.spikes, start, end, is_new)

    final = add(neurons.advance(now.state, end - now.time), shares.state)
    ceiling = shares.bulge + if_new(
        _ceiling(neurons, now.state, final, start, end),
        old.ceiling + fast_max(potential(shares.state), 0),
    )
    may_fire = (ceiling >= neurons.threshold) & (is_new | (shares.bulge > 0))
    due_otherwise = if_new(jnp.asarray(jnp.inf), old.due)
    due = jnp.where(may_fire, fast_max(record.ready, settled), due_otherwise)
    cursor = Cursor(jnp.full_like(due, start), now.state, has_ties=jnp.zeros(len(due), bool))
    if is_new is True:  # which only a CPU knows while tracing
        cursor = delivery.head_start(pending, cursor, due, end)
        due = fast_max(due, cursor.clock)
    progress = _Progress(final, ceiling, if_new(cursor, old.cursor), due)
    return _Slab(start, end, settled, pending, progress, record)


def _ceiling(neurons: Neurons, initial: State, final: State, start: Time, end: Time) -> PerNeuron:
    """The ceiling over a slab, without the bulges of its arrivals."""
    return fast_max(potential(initial), potential(final)) + neurons.bulge(initial, end - start)


def _search_and_fire(
    delivery: Delivery[Pending], picked: LaneIndices, slab: _Slab[Pending]
) -> _Slab[Pending]:
    """Takes each picked neuron to its next spike, or as far as it gets, and fires the spikes."""
    circuit, progress, settled = delivery.circuit, slab.progress, slab.settled
    is_kept, indices = picked < circuit.size, jnp.minimum(picked, circuit.size - 1)
    neurons, old = gather((circuit.neurons, progress), indices)

    look_up = partial(delivery.arrivals, slab.pending, slab.record.spikes, slab.end)
    arrivals = map_lanes(look_up, indices, old.cursor)
    cursor, is_at_spike = search(neurons, old.cursor, arrivals, old.due)
    new = Spiking(cursor.clock, _slopes(neurons, cursor, arrivals))
    due = fast_max(cursor.clock, old.due)
    if delivery.lands_within_slab is not None:
        # An earlier spike of another neuron may yet change what lies beyond the horizon. A lane
        # that got there keeps only its new `due`, and is searched again later.
        progress = progress._replace(due=set_rows(progress.due, indices, due, is_kept))
        is_kept &= new.times <= _horizon(delivery, progress.due)
        is_earliest = is_at_spike & is_kept & delivery.lands_within_slab
        settled = jnp.where(is_earliest, new.times, settled).max()
    fires = is_at_spike & is_kept
    record, ready = slab.record.with_spikes(delivery, indices, fires, new, neurons.refractory)

    # A reset lowers the state at the spike, the state at the slab's end, and the ceiling.
    drops_at_end = neurons.drops_after(slab.end - new.times, where=fires)
    ceiling = add_rows(progress.ceiling, indices, -summed(drops_at_end))
    may_fire = gather(ceiling, indices) >= neurons.threshold
    due = jnp.where(may_fire, jnp.where(fires, ready, due), jnp.inf)
    reset = neurons.lower(cursor.state, (jnp.where(fires, drop, 0) for drop in neurons.drops))
    final, cursor, due = set_rows(
        (progress.final, progress.cursor, progress.due),
        indices,
        (neurons.lower(old.final, drops_at_end), cursor._replace(state=reset), due),
        is_kept,
    )
    progress = _Progress(final, ceiling, cursor, due)
    return slab._replace(settled=settled, progress=progress, record=record)


def _slopes(neurons: Neurons, cursor: Cursor, arrivals: Arrivals) -> PerLane:
    """The slope of the potential at each cursor. It is `inf` where an expiry made it jump up."""
    has_jumped = ((arrivals.times == cursor.clock) & (potential(arrivals.jumps) > 0)).any(0)
    return jnp.where(has_jumped, jnp.inf, neurons.slope(cursor.state))

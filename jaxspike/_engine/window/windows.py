"""Goes through the spikes that act on a neuron, for any sum over them.

A *window* is one pathway together with the queue of its spikes. It is read in *chunks* of a fixed
number of slots, from the oldest spike that still acts up to the time of interest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree, Shaped

from ..._common.types import Flag, Index, Scalar, Time
from ..._xla.arrays import get, read_slice
from ..._xla.fused import LANES
from ..._xla.lanes import sum_by_halves
from ..._xla.platforms import on_cpu
from ..queue import Queue, has_come
from .potential import Constants, Neuron, Pathway, Summands
from .stamps import NO_STAMPS, Lookup, flat_index

Carry = TypeVar("Carry")
Starts = tuple[Index, ...]  # the first slot of a chunk, or of n chunks for an n-ary term


class SeenSpikes(NamedTuple):
    """The spikes that reach a neuron."""

    incoming: Queue  # from the layer before
    own: Queue  # from the neuron's own group
    stamps: tuple[Constants, ...] = ()  # for each synaptic pathway, if there are any; see `stamps`
    neuron: Index | None = None  # its row in the stamps, which are those of the whole group

    def queue_of(self, pathway: Pathway) -> Queue:
        return self.own if pathway.is_own else self.incoming


class Chunk(NamedTuple):
    """Where some summands were read from. Each tuple has one entry, or n for an n-ary term."""

    starts: tuple[Index | int, ...]  # the first slot in the queue
    sources: tuple[Int[Array, "..."], ...]
    synapses: Int[Array, "..."]  # indices into the flattened weights

    @property
    def first_sources(self) -> Int[Array, "..."]:
        """Those by which the constants of the kernel are looked up."""
        return self.sources[0]


@dataclass(frozen=True)
class Window:
    pathway: Pathway
    spikes: Queue
    chunk: int  # how many slots are read at once
    in_lanes: bool = False
    stamps: Constants = NO_STAMPS
    neuron: Index | None = None  # the row of the stamps

    def oldest(self, time: Time, earlier_answer: Index | None = None) -> Index:
        """The slot of the first spike that acts at `time`, or one before that.

        The answer for a slightly earlier time makes it quicker to find.
        """
        if self.in_lanes or self.spikes.capacity <= self.chunk:
            return jnp.int32(0)
        since = time - self.pathway.reach
        if earlier_answer is None:
            return self.spikes.count_before(since)
        return self.spikes.skip_to(since, earlier_answer)

    def read(self, starts: Sequence[Index | int]) -> tuple[Chunk, Summands]:
        """The summands of one chunk. An n-ary term crosses n chunks, each along its own axis."""
        pathway, stamps = self.pathway, self.stamps
        shapes = [(-1,) + (1,) * later for later in reversed(range(pathway.arity))]

        def along_own_axes(values: Array) -> tuple[Array, ...]:
            chunks = (read_slice(values, start, self.chunk) for start in starts)
            return tuple(chunk.reshape(shape) for chunk, shape in zip(chunks, shapes))

        emitted, sources = along_own_axes(self.spikes.times), along_own_axes(self.spikes.sources)
        lookups = [Lookup(self.neuron, start, source) for start, source in zip(starts, sources)]
        first, *others = lookups
        summands = Summands(
            emitted=emitted,
            delays=tuple(lookup.constants(pathway.delays, stamps.delays) for lookup in lookups),
            weight=first.weights(pathway.weights, stamps.weights, [x.sources for x in others]),
            kernel=first.constants(pathway.kernel, stamps.kernel),
            landmarks=first.constants(pathway.landmarks, stamps.landmarks),
        )
        return Chunk(tuple(starts), sources, flat_index(sources, pathway.weights)), summands

    def fold(
        self,
        first: Index,
        until: Time,
        visit: Callable[[Chunk, Summands, Carry], Carry],
        carry: Carry,
    ) -> Carry:
        """Visits the summands of all spikes from slot `first` to time `until`, chunk by chunk.

        The last chunk may hold later spikes too, for which `visit` must change nothing.
        """

        def has_more(state: tuple[Starts, Carry]) -> Flag:
            starts, _ = state
            return self._is_due(starts[0], until)

        def visit_next(state: tuple[Starts, Carry]) -> tuple[Starts, Carry]:
            starts, carry = state
            return self._following(starts, first, until), visit(*self.read(starts), carry)

        starts = (first,) * self.pathway.arity
        if not on_cpu():  # one wide chunk mostly holds them all, and the loop then takes no turn
            starts, carry = visit_next((starts, carry))
            if self.spikes.capacity <= self.chunk:
                return carry
        _, carry = lax.while_loop(has_more, visit_next, (starts, carry))
        return carry

    def _is_due(self, slot: Index, until: Time) -> Flag:
        return shared_by_lanes(has_come(get(self.spikes.times, slot), until), self.in_lanes)

    def _following(self, starts: Starts, first: Index, until: Time) -> Starts:
        """The next chunk. Those of an n-ary term count up like the digits of a number."""
        following, step = list(starts), jnp.int32(self.chunk)
        for axis in range(self.pathway.arity - 1, 0, -1):
            goes_on = self._is_due(starts[axis] + step, until)
            following[axis] = jnp.where(goes_on, starts[axis] + step, first)
            step = jnp.where(goes_on, 0, step)
        following[0] += step
        return tuple(following)


def windows_of(neuron: Neuron, seen: SeenSpikes) -> list[Window]:
    """One for each of `neuron.pathways`."""
    chunks, in_lanes = neuron.layout
    all_stamps = [*seen.stamps, *[NO_STAMPS] * (len(chunks) - len(seen.stamps))]
    return [
        Window(pathway, seen.queue_of(pathway), chunk, in_lanes, stamps, seen.neuron)
        for pathway, chunk, stamps in zip(neuron.pathways, chunks, all_stamps, strict=True)
    ]


def sum_over_windows(
    neuron: Neuron,
    seen: SeenSpikes,
    time: Time,
    of_summands: Callable[[Pathway, Summands], PyTree],
    start: Carry,
) -> Carry:
    """`start`, plus `of_summands` summed over everything that acts on the neuron at `time`."""

    def add_window(window: Window, total: Carry) -> Carry:
        def add_chunk(_: Chunk, summands: Summands, total: Carry) -> Carry:
            parts = of_summands(window.pathway, summands)
            return jax.tree.map(lambda so_far, part: so_far + part.sum(), total, parts)

        return window.fold(window.oldest(time), time, add_chunk, total)

    total = start
    for window in windows_of(neuron, seen):
        total = add_window(window, total)
    return total


class Span(NamedTuple):
    """The part of a window from one slot to one time."""

    window: Window
    first: Index
    until: Time


def sum_over_spans(
    spans: Sequence[Span], of_summands: Callable[[Window, Chunk, Summands], PyTree], zero: Carry
) -> Carry:
    """The sum of `of_summands` over some spans. This is the search's inner loop.

    It adds whole chunks to a vector and sums that once, which a CPU vectorises.
    """

    def add_span(span: Span, total: Carry) -> Carry:
        window, first, until = span

        def add_chunk(chunk: Chunk, summands: Summands, vectors: Carry) -> Carry:
            return jax.tree.map(jnp.add, vectors, of_summands(window, chunk, summands))

        blank = jnp.zeros((window.chunk,) * window.pathway.arity, until.dtype)
        vectors = window.fold(first, until, add_chunk, jax.tree.map(lambda _: blank, zero))
        return jax.tree.map(lambda so_far, x: so_far + sum_by_halves(x.ravel()), total, vectors)

    total = zero
    for span in spans:
        total = add_span(span, total)
    return total


def potential(neuron: Neuron, seen: SeenSpikes, time: Time) -> Scalar:
    """Eq 1."""
    extra = jnp.zeros_like(time) if neuron.extra is None else neuron.extra.potential(time)
    return sum_over_windows(
        neuron, seen, time, lambda _, summands: summands.values(time, neuron.memory), extra
    )


def shared_by_lanes(value: Shaped[Array, ""], in_lanes: bool) -> Shaped[Array, ""]:
    """For neurons that run side by side, the largest value of any of them.

    If they all read the same slot of a queue, none of them has to gather.
    """
    return lax.pmax(value.astype(jnp.int32), LANES).astype(value.dtype) if in_lanes else value

"""The membrane potential (Eq 1, 2) of one neuron, as a sum over the spikes that still act."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import cut, get, take
from ..._xla.cpu import on_cpu
from ..._xla.native import LANES
from ..queue import Queue, has_come

Carry = TypeVar("Carry")


class Seen(NamedTuple):
    """The spikes that reach a neuron: from the layer before, and from its own group."""

    incoming: Queue
    own: Queue


class Constants(NamedTuple):
    """What shapes the responses of a pathway: the fields of `Pathway` with these names."""

    weights: Any
    delays: Any
    kernel: Any
    landmarks: Any


class Tuples(NamedTuple):
    """Some tuples of spikes, with one axis for each place in a tuple. Most have one place."""

    emitted: tuple[Array, ...]
    delays: tuple[Array, ...]
    weight: Array
    kernel: Any
    landmarks: Any

    def ages(self, time: Array) -> list[Array]:
        return [time - (emitted + delay) for emitted, delay in zip(self.emitted, self.delays)]

    def expiry(self, memory: float) -> Array:
        first = self.emitted[0]
        for emitted in self.emitted[1:]:
            first = jnp.minimum(first, emitted)
        return first + memory

    def shares(self, time: Array, memory: float) -> Array:
        """What each tuple adds to the potential."""
        response = self.weight * self.kernel(*self.ages(time))
        return jnp.where(time < self.expiry(memory), response, 0)


class Chunk(NamedTuple):
    """Where some tuples come from."""

    starts: tuple[Array, ...]  # places in the queue
    sources: tuple[Array, ...]
    synapses: Array  # places in the flat weights


def by_spike(constant: Array, sources: Array) -> Array | None:
    """`[neurons, spikes, ...]` from `[neurons, sources, ...]`; None if all sources share it."""
    if constant.shape[1] == 1:
        return None
    if len(sources) == 1:
        return lax.dynamic_index_in_dim(constant, sources[0], 1, allow_negative_indices=False)
    return constant.at[:, sources].get(mode="clip", wrap_negative_indices=False)


class Pathway(eqx.Module):
    """One kind of contribution to a neuron's potential: PSPs, an n-ary term, or the AHP.

    Each constant is one value, or one a source. `stamps` may hold it for each spike in the queue
    as well, as `[neurons, places, ...]`, and then that counts.
    """

    weights: Array  # one axis for each place in a tuple
    delays: Array
    kernel: Any
    landmarks: Any
    reach: Array  # how long after its emission a spike adds more than rounding error
    latency: Array  # the longest delay
    is_own: bool = eqx.field(static=True)
    arity: int = eqx.field(static=True)
    chunk: int = eqx.field(static=True)  # spikes that are evaluated together
    in_lanes: bool = eqx.field(static=True)  # see `native.side_by_side`
    stamps: Constants | None = None  # a leaf of None is looked up by source
    row: Array | None = None  # this neuron's, in `stamps`

    @property
    def constants(self) -> Constants:
        return Constants(self.weights, self.delays, self.kernel, self.landmarks)

    def stamps_for(self, events: Queue) -> Constants | None:
        """Looks the constants up for every spike now, and not at every step of the search."""
        if self.arity > 1 or self.is_own or self.chunk == 1 or not on_cpu():
            return None
        return jax.tree.map(lambda x: by_spike(x, events.sources), self.constants)

    def pick(self, name: str, start: Array, sources: tuple[Array, ...]) -> Any:
        """A constant for some tuples. The spikes in their first place lie from `start` on."""

        def of(constant: Array, stamps: Array | None = None) -> Array:
            if stamps is None:
                return take(constant, self._flat(sources))
            corner: Any = self.row, start, *[jnp.int32(0)] * (stamps.ndim - 2)
            sizes = 1, sources[0].size, *stamps.shape[2:]
            stamps = lax.dynamic_slice(stamps, corner, sizes, allow_negative_indices=False)
            if len(sources) == 1:
                return stamps.reshape(sources[0].shape)
            places = jnp.arange(sources[0].size, dtype=jnp.int32).reshape(sources[0].shape)
            return take(stamps, self._flat((places, *sources[1:])))

        stamps = () if self.stamps is None else (getattr(self.stamps, name),)
        return jax.tree.map(of, getattr(self, name), *stamps)

    def events(self, seen: Any) -> Any:
        return seen.own if self.is_own else seen.incoming

    def of_all_lanes(self, value: Array) -> Array:
        """The largest value. With one place in a queue for all lanes, none has to gather."""
        return (
            lax.pmax(value.astype(jnp.int32), LANES).astype(value.dtype) if self.in_lanes else value
        )

    def oldest(self, seen: Seen, time: Array, near: Array | None = None) -> Array:
        """The place of the first spike that acts at `time`, or an earlier one.

        It is quicker to find from such a place for an earlier time, if that is `near`.
        """
        events = self.events(seen)
        if self.in_lanes or events.capacity <= self.chunk:
            return jnp.int32(0)
        since = time - self.reach
        return events.count_before(since) if near is None else events.skip_to(since, near)

    def fold(
        self,
        seen: Seen,
        first: Array,
        until: Array,
        visit: Callable[[Chunk, Tuples, Carry], Carry],
        carry: Carry,
    ) -> Carry:
        """Visits all tuples of the spikes from place `first` to time `until`, chunk by chunk.

        It may visit later spikes too, which must change nothing.
        """
        events = self.events(seen)

        def is_due(start: Array) -> Array:
            return self.of_all_lanes(has_come(get(events.times, start), until))

        def visit_next(state: tuple[tuple, Carry]) -> tuple[tuple, Carry]:
            starts, carry = state
            following, step = list(starts), jnp.int32(self.chunk)
            for axis in range(self.arity - 1, 0, -1):  # as the digits of a counter
                goes_on = is_due(starts[axis] + step)
                following[axis] = jnp.where(goes_on, starts[axis] + step, first)
                step = jnp.where(goes_on, 0, step)
            following[0] += step
            return tuple(following), visit(*self.tuples(events, starts), carry)

        state = (first,) * self.arity, carry
        if not on_cpu():  # one wide chunk mostly holds them all, and the loop then takes no turn
            state = visit_next(state)
            if events.capacity <= self.chunk:
                return state[1]
        return lax.while_loop(lambda state: is_due(state[0][0]), visit_next, state)[1]

    def tuples(self, events: Queue, starts: tuple[Any, ...]) -> tuple[Chunk, Tuples]:
        def along_own_axes(values: Array) -> tuple[Array, ...]:
            shapes = [(-1,) + (1,) * later for later in reversed(range(self.arity))]
            return tuple(cut(values, x, self.chunk).reshape(y) for x, y in zip(starts, shapes))

        emitted, sources = along_own_axes(events.times), along_own_axes(events.sources)
        delays = tuple(self.pick("delays", x, (y,)) for x, y in zip(starts, sources))
        weight = self.pick("weights", starts[0], sources)
        shape = (self.pick(name, starts[0], sources[:1]) for name in ("kernel", "landmarks"))
        return Chunk(starts, sources, self._flat(sources)), Tuples(emitted, delays, weight, *shape)

    def _flat(self, indices: tuple[Array, ...]) -> Array:
        flat = indices[0]
        for index in indices[1:]:
            flat = flat * self.weights.shape[-1] + index
        return flat


class Extra(Protocol):
    """A part of a neuron's potential from outside the window. Only forward mode takes one."""

    @property
    def latest(self) -> Array:
        """The neuron's last spike before those of its log."""

    def potential(self, time: Array) -> Array: ...


class Neuron(eqx.Module):
    """All that a neuron's spikes depend on, apart from the spikes that it sees."""

    pathways: tuple[Pathway, ...]  # the AHP comes last
    threshold: Array
    refractory: Array
    memory: float = eqx.field(static=True)
    extra: Extra | None

    def total(
        self, seen: Seen, time: Array, of: Callable[[Pathway, Tuples], Any], zero: Any
    ) -> Any:
        """The sum of `of` over all tuples that act at `time`."""
        for pathway in self.pathways:

            def add(_: Chunk, tuples: Tuples, total: Any, pathway: Pathway = pathway) -> Any:
                return jax.tree.map(lambda x, y: x + y.sum(), total, of(pathway, tuples))

            zero = pathway.fold(seen, pathway.oldest(seen, time), time, add, zero)
        return zero

    @property
    def in_lanes(self) -> bool:
        return self.pathways[0].in_lanes

    def one_by_one(self) -> "Neuron":
        return replace(self, pathways=tuple(replace(x, in_lanes=False) for x in self.pathways))

    def at(self, index: Array) -> "Neuron":
        """One of many neurons. It keeps the stamps of all, since its row would be a long copy."""
        one = get(self.without_stamps(), index)
        pathways = zip(one.pathways, self.pathways)
        return replace(
            one, pathways=tuple(replace(x, stamps=y.stamps, row=index) for x, y in pathways)
        )

    def with_stamps(self, stamps: Iterable[Constants | None]) -> "Neuron":
        pathways = zip(self.pathways, stamps, strict=True)
        return replace(self, pathways=tuple(replace(x, stamps=y) for x, y in pathways))

    def without_stamps(self) -> "Neuron":
        return replace(
            self, pathways=tuple(replace(x, stamps=None, row=None) for x in self.pathways)
        )

    def potential(self, seen: Seen, time: Array) -> Array:
        extra = jnp.zeros_like(time) if self.extra is None else self.extra.potential(time)
        return self.total(seen, time, lambda _, x: x.shares(time, self.memory), extra)

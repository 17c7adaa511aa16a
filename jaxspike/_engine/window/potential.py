"""The membrane potential (Eq 1, 2) of one neuron, as a sum over the spikes that still act."""

from collections.abc import Callable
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


class Stamps(NamedTuple):
    """The weights that spikes which arrived before `until` keep."""

    weights: Array  # [events, ...]
    until: Array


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


class Pathway(eqx.Module):
    """One kind of contribution to a neuron's potential: PSPs, an n-ary term, or the AHP.

    Each constant is one value, or one a source, or after `spread` one for each place in the queue.
    """

    weights: Array  # one axis for each place in a tuple
    delays: Array
    kernel: Any
    landmarks: Any
    reach: Array  # how long after its emission a spike adds more than rounding error
    latency: Array  # the longest delay
    stamps: Stamps | None
    is_own: bool = eqx.field(static=True)
    arity: int = eqx.field(static=True)
    chunk: int = eqx.field(static=True)  # spikes that are evaluated together
    in_lanes: bool = eqx.field(static=True)  # see `native.side_by_side`
    spread_out: tuple[str, ...] = eqx.field(static=True, default=())

    def spread(self, events: Queue, *names: str) -> "Pathway":
        """Looks these constants up for every spike now, and not at every step of the search."""
        if self.arity > 1 or self.is_own or self.chunk == 1 or not on_cpu():
            return self

        def of_spikes(constant: Array) -> Array:
            return (
                constant
                if constant.shape[-1] == 1
                else constant.at[..., events.sources].get(mode="promise_in_bounds")
            )

        changes = {name: jax.tree.map(of_spikes, getattr(self, name)) for name in names}
        return replace(self, spread_out=names, **changes)

    def pick(self, name: str, start: Array, indices: Array) -> Any:
        """Constants for some spikes, given their first place and their `indices` in the table."""

        def of(constant: Array) -> Array:
            if name not in self.spread_out or constant.size == 1:
                return take(constant, indices)
            return cut(constant, start, indices.size).reshape(indices.shape)

        return jax.tree.map(of, getattr(self, name))

    def events(self, seen: Any) -> Any:
        return seen.own if self.is_own else seen.incoming

    def of_all_lanes(self, value: Array) -> Array:
        """The largest value. With one place in a queue for all lanes, none has to gather."""
        return (
            lax.pmax(value.astype(jnp.int32), LANES).astype(value.dtype) if self.in_lanes else value
        )

    def oldest(self, seen: Seen, time: Array) -> Array:
        """The place of the first spike that acts at `time`."""
        return jnp.int32(0) if self.in_lanes else self.events(seen).count_before(time - self.reach)

    def fold(
        self,
        seen: Seen,
        first: Array,
        until: Array,
        visit: Callable[[Chunk, Tuples, Carry], Carry],
        carry: Carry,
    ) -> Carry:
        """Visits all tuples of the spikes from place `first` to time `until`, chunk by chunk."""
        events = self.events(seen)

        def over(starts: tuple[Array, ...], carry: Carry) -> Carry:
            if len(starts) == self.arity:
                return visit(*self.tuples(events, starts), carry)
            return lax.while_loop(
                lambda state: self.of_all_lanes(has_come(get(events.times, state[0]), until)),
                lambda state: (state[0] + self.chunk, over((*starts, state[0]), state[1])),
                (first, carry),
            )[1]

        return over((), carry)

    def tuples(self, events: Queue, starts: tuple[Any, ...]) -> tuple[Chunk, Tuples]:
        def along_own_axes(values: Array) -> tuple[Array, ...]:
            shapes = [(-1,) + (1,) * later for later in reversed(range(self.arity))]
            return tuple(cut(values, x, self.chunk).reshape(y) for x, y in zip(starts, shapes))

        emitted, sources = along_own_axes(events.times), along_own_axes(events.sources)
        delays = tuple(self.pick("delays", *place) for place in zip(starts, sources))
        synapses = self._flat(sources)
        weight = self.pick("weights", starts[0], synapses)
        if self.stamps is not None:
            stamped = cut(self.stamps.weights, starts[0], self.chunk)
            if self.arity > 1:
                rows = jnp.arange(self.chunk, dtype=jnp.int32).reshape(sources[0].shape)
                stamped = take(stamped, self._flat((rows, *sources[1:])))
            weight = jnp.where(emitted[0] + delays[0] < self.stamps.until, stamped, weight)
        shape = (self.pick(name, starts[0], sources[0]) for name in ("kernel", "landmarks"))
        return Chunk(starts, sources, synapses), Tuples(emitted, delays, weight, *shape)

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

    def spread(self, incoming: Queue, *names: str) -> "Neuron":
        return replace(self, pathways=tuple(x.spread(incoming, *names) for x in self.pathways))

    def potential(self, seen: Seen, time: Array) -> Array:
        extra = jnp.zeros_like(time) if self.extra is None else self.extra.potential(time)
        return self.total(seen, time, lambda _, x: x.shares(time, self.memory), extra)

"""A layer while the online rule runs: its state, with room for new spikes."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.clock import after
from ..._engine.queue import OwnQueue, Queue
from ..._engine.window.locate import Activity
from ..._engine.window.perturbation import Totals, pull_back
from ..._engine.window.potential import Neuron, Seen
from ..._xla.arrays import cut, get, put, where
from . import stamps
from .ledger import Ledger, Row
from .settings import Settings
from .state import LayerState


class Source(NamedTuple):
    """What drives a layer: the inputs, or the log of the layer before."""

    queue: Queue
    fired: Array | None  # see `Running`; None for the inputs


class Running(NamedTuple):
    neurons: Neuron  # with stamps for every place in the queues that they read
    activity: Activity
    log: Queue  # a history, and then room for as many new spikes
    fired: Array  # how many new spikes it holds
    own: Queue | None  # see `LayerState`
    waiting: Array
    unstamped: tuple[Array, ...]  # for each projection, the next place to stamp
    ledger: Ledger

    @classmethod
    def open(
        cls, state: LayerState, neurons: Neuron, incoming: Queue, last_update: Array
    ) -> "Running":
        log = state.log.with_room(state.log.capacity)
        marks = [
            stamps.for_queue(pathway, pathway.events(Seen(incoming, log)), kept, last_update)
            for pathway, kept in zip(neurons.pathways, state.stamps)
        ]
        neurons = neurons.with_stamps([*marks, None])
        own = state.own
        queues = (
            None if own is None else jax.vmap(OwnQueue.of)(own, jnp.zeros(own.shape, jnp.int32))
        )
        layer = cls(
            neurons, state.activity, log, jnp.int32(0), queues, state.waiting, (), state.ledger
        )
        return layer.to_restamp(incoming, last_update)

    def close(self, source: Source, names: tuple[str, ...]) -> LayerState:
        """Keeps the last spikes, and their stamps with these `names`. Inputs are all kept."""

        def kept(pathway: Any) -> Any:
            marks = stamps.only(pathway.stamps, names)
            queue, fired = self.as_source() if pathway.is_own else source
            start, size = (0, queue.capacity) if fired is None else (fired, queue.capacity // 2)
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size, 1), marks)

        return LayerState(
            self.activity,
            Queue.of(*(cut(x, self.fired, self.history) for x in self.log)),
            None if self.own is None else self.own.times[:, : self.own.capacity],
            self.waiting,
            tuple(map(kept, self.neurons.pathways[:-1])),
            self.ledger.renumbered(
                self.fired, jnp.int32(0) if source.fired is None else source.fired
            ),
        )

    @property
    def history(self) -> int:
        return self.log.capacity // 2

    @property
    def size(self) -> int:
        return len(self.neurons.threshold)

    def as_source(self) -> Source:
        return Source(self.log, self.fired)

    def seen(self, incoming: Queue) -> Seen:
        return Seen(incoming, self.log if self.own is None else self.own)

    def waiting_spike(self) -> Array:
        """The time of the next spike to get its update."""
        return get(self.log.times, self.history + self.fired - self.waiting)

    def stamped_until(self, incoming: Queue) -> Array:
        seen, pathways = Seen(incoming, self.log), self.neurons.pathways
        times = [get(x.events(seen).times, place) for x, place in zip(pathways, self.unstamped)]
        return jnp.stack(times).min()

    def to_restamp(self, incoming: Queue, update: Array) -> "Running":
        seen, clock = Seen(incoming, self.log), self.activity.earliest_clock()
        places = (
            stamps.first_under_way(pathway, pathway.events(seen), update, clock)
            for pathway in self.neurons.pathways[:-1]
        )
        return self._replace(unstamped=tuple(places))

    def seek(
        self, incoming: Queue, limit: Array, stamp_until: Array, last_update: Array
    ) -> "Running":
        seen, (*synaptic, ahp) = Seen(incoming, self.log), self.neurons.pathways
        pathways, places = zip(
            *(
                stamps.stamp(pathway, pathway.events(seen), place, stamp_until, last_update)
                for pathway, place in zip(synaptic, self.unstamped)
            )
        )
        layer = self._replace(
            neurons=replace(self.neurons, pathways=(*pathways, ahp)), unstamped=places
        )
        limit = jnp.minimum(limit, layer.stamped_until(incoming))
        return layer._replace(
            activity=self.activity.seek(layer.neurons, self.seen(incoming), limit)
        )

    def fire(
        self, settings: Settings, source: Source, last_update: Array, neuron: Array, is_due: Any
    ) -> tuple["Running", Array]:
        """Logs the spike that a `neuron` has found, and records its derivatives.

        Also returns the age of the spike that had to make room for it.
        """
        time = jnp.where(is_due, get(self.activity.search.clock, neuron), 0)
        if self.own is None:
            group, earlier, own = jnp.int32(0), self.log, None
            dropped = get(earlier.times, self.fired)
        else:  # without the barrier, XLA would copy the queues of all neurons
            group, earlier = neuron, lax.optimization_barrier(get(self.own, neuron))
            dropped, times, room = earlier.times[0], earlier.times, earlier.capacity
            pushed = jnp.concatenate([times[1:room], time[None], times[room:]])
            own = self.own._replace(
                times=put(self.own.times, neuron, jnp.where(is_due, pushed, times))
            )
        row = self._row(settings, source, earlier, last_update, neuron, time)
        spike = Queue(jnp.where(is_due, time, jnp.inf), neuron)
        layer = self._replace(
            activity=where(is_due, self.activity.fire(self.neurons, neuron), self.activity),
            log=put(self.log, self.history + self.fired, spike),
            fired=self.fired + is_due,
            own=own,
            ledger=self.ledger.record(group, row._replace(member=neuron - group), is_due),
        )
        return layer, time - dropped

    def _row(
        self,
        settings: Settings,
        source: Source,
        own: Queue,
        last_update: Array,
        index: Array,
        time: Array,
    ) -> Row:
        neuron, seen = self.neurons.at(index), Seen(source.queue, own)
        totals = Totals(
            jax.tree.map(jnp.zeros_like, settings.parameters.differentiated(neuron)),
            None if source.fired is None else jnp.zeros_like(seen.incoming.times),
            jnp.zeros_like(seen.own.times),
        )
        moves = jnp.ones_like(time)
        if settings.parameters.changes_neurons:  # an update that fires a neuron fixes the time
            ready = after(get(self.activity.latest, index), neuron.refractory)
            moves = jnp.where((time == last_update) & (time > ready), 0, moves)
        by_neuron, by_source, by_own = pull_back(
            neuron, seen, time, moves, totals, settings.simplified
        )
        assert by_own is not None
        source_fired = jnp.int32(0) if source.fired is None else source.fired
        return Row(
            tuple(jax.tree.leaves(by_neuron)),
            cut(by_own, self.fired if self.own is None else 0, self.ledger.room),
            None if by_source is None else cut(by_source, source_fired, source.queue.capacity // 2),
            index,
            self.fired,
            source_fired,
        )

"""A layer while the online rule runs: its stored state, with free slots for new spikes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._common.types import Flag, Index, Time
from ..._engine.clock import after
from ..._engine.queue import OwnQueue, Queue
from ..._engine.window.locate import Activity
from ..._engine.window.one_spike import ByCause, pull_back
from ..._engine.window.potential import Constants, Neuron, Pathway
from ..._engine.window.windows import SeenSpikes
from ..._xla.arrays import get, put, read_slice, tree_where
from . import stamping
from .ledger import Ledger, Row
from .settings import Settings
from .state import LayerState


class Source(NamedTuple):
    """What drives a layer: the inputs, or the log of the layer before."""

    queue: Queue
    fired: Index | None  # how many new spikes that log holds; None for the inputs

    def fired_or_zero(self) -> Index:
        return jnp.int32(0) if self.fired is None else self.fired


class RunningLayer(NamedTuple):
    """The fields that have no comment are those of `LayerState`."""

    neurons: Neuron  # with the present weights
    stamps: tuple[Constants, ...]  # by synaptic pathway, for every slot of the queue that it reads
    activity: Activity
    log: Queue  # a history, and then as many slots for new spikes
    fired: Index  # how many new spikes it holds
    own: Queue | None
    waiting: Index
    unstamped: tuple[Index, ...]  # by synaptic pathway, the next slot to stamp
    ledger: Ledger

    @classmethod
    def open(
        cls, state: LayerState, neurons: Neuron, incoming: Queue, last_update: Time
    ) -> "RunningLayer":
        log = state.log.with_free_slots(state.log.capacity)
        seen = SeenSpikes(incoming, log)
        stamps = tuple(
            stamping.for_queue(pathway, seen.queue_of(pathway), kept, last_update)
            for pathway, kept in zip(neurons.synaptic, state.stamps)
        )
        own = None
        if state.own is not None:
            own = jax.vmap(OwnQueue.padded)(state.own, jnp.zeros(state.own.shape, jnp.int32))
        layer = cls(
            neurons=neurons,
            stamps=stamps,
            activity=state.activity,
            log=log,
            fired=jnp.int32(0),
            own=own,
            waiting=state.waiting,
            unstamped=(),
            ledger=state.ledger,
        )
        return layer._replace(unstamped=layer.first_to_restamp(incoming, last_update))

    def close(self, source: Source, stamped: tuple[str, ...]) -> LayerState:
        """Keeps the last spikes, and of their stamps those with the names in `stamped`."""

        def kept(pathway: Pathway, stamps: Constants) -> Constants:
            queue, fired = self.as_source() if pathway.is_own else source
            # The stamps of the inputs are all kept, until the segment ends.
            start, size = (0, queue.capacity) if fired is None else (fired, queue.capacity // 2)
            return jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, start, size, axis=1),
                stamping.only(stamps, stamped),
            )

        return LayerState(
            activity=self.activity,
            log=Queue.padded(*(read_slice(x, self.fired, self.history) for x in self.log)),
            own=None if self.own is None else self.own.times[:, : self.own.capacity],
            waiting=self.waiting,
            stamps=tuple(map(kept, self.neurons.synaptic, self.stamps)),
            ledger=self.ledger.renumbered(self.fired, source.fired_or_zero()),
        )

    @property
    def history(self) -> int:
        """How many slots of the log are for earlier spikes."""
        return self.log.capacity // 2

    @property
    def size(self) -> int:
        return len(self.neurons.threshold)

    @property
    def is_recurrent(self) -> bool:
        return self.own is None

    def has_free_slot(self) -> Flag:
        return self.fired < self.history

    def as_source(self) -> Source:
        return Source(self.log, self.fired)

    def waiting_spike(self) -> Time:
        """The time of the next spike to get its update."""
        return get(self.log.times, self.history + self.fired - self.waiting)

    def stamped_until(self, incoming: Queue) -> Time:
        """The time of the first spike whose stamps may be out of date."""
        queues = self._synaptic_queues(incoming)
        return jnp.stack([get(x.times, slot) for x, slot in zip(queues, self.unstamped)]).min()

    def first_to_restamp(self, incoming: Queue, update: Time) -> tuple[Index, ...]:
        """The value of `unstamped` after an `update`."""
        clock = self.activity.earliest_clock()
        return tuple(
            stamping.first_under_way(pathway, queue, update, clock)
            for pathway, queue in zip(self.neurons.synaptic, self._synaptic_queues(incoming))
        )

    def stamp(self, incoming: Queue, until: Time, last_update: Time) -> "RunningLayer":
        """Brings the stamps up to date, toward time `until`."""
        pathways, queues = self.neurons.synaptic, self._synaptic_queues(incoming)
        done = [
            stamping.stamp(pathway, queue, stamping.Stamped(stamps, slot), until, last_update)
            for pathway, queue, stamps, slot in zip(pathways, queues, self.stamps, self.unstamped)
        ]
        return self._replace(
            stamps=tuple(x.stamps for x in done), unstamped=tuple(x.next_slot for x in done)
        )

    def seek(self, incoming: Queue, limit: Time) -> "RunningLayer":
        """Searches toward `limit`, as far as the stamps are up to date."""
        limit = jnp.minimum(limit, self.stamped_until(incoming))
        seen = SeenSpikes(incoming, self.log if self.own is None else self.own, self.stamps)
        return self._replace(activity=self.activity.seek(self.neurons, seen, limit))

    def fire(
        self,
        settings: Settings,
        source: Source,
        last_update: Time,
        neuron: Index,
        is_due: Flag | bool,
    ) -> tuple["RunningLayer", Time]:
        """Logs the spike that a `neuron` has found, and records its derivatives.

        Also returns the age of the spike that its group forgets in exchange.
        """
        time = jnp.where(is_due, get(self.activity.search.clock, neuron), 0)
        if self.own is None:
            group, earlier, own = jnp.int32(0), self.log, None
            dropped = get(earlier.times, self.fired)
        else:  # without the barrier, XLA would copy the queues of all neurons
            group, earlier = neuron, lax.optimization_barrier(get(self.own, neuron))
            dropped, times, capacity = earlier.times[0], earlier.times, earlier.capacity
            pushed = jnp.concatenate([times[1:capacity], time[None], times[capacity:]])
            own = self.own._replace(
                times=put(self.own.times, neuron, jnp.where(is_due, pushed, times))
            )
        row = self._derivatives(settings, source, earlier, last_update, neuron, time)
        spike = Queue(jnp.where(is_due, time, jnp.inf), neuron)
        layer = self._replace(
            activity=tree_where(is_due, self.activity.fire(self.neurons, neuron), self.activity),
            log=put(self.log, self.history + self.fired, spike),
            fired=self.fired + is_due,
            own=own,
            ledger=self.ledger.record(group, row._replace(member=neuron - group), is_due),
        )
        return layer, time - dropped

    def _synaptic_queues(self, incoming: Queue) -> list[Queue]:
        return [SeenSpikes(incoming, self.log).queue_of(x) for x in self.neurons.synaptic]

    def _derivatives(
        self,
        settings: Settings,
        source: Source,
        own: Queue,
        last_update: Time,
        index: Index,
        time: Time,
    ) -> Row:
        """The ledger's row for a spike of neuron `index` at `time` (Eq 11)."""
        neuron, seen = get(self.neurons, index), SeenSpikes(source.queue, own, self.stamps, index)
        zeros = ByCause(
            neuron=jax.tree.map(jnp.zeros_like, settings.parameters.differentiated(neuron)),
            incoming=None if source.fired is None else jnp.zeros_like(seen.incoming.times),
            own=jnp.zeros_like(seen.own.times),
        )
        cotangent = jnp.ones_like(time)
        if settings.parameters.changes_neurons:
            # A spike that an update itself sets off is pinned to that update, and cannot move.
            ready = after(get(self.activity.latest, index), neuron.refractory)
            cotangent = jnp.where((time == last_update) & (time > ready), 0, cotangent)
        by_neuron, by_source, by_own = pull_back(
            neuron, seen, time, cotangent, zeros, settings.simplified
        )
        assert by_own is not None
        source_fired = source.fired_or_zero()
        if by_source is not None:
            by_source = read_slice(by_source, source_fired, source.queue.capacity // 2)
        return Row(
            by_arrays=tuple(jax.tree.leaves(by_neuron)),
            by_own=read_slice(by_own, self.fired if self.is_recurrent else 0, self.ledger.capacity),
            by_source=by_source,
            member=index,
            serial=self.fired,
            source_serial=source_fired,
        )

"""The buffers in which `locate` keeps the spikes that it has fired."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..._common.types import Index
from ..._xla.lanes import add_rows, gather, set_rows
from ..._xla.sorting import insert
from ..clock import after
from ..queue import PADDING, Queue
from .delivery import Boundary, Delivery, Pending
from .shapes import Constant, LaneIndices, LaneMask, PerLane, PerNeuron


class Spiking(NamedTuple):
    """Spikes, with all that the backward pass needs of each. Unused slots hold `inf`.

    For a whole layer the arrays are `[neurons, max_spikes]`, which the loops keep flat.
    """

    times: Float[Array, "*spikes"]
    slopes: Float[Array, "*spikes"]  # of the potential; `inf` if it jumped over the threshold


class Record(NamedTuple):
    """All that has been fired so far: neuron by neuron, and if the delivery needs it as a log."""

    spiking: Spiking  # flat
    counts: Int[Array, " neurons"]  # `max_spikes + 1` for a neuron that overflowed
    ready: PerNeuron  # the end of each neuron's refractory period
    spikes: Queue  # what the delivery reads: the inputs, and then any log
    log_end: Index  # the first unused slot of the log, in `spikes`

    @classmethod
    def begin(
        cls,
        delivery: Delivery[Pending],
        now: Boundary,
        incoming: Queue,
        history: Queue,
        max_spikes: int,
    ) -> tuple["Record", Queue]:
        """An empty record, and its log alone. The log starts with the layer's `history`."""
        circuit, dtype = delivery.circuit, now.time.dtype
        blank = jnp.full(circuit.size * max_spikes, jnp.inf, dtype)
        unused = blank[: 0 if delivery.needs_log is None else None]
        log = history.followed_by(Queue.padded(unused, jnp.zeros(len(unused), jnp.int32)))
        # `insert` needs early entries to stop at.
        log = Queue.blank_history(PADDING, dtype).followed_by(log)
        spikes = incoming if delivery.needs_log is None else circuit.joined(incoming, log)
        log_end = jnp.int32(len(incoming.times) + PADDING + history.capacity)
        counts = jnp.zeros(circuit.size, jnp.int32)
        return cls(Spiking(blank, blank), counts, now.ready, spikes, log_end), log

    def with_spikes(
        self,
        delivery: Delivery[Pending],
        neurons: LaneIndices,
        fires: LaneMask,
        new: Spiking,
        refractory: Constant,
    ) -> tuple["Record", PerLane]:
        """Adds the `new` spike of each lane that `fires`, and says when its neuron may fire again.

        For a neuron that overflows, that is never.
        """
        max_spikes = len(self.spiking.times) // len(self.counts)
        counts = add_rows(self.counts, neurons, fires.astype(jnp.int32))
        columns = gather(counts, neurons) - 1
        fits = fires & (columns < max_spikes)
        ready = jnp.where(fits, after(new.times, refractory), jnp.inf)
        slots = neurons * max_spikes + jnp.clip(columns, 0, max_spikes - 1)
        spiking = set_rows(self.spiking, slots, new, fits)
        all_ready = set_rows(self.ready, neurons, ready, fires)

        spikes, log_end = self.spikes, self.log_end
        if delivery.needs_log is not None:
            is_logged = fits & delivery.needs_log
            times = jnp.where(is_logged, new.times, jnp.inf)
            spikes = insert(spikes, log_end, Queue(times, neurons + delivery.circuit.channels))
            log_end += is_logged.sum(dtype=jnp.int32)
        return Record(spiking, counts, all_ready, spikes, log_end), ready

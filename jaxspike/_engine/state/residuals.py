"""What the forward pass of one trial leaves for the backward pass.

That is only the spike times and the potential's slope at each. No trace is kept, so the memory
that a gradient needs follows the number of spikes and not the length of the trial.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Flag, Index
from ..._xla.sorting import sort_in_loop
from ..queue import PADDING, Queue
from .circuit import Circuit
from .past import Past
from .record import Spiking
from .routes import Routes


class Log(NamedTuple):
    """A layer's spikes in order of time, and then `PADDING` unused entries; or a part of that."""

    times: Float[Array, "*spikes"]
    neurons: Int[Array, "*spikes"]
    slots: Int[Array, "*spikes"]  # of the spikes in the flattened `[neurons, max_spikes]` arrays


class Residuals(NamedTuple):
    """One trial's spikes, both neuron by neuron and in order of time, and what caused them."""

    incoming: Queue
    spiking: Spiking  # flat
    log: Log
    total: Index  # the number of spikes
    forgets: Flag  # whether spikes were made to expire
    routes: Routes
    past: Past | None

    @classmethod
    def from_spikes(
        cls, circuit: Circuit, spiking: Spiking, incoming: Queue, forgets: Flag, past: Past | None
    ) -> "Residuals":
        """Sorts the `[neurons, max_spikes]` spikes of a trial into a log."""
        flat, max_spikes = Spiking(*(x.ravel() for x in spiking)), spiking.times.shape[1]
        times, slots = sort_in_loop(flat.times, None, PADDING)
        log = Log(times, lax.div(slots, jnp.int32(max_spikes)), slots)
        total = Queue(times, slots).count_before(jnp.inf)
        return cls(incoming, flat, log, total, forgets, Routes.for_circuit(circuit, forgets), past)

    def max_spikes(self, circuit: Circuit) -> int:
        """The number of slots that each neuron has."""
        return len(self.spiking.times) // circuit.size

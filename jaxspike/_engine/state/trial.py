"""What the forward pass leaves for the backward one, and how a neuron's own spikes are related."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import larger
from ..._xla.batches import repeat
from ..._xla.lanes import gather, width
from ..._xla.sorting import sort_in_loop
from ..clock import after
from ..queue import PADDING, Queue
from .adjoint import Log
from .circuit import Circuit
from .locate import Spiking
from .routes import Routes


class Trial(NamedTuple):
    incoming: Queue
    spiking: Spiking  # flat
    log: Log
    total: Array  # the number of spikes
    forgets: Array
    routes: Routes

    @classmethod
    def of(cls, circuit: Circuit, spiking: Spiking, incoming: Queue, forgets: Array) -> "Trial":
        flat, room = Spiking(*(x.ravel() for x in spiking)), spiking.times.shape[1]
        times, places = sort_in_loop(flat.times, None, PADDING)
        log = Log(times, lax.div(places, jnp.int32(room)), places)
        total = Queue(times, places).count_before(jnp.inf)
        return cls(incoming, flat, log, total, forgets, Routes.of(circuit, forgets))


def over_later_spikes(
    circuit: Circuit, trial: Trial, multipliers: Array, spikes: Log, is_real: Array
) -> tuple[Array, Array]:
    """For some spikes, sums over the later ones of the same neuron that their resets reach.

    The terms are `multiplier · exp(-age / tau)`, and that times the age.
    """
    room, size = len(multipliers) // circuit.size, width(16)
    rate = gather(circuit.neurons.leaks[circuit.neurons.reset_trace].membrane, spikes.neurons)
    reach = (8 - math.log(jnp.finfo(rate.dtype).eps)) / rate
    expiry = spikes.times + jnp.where(trial.forgets, jnp.minimum(reach, circuit.memory), reach)
    ends = (spikes.neurons + 1) * room

    def look_up(ahead: Array) -> tuple[Array, Array, Array]:
        places = spikes.places + ahead[:, None]
        times = gather(trial.spiking.times, places)
        return places, times, is_real & (places < ends) & (times < expiry)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        places, times, counts = look_up(carry[0] + jnp.arange(size, dtype=jnp.int32))
        ages = jnp.where(counts, times - spikes.times, 0)
        terms = jnp.where(counts, gather(multipliers, places) * jnp.exp(-ages * rate), 0)
        return carry[0] + size, carry[1] + terms.sum(0), carry[2] + (terms * ages).sum(0)

    zeros = jnp.zeros_like(spikes.times)
    return repeat(lambda x: look_up(x[0][None])[2].any(), step, (jnp.int32(1), zeros, zeros))[1:]


def are_released(circuit: Circuit, trial: Trial, spikes: Log) -> Array:
    """Whether spikes came as soon as the refractory period was over."""
    room = len(trial.spiking.times) // circuit.size
    earlier = gather(trial.spiking.times, larger(spikes.places - 1, 0))
    ready = after(earlier, gather(circuit.neurons.refractory, spikes.neurons))
    return (spikes.places > spikes.neurons * room) & (spikes.times <= ready)

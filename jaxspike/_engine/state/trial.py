"""What the forward pass leaves for the backward one, and how a neuron's own spikes are related."""

import math
from functools import reduce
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
from .past import Past
from .routes import Routes
from .traces import add

Sums = tuple[Array, ...]  # one for each exponential of the AHP


class Trial(NamedTuple):
    incoming: Queue
    spiking: Spiking  # flat
    log: Log
    total: Array  # the number of spikes
    forgets: Array
    routes: Routes
    past: Past | None

    @classmethod
    def of(
        cls, circuit: Circuit, spiking: Spiking, incoming: Queue, forgets: Array, past: Past | None
    ) -> "Trial":
        flat, room = Spiking(*(x.ravel() for x in spiking)), spiking.times.shape[1]
        times, places = sort_in_loop(flat.times, None, PADDING)
        log = Log(times, lax.div(places, jnp.int32(room)), places)
        total = Queue(times, places).count_before(jnp.inf)
        return cls(incoming, flat, log, total, forgets, Routes.of(circuit, forgets), past)


def over_later_spikes(
    circuit: Circuit, trial: Trial, multipliers: Array, spikes: Log, is_real: Array
) -> tuple[Sums, Sums]:
    """For some spikes, sums over the later ones of the same neuron that their AHPs reach.

    The terms are `multiplier · exp(-age / tau)`, and that times the age.
    """
    room, size = len(multipliers) // circuit.size, width(16)
    rates = gather(circuit.neurons.ahp_rates, spikes.neurons)
    reach = (8 - math.log(jnp.finfo(multipliers.dtype).eps)) / reduce(jnp.minimum, rates)
    expiry = spikes.times + jnp.where(trial.forgets, jnp.minimum(reach, circuit.memory), reach)
    ends = (spikes.neurons + 1) * room

    def look_up(ahead: Array) -> tuple[Array, Array, Array]:
        places = spikes.places + ahead[:, None]
        times = gather(trial.spiking.times, places)
        return places, times, is_real & (places < ends) & (times < expiry)

    def step(carry: tuple[Array, Sums, Sums]) -> tuple[Array, Sums, Sums]:
        places, times, counts = look_up(carry[0] + jnp.arange(size, dtype=jnp.int32))
        ages = jnp.where(counts, times - spikes.times, 0)
        later = jnp.where(counts, gather(multipliers, places), 0)
        terms = [later * jnp.exp(-ages * rate) for rate in rates]
        sums = tuple(x.sum(0) for x in terms), tuple((x * ages).sum(0) for x in terms)
        return carry[0] + size, add(carry[1], sums[0]), add(carry[2], sums[1])

    zeros = (jnp.zeros_like(spikes.times),) * len(rates)
    return repeat(lambda x: look_up(x[0][None])[2].any(), step, (jnp.int32(1), zeros, zeros))[1:]


def are_first(circuit: Circuit, trial: Trial, spikes: Log) -> Array:
    """Whether spikes are the first of their neurons in this run."""
    return spikes.places <= spikes.neurons * (len(trial.spiking.times) // circuit.size)


def are_released(circuit: Circuit, trial: Trial, spikes: Log) -> Array:
    """Whether spikes came as soon as the refractory period was over."""
    earlier = gather(trial.spiking.times, larger(spikes.places - 1, 0))
    before_run = -jnp.inf if trial.past is None else gather(trial.past.latest, spikes.neurons)
    earlier = jnp.where(are_first(circuit, trial, spikes), before_run, earlier)
    return spikes.times <= after(earlier, gather(circuit.neurons.refractory, spikes.neurons))

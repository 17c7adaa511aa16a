"""The loops that sum multipliers over later spikes, to give the adjoint wherever it is needed.

A `Sweep` reads the adjoint at the arrivals of spikes, from the last spike to the first. With a
delay on each synapse, a spike lands on its targets at different times. So the sum has two parts:

- The *far* spikes come after even the longest delay. A `Tail` holds their adjoint for all neurons,
  and is carried back in time, so each spike of the layer is added to it once.
- The *near* spikes come between the shortest delay and the tail. They are added singly.

For a neuron's AHP, `sum_over_later_spikes` needs no sweep: it reads that neuron's own next spikes.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import fast_max, fast_min, get, has_tangent
from ..._xla.batches import cond_on_batch
from ..._xla.lanes import add_columns, add_rows, gather, gather_entries, lane_count, skip_unless
from ..queue import Queue
from .adjoint import Adjoint, AdjointLeak, by_arrival_time
from .circuit import Circuit, PerDrop
from .loops import entries_before, while_index
from .residuals import Log, Residuals
from .routes import Route
from .shapes import LaneIndices, LaneMask, PerLane, PerSlot, Values
from .traces import Trace, add

_NEAR_LANES = 32  # spikes of the log that are set against an arrival together
_SPARE_TAUS = 8  # for which an AHP is followed after it falls below rounding, as many may add up


class Tail(NamedTuple):
    """The adjoint of the log's spikes from index `first` on, at a `time` before them all.

    The tails of several routes may be stacked along a first axis.
    """

    time: Float[Array, "*routes"]
    first: Int[Array, "*routes"]
    adjoint: Adjoint

    @classmethod
    def empty(cls, circuit: Circuit, trial: Residuals, leak: AdjointLeak) -> "Tail":
        """The tail at the trial's last spike, which holds none yet."""
        adjoint = leak.zero(circuit.size, trial.log.times.dtype)
        latest = jnp.where(trial.total > 0, get(trial.log.times, trial.total - 1), 0)
        return cls(latest, trial.total, adjoint)


class _Senders(NamedTuple):
    """The spikes at whose arrivals the adjoint is read."""

    times: PerLane
    sources: LaneIndices
    is_real: LaneMask


class Sweep(NamedTuple):
    """Reads the adjoint at the landings of one route's spikes, from the last to the first."""

    circuit: Circuit
    route: Route
    leak: AdjointLeak  # of the trace that the route feeds
    log: Log
    multipliers: PerSlot

    def read(self, tail: Tail, spikes: Queue, is_real: LaneMask) -> tuple[Tail, Adjoint]:
        """Moves the tail back to some `spikes`, and gives the adjoint where each arrives.

        The adjoint is `[lanes, neurons]`, and zero in the lanes that are not real. For an expiry
        it is negative, and takes back what the arrival gave to the spikes that have forgotten it.
        """
        latest = jnp.where(is_real, spikes.times, -jnp.inf).max()
        latest = jnp.where(is_real.any(), latest, jnp.finfo(latest.dtype).max / 4)
        senders = _Senders(jnp.where(is_real, spikes.times, latest), spikes.sources, is_real)
        tail = self._move_back(tail, latest + self.route.longest)
        return tail, self._at_arrivals(tail, senders)

    def by_arrival(self, adjoint: Trace, sources: LaneIndices) -> Float[Array, "lanes neurons"]:
        """The derivative of the loss by the time at which each spike arrives at each neuron."""
        return by_arrival_time(self.leak.leak, gather(self.circuit.weights, sources), adjoint)

    def _signed_multipliers(self, spikes: Log) -> Values:
        return gather(self.multipliers, spikes.slots) * jnp.where(self.route.is_expiry, -1, 1)

    def _move_back(self, tail: Tail, time: Time) -> Tail:
        """Makes the tail hold all spikes after `time`."""

        def has_more(first: Index) -> Flag:
            return (first > 0) & (get(self.log.times, first - 1) > time)

        def take_in(first: Index, adjoint: Adjoint) -> tuple[Index, Adjoint]:
            spikes, is_real = entries_before(self.log, first, lane_count(_NEAR_LANES))
            is_later = is_real & (spikes.times > time)
            multipliers = jnp.where(is_later, self._signed_multipliers(spikes), 0)
            ages = jnp.where(is_later, spikes.times - time, 0)
            parts = self.leak.of_spikes(spikes.neurons, multipliers, ages)
            return first - is_later.sum(dtype=jnp.int32), add_rows(adjoint, spikes.neurons, parts)

        def move(tail: Tail) -> Tail:
            earlier = fast_min(tail.time, time)
            adjoint = self.leak.back(tail.adjoint, tail.time - earlier)
            first, adjoint = while_index(has_more, take_in, tail.first, adjoint)
            return Tail(earlier, first, adjoint)

        return skip_unless(has_more(tail.first), move, tail)

    def _at_arrivals(self, tail: Tail, senders: _Senders) -> Adjoint:
        """The sum of the far part and the near part. With one delay, both have a shortcut."""
        circuit, (emitted, sources, is_real) = self.circuit, senders
        first_landings = emitted + self.route.shortest
        earliest = first_landings.min()
        # Against only a few senders, a CPU too takes many near spikes a turn.
        near_lanes = _NEAR_LANES if len(sources) <= 8 else lane_count(_NEAR_LANES)
        # The shortcut does not read the delays, so it would lose their tangents.
        has_many_delays = circuit.has_many_delays() | has_tangent(circuit.delays)
        one_delay = jnp.where(self.route.is_own, circuit.shortest[-1], circuit.shortest[0])

        def has_more(first: Index) -> Flag:
            return (first > 0) & (get(self.log.times, first - 1) >= earliest)

        def add_near(first: Index, adjoint: Adjoint) -> tuple[Index, Adjoint]:
            near, is_spike = entries_before(self.log, first, near_lanes)
            delays = cond_on_batch(
                has_many_delays,
                lambda: gather_entries(circuit.delays, sources[:, None], near.neurons),
                lambda: jnp.broadcast_to(one_delay, (len(sources), near_lanes)),
            )
            ages = near.times - (emitted[:, None] + delays)
            is_reached = (
                is_spike & is_real[:, None] & (ages > 0) & (near.times >= first_landings[:, None])
            )
            multipliers = jnp.where(is_reached, self._signed_multipliers(near), 0)
            parts = self.leak.of_spikes(near.neurons, multipliers, jnp.where(is_reached, ages, 0))
            return fast_max(first - near_lanes, 0), add_columns(adjoint, near.neurons, parts)

        far = cond_on_batch(
            has_many_delays,
            lambda: self._far_part(tail, senders, gather(circuit.delays, sources)),
            lambda: self._far_part(tail, senders, jnp.full((len(sources), 1), one_delay)),
        )
        _, adjoint = while_index(has_more, add_near, tail.first, far)
        return adjoint

    def _far_part(
        self, tail: Tail, senders: _Senders, delays: Float[Array, " lanes #neurons"]
    ) -> Adjoint:
        """The tail's adjoint, taken back to each arrival."""
        ages = tail.time - (senders.times[:, None] + delays)
        ages = jnp.where(ages < 0, 0, ages)  # unlike a maximum, this keeps the derivative at zero
        adjoint = self.leak.back(tail.adjoint, ages, where=senders.is_real[:, None])
        shape = len(senders.times), self.circuit.size
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), adjoint)


class LaterSums(NamedTuple):
    """Sums over the later spikes of the same neuron, for each exponential of the AHP."""

    decayed: PerDrop  # Σ λ·exp(-a·age), which is the adjoint of the voltage
    aged: PerDrop  # Σ λ·age·exp(-a·age), which is minus the derivative of that by a


class _Following(NamedTuple):
    """For each lane's spike, some of the slots that follow it."""

    slots: Int[Array, "offsets lanes"]
    times: Float[Array, "offsets lanes"]
    is_reached: Bool[Array, "offsets lanes"]  # whether it holds a spike that the AHP still acts on


def sum_over_later_spikes(
    circuit: Circuit, trial: Residuals, multipliers: PerSlot, spikes: Log, is_real: LaneMask
) -> LaterSums:
    """For each of some spikes, sums the multipliers of the later ones that its AHP reaches."""
    offsets_per_turn = lane_count(16)
    rates = gather(circuit.neurons.ahp_rates, spikes.neurons)
    taus_to_fade = _SPARE_TAUS - math.log(jnp.finfo(multipliers.dtype).eps)
    reach = taus_to_fade / reduce(jnp.minimum, rates)
    expiry = spikes.times + jnp.where(trial.forgets, jnp.minimum(reach, circuit.memory), reach)
    row_ends = (spikes.neurons + 1) * trial.max_spikes(circuit)

    def following(offsets: Int[Array, " offsets"]) -> _Following:
        slots = spikes.slots + offsets[:, None]
        times = gather(trial.spiking.times, slots)
        return _Following(slots, times, is_real & (slots < row_ends) & (times < expiry))

    def add_some(offset: Index, sums: LaterSums) -> tuple[Index, LaterSums]:
        later = following(offset + jnp.arange(offsets_per_turn, dtype=jnp.int32))
        ages = jnp.where(later.is_reached, later.times - spikes.times, 0)
        weights = jnp.where(later.is_reached, gather(multipliers, later.slots), 0)
        terms = [weights * jnp.exp(-ages * rate) for rate in rates]
        parts = LaterSums(tuple(x.sum(0) for x in terms), tuple((x * ages).sum(0) for x in terms))
        return offset + offsets_per_turn, add(sums, parts)

    def has_more(offset: Index) -> Flag:
        return following(offset[None]).is_reached.any()

    zeros = (jnp.zeros_like(spikes.times),) * len(rates)
    _, sums = while_index(has_more, add_some, jnp.int32(1), LaterSums(zeros, zeros))
    return sums

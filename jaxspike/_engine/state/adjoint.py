"""How much a loss changes with a jump of each neuron's state, as a function of its time.

Each spike has a multiplier: the derivative of the loss by the potential at that spike. The adjoint
sums them over later spikes. It decays backward in time as a trace decays forward, so a sweep from
the last spike to the first carries it along.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._xla.arrays import cut, get, has_tangent, larger, smaller
from ..._xla.batches import choose, repeat
from ..._xla.lanes import add_columns, add_rows, entries, gather, if_needed, width
from ..queue import Queue
from .circuit import Circuit
from .routes import Route
from .traces import Decay, Leak, Trace, add

RATES = ("membrane", "synapse")  # of a leak
_NEAR = 32  # spikes that are set against an arrival together

Duals = tuple[Trace, ...]  # an adjoint, and then its derivative by each of some kernel constants


class Log(NamedTuple):
    """A layer's spikes in order of time. At least `_NEAR` unused places follow them."""

    times: Array
    neurons: Array
    places: Array  # in the flat `[neurons, max_spikes]` arrays


class Adjoint(NamedTuple):
    """That of all spikes from place `first` of the log on, at a `time` before them."""

    time: Array
    first: Array
    duals: Duals


class Response(NamedTuple):
    """A projection's PSP, and how it changes with each constant whose gradient is wanted."""

    leak: Leak
    changes: tuple[Leak, ...]

    @classmethod
    def by_rates(cls, leak: Leak, names: Iterable[str]) -> "Response":
        """Neurons have their own rates, so one change of all of them gives each its derivative."""

        def change_with(name: str) -> Leak:
            rates = leak.membrane, leak.synapse
            change = tuple(jnp.full_like(x, which == name) for x, which in zip(rates, RATES))
            return jax.jvp(Leak.with_rates, rates, change)[1]

        return cls(leak, tuple(change_with(name) for name in names))

    def at_rest(self, log: Log, count: Array, size: int) -> Adjoint:
        zeros = jnp.zeros(size, log.times.dtype)
        latest = jnp.where(count > 0, get(log.times, count - 1), 0)
        return Adjoint(latest, count, (Trace(zeros, zeros),) * (1 + len(self.changes)))

    def decays(self, age: Array) -> list[Decay]:
        changes = (jax.jvp(lambda x: x.decay(age), (self.leak,), (x,))[1] for x in self.changes)
        return [self.leak.decay(age), *changes]

    def back(self, duals: Duals, age: Array, counts: Array | bool = True) -> Duals:
        decay, *by_constants = jax.tree.map(lambda x: jnp.where(counts, x, 0), self.decays(age))
        adjoint, *changes = duals
        pairs = zip(by_constants, changes)
        moved = (add(decay.transposed(x), by.transposed(adjoint)) for by, x in pairs)
        return decay.transposed(adjoint), *moved

    def of_spikes(self, neurons: Array, multipliers: Array, age: Array) -> Duals:
        """What each of some spikes adds to the adjoint of its neuron, `age` before it."""
        decays = gather(self, neurons).decays(age)
        return tuple(Trace(multipliers * x.transfer, multipliers * x.voltage) for x in decays)


class Sweep(NamedTuple):
    """Reads the adjoint at the arrivals of one route's spikes, from the last to the first."""

    circuit: Circuit
    route: Route
    response: Response
    log: Log
    multipliers: Array

    def read(self, adjoint: Adjoint, spikes: Queue, is_real: Array) -> tuple[Adjoint, Duals]:
        """The duals are `[spikes, neurons]`, and zero in the rows that are not real.

        For an expiry they take back what the arrival gave to the spikes that have forgotten it.
        """
        latest = jnp.where(is_real, spikes.times, -jnp.inf).max()
        latest = jnp.where(is_real.any(), latest, jnp.finfo(latest.dtype).max / 4)
        emitted = jnp.where(is_real, spikes.times, latest)
        adjoint = self._move_back(adjoint, latest + self.route.longest)
        return adjoint, self._at_arrivals(adjoint, emitted, spikes.sources, is_real)

    def by_arrival(self, adjoint: Trace, sources: Array) -> Array:
        """The derivative by the time of each arrival."""
        leak, weights = self.response.leak, gather(self.circuit.weights, sources)
        return weights * (leak.synapse * adjoint.current - leak.membrane * adjoint.voltage)

    def _multipliers(self, spikes: Log) -> Array:
        return gather(self.multipliers, spikes.places) * jnp.where(self.route.is_expiry, -1, 1)

    def _move_back(self, adjoint: Adjoint, time: Array) -> Adjoint:
        """Takes in the spikes after `time`."""

        def has_more(first: Array) -> Array:
            return (first > 0) & (get(self.log.times, first - 1) > time)

        def take_in(carry: tuple[Array, Duals]) -> tuple[Array, Duals]:
            first, duals = carry
            spikes, is_real = before(self.log, first, width(_NEAR))
            counts = is_real & (spikes.times > time)
            multipliers = jnp.where(counts, self._multipliers(spikes), 0)
            ages = jnp.where(counts, spikes.times - time, 0)
            parts = self.response.of_spikes(spikes.neurons, multipliers, ages)
            return first - counts.sum(dtype=jnp.int32), add_rows(duals, spikes.neurons, parts)

        def move(adjoint: Adjoint) -> Adjoint:
            earlier = smaller(adjoint.time, time)
            duals = self.response.back(adjoint.duals, adjoint.time - earlier)
            moved = repeat(lambda x: has_more(x[0]), take_in, (adjoint.first, duals))
            return Adjoint(earlier, *moved)

        return if_needed(has_more(adjoint.first), move, adjoint)

    def _at_arrivals(
        self, adjoint: Adjoint, emitted: Array, sources: Array, is_real: Array
    ) -> Duals:
        """The adjoint holds the spikes after the last arrival. Those nearer are added singly."""
        since, shape = emitted + self.route.shortest, (len(sources), self.circuit.size)
        earliest, size = since.min(), _NEAR if len(sources) <= 8 else width(_NEAR)
        has_many_delays = self.circuit.has_many_delays() | has_tangent(self.circuit.delays)
        one_delay = jnp.where(
            self.route.is_own, self.circuit.shortest[-1], self.circuit.shortest[0]
        )

        def from_far(lags: Array) -> Duals:
            ages = adjoint.time - (emitted[:, None] + lags)
            ages = jnp.where(ages < 0, 0, ages)  # an age of zero keeps its derivative
            duals = self.response.back(adjoint.duals, ages, is_real[:, None])
            return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), duals)

        def has_more(first: Array) -> Array:
            return (first > 0) & (get(self.log.times, first - 1) >= earliest)

        def add_near(carry: tuple[Array, Duals]) -> tuple[Array, Duals]:
            first, duals = carry
            spikes, is_spike = before(self.log, first, size)
            lags = choose(
                has_many_delays,
                lambda: entries(self.circuit.delays, sources[:, None], spikes.neurons),
                lambda: jnp.broadcast_to(one_delay, (len(sources), size)),
            )
            ages = spikes.times - (emitted[:, None] + lags)
            counts = is_spike & is_real[:, None] & (ages > 0) & (spikes.times >= since[:, None])
            multipliers = jnp.where(counts, self._multipliers(spikes), 0)
            parts = self.response.of_spikes(spikes.neurons, multipliers, jnp.where(counts, ages, 0))
            return larger(first - size, 0), add_columns(duals, spikes.neurons, parts)

        far = choose(
            has_many_delays,
            lambda: from_far(gather(self.circuit.delays, sources)),
            lambda: from_far(jnp.full((len(sources), 1), one_delay)),
        )
        return repeat(lambda x: has_more(x[0]), add_near, (adjoint.first, far))[1]


def before(entries: Any, end: Array, size: int, first: Array | int = 0) -> tuple[Any, Array]:
    """`size` entries that hold the last ones before place `end`; which lie from `first` to it."""
    places = larger(end - size, 0) + jnp.arange(size, dtype=jnp.int32)
    is_real = (first <= places) & (places < end)
    return jax.tree.map(lambda x: cut(x, places[0], size), entries), is_real

"""How much a loss changes with a jump of each neuron's state, as a function of its time.

Each spike has a multiplier: the derivative of the loss by the potential at that spike. The adjoint
sums them over later spikes. It decays backward in time as a trace decays forward, so a sweep from
the last spike to the first carries it along.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import cut, get, larger
from ..._xla.batches import choose, repeat
from ..._xla.lanes import add_rows, gather, if_needed, width
from .traces import Decay, Leak, Trace, add

_NEAR = 64  # spikes that are set against an arrival together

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

    def at_rest(self, log: Log, count: Array, size: int) -> Adjoint:
        zeros = jnp.zeros(size, log.times.dtype)
        latest = jnp.where(count > 0, get(log.times, count - 1), 0)
        return Adjoint(latest, count, (Trace(zeros, zeros),) * (1 + len(self.changes)))

    def decays(self, age: Array) -> list[Decay]:
        changes = (jax.jvp(lambda x: x.decay(age), (self.leak,), (x,))[1] for x in self.changes)
        decays = [self.leak.decay(age), *changes]
        # Without the barrier, XLA may compute a shared exponential again for every neuron.
        return lax.optimization_barrier(decays) if decays[0].transfer.size == 1 else decays

    def back(self, duals: Duals, age: Array) -> Duals:
        (decay, *by_constants), (adjoint, *changes) = self.decays(age), duals
        pairs = zip(by_constants, changes)
        moved = (add(decay.transposed(x), by.transposed(adjoint)) for by, x in pairs)
        return decay.transposed(adjoint), *moved

    def of_spikes(self, neurons: Array, multipliers: Array, age: Array) -> Duals:
        """What each of some spikes adds to the adjoint of its neuron, `age` before it."""
        decays = gather(self, neurons).decays(age)
        return tuple(Trace(multipliers * x.transfer, multipliers * x.voltage) for x in decays)


def move_back(
    response: Response, adjoint: Adjoint, log: Log, multipliers: Array, time: Array, ties: bool
) -> Adjoint:
    """Takes in the spikes after `time`, and with `ties` those at it."""
    size = width(_NEAR)

    def is_later(times: Array) -> Array:
        return times >= time if ties else times > time

    def has_more(first: Array) -> Array:
        return (first > 0) & is_later(get(log.times, first - 1))

    def take_in(carry: tuple[Array, Duals]) -> tuple[Array, Duals]:
        first, duals = carry
        spikes, is_real = before(log, first, size)
        counts = is_real & is_later(spikes.times)
        weights = jnp.where(counts, gather(multipliers, spikes.places), 0)
        ages = jnp.where(counts, spikes.times - time, 0)
        duals = add_rows(duals, spikes.neurons, response.of_spikes(spikes.neurons, weights, ages))
        return first - counts.sum(dtype=jnp.int32), duals

    def move(adjoint: Adjoint) -> Adjoint:
        age = larger(adjoint.time - time, 0)
        carry = adjoint.first, response.back(adjoint.duals, age)
        moved = repeat(lambda x: has_more(x[0]), take_in, carry)
        return Adjoint(jnp.minimum(adjoint.time, time), *moved)

    return if_needed(has_more(adjoint.first), move, adjoint)


def at_arrivals(
    response: Response,
    adjoint: Adjoint,
    log: Log,
    multipliers: Array,
    arrivals: Array,
    earliest: Array,
    is_shared: Array,
    since: Array | None = None,
) -> Duals:
    """The adjoint at `arrivals`, `[spikes, neurons]`. It holds all spikes after the last of them.

    Spikes between those and the `earliest` time are added one by one. With `since`, a time for each
    row, only spikes from then on count. If `is_shared`, all neurons have the same arrivals.
    """

    def from_far(arrivals: Array) -> Duals:
        duals = response.back(adjoint.duals, larger(adjoint.time - arrivals, 0))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), duals)

    def has_more(first: Array) -> Array:
        return (first > 0) & (get(log.times, first - 1) >= earliest)

    def add_near(carry: tuple[Array, Duals]) -> tuple[Array, Duals]:
        first, duals = carry
        spikes, is_real = before(log, first, _NEAR)
        ages = spikes.times[:, None] - gather(arrivals.T, spikes.neurons)
        counts = is_real[:, None] & (ages > 0)
        if since is not None:
            counts &= spikes.times[:, None] >= since
        weights = jnp.where(counts, gather(multipliers, spikes.places)[:, None], 0)
        parts = response.of_spikes(spikes.neurons[:, None], weights, jnp.where(counts, ages, 0))
        return larger(first - _NEAR, 0), add_rows(duals, spikes.neurons, parts)

    shape = arrivals.shape
    far = choose(~is_shared, lambda: from_far(arrivals), lambda: from_far(arrivals[:, :1]))
    carry = adjoint.first, jax.tree.map(jnp.transpose, far)
    return jax.tree.map(jnp.transpose, repeat(lambda x: has_more(x[0]), add_near, carry)[1])


def before(entries: Any, end: Array, size: int) -> tuple[Any, Array]:
    """`size` entries that hold the last ones before place `end`, and which those are."""
    start = larger(end - size, 0)
    return jax.tree.map(lambda x: cut(x, start, size), entries), start + jnp.arange(size) < end

"""The potential at chosen times, given all spikes. The cost is linear in the number of both.

Each arrival, reset and expiry adds its exact share to the first sample after it. That gives a jump
of the state at each sample, and the samples then pass their state on:

    state(tₙ) = decay(tₙ - tₙ₋₁)·state(tₙ₋₁) + jumpₙ

There is no `while` loop, so plain autodiff applies in every mode.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._xla.arrays import fast_max
from ..._xla.batches import cond_on_batch
from ..._xla.blocks import over_blocks
from ..._xla.lanes import gather
from ..._xla.primitives import varying_like
from ..queue import Queue, flatten, in_order
from .circuit import Circuit, State, potential
from .past import Past
from .shapes import Indices
from .traces import Trace, accumulate

_SORT_ABOVE = 2048  # spikes; sorted, their padding comes last and is skipped in whole blocks
# The most values that a spike counts as in a block. Each block costs a gradient all the weights,
# so a wide layer must not make the blocks short.
_WORK_PER_SPIKE = 16

_Times = Float[Array, " times"]
_OwnSpikes = Float[Array, "neurons capacity"]


def potential_at(
    circuit: Circuit, incoming: Queue, own: _OwnSpikes, times: _Times, past: Past | None = None
) -> Float[Array, "times neurons"]:
    """The potential of each neuron at `times`. Neither they nor any spikes need be in order."""
    arguments = circuit, incoming, own, times, past
    circuit, incoming, own, times, past = varying_like(arguments, arguments)
    neurons, order = circuit.neurons, jnp.argsort(lax.stop_gradient(times))
    samples = times[order]
    jumps = _jumps_at(circuit, samples, _spikes_of_sources(circuit, incoming, own, past), own)
    state = tuple(accumulate(leak, samples[:, None], x) for leak, x in zip(neurons.leaks, jumps))
    potentials = potential(state)[jnp.argsort(order)]
    if (past := Past.if_any(circuit, past)) is None:
        return potentials
    ages = jnp.where(times < 0, 0, times)  # a maximum would halve the slope at zero
    return potentials + potential(neurons.advance(past.traces, ages[:, None]))


def _spikes_of_sources(
    circuit: Circuit, incoming: Queue, own: _OwnSpikes, past: Past | None
) -> Queue:
    """All spikes that cross a synapse, with `inf` in every unused slot."""
    spikes = incoming
    if circuit.is_recurrent:
        feedback = Queue(*flatten(own))
        feedback = feedback if past is None else past.feedback.followed_by(feedback)
        spikes = circuit.joined(incoming, feedback)
    if past is not None:
        spikes = spikes._replace(times=jnp.where(spikes.times > -jnp.inf, spikes.times, jnp.inf))
    if len(spikes.times) > _SORT_ABOVE:
        spikes = in_order(spikes.times, spikes.sources)
    return spikes


def _jumps_at(circuit: Circuit, samples: _Times, spikes: Queue, own: _OwnSpikes) -> State:
    """What the events since the sample before add to the state at each sample."""
    add_resets = partial(_add_resets, circuit, samples, own)
    add_psps = partial(_add_psps, circuit, samples, spikes)
    fixed = lax.stop_gradient(circuit)
    resets = add_resets(circuit.neurons.at_rest(len(samples), circuit.size), is_expiry=False)
    jumps = cond_on_batch(
        fixed.has_many_delays(),
        lambda: add_psps(resets, is_expiry=False, lands_together=False),
        lambda: add_psps(resets, is_expiry=False, lands_together=True),
    )
    if circuit.memory == math.inf:
        return jumps

    def with_expiries() -> State:
        return add_psps(add_resets(jumps, is_expiry=True), is_expiry=True, lands_together=True)

    earliest = jnp.minimum(spikes.times.min(), own.min())
    forgets = fixed.forgets() & lax.stop_gradient(earliest + circuit.memory <= samples[-1])
    return cond_on_batch(forgets, with_expiries, lambda: jumps)


def _add_resets(
    circuit: Circuit, samples: _Times, own: _OwnSpikes, jumps: State, *, is_expiry: bool
) -> State:
    """Adds the shares of the resets at the neurons' own spikes, or of their expiries."""
    neurons = circuit.neurons
    lag, sign = (circuit.memory, -1) if is_expiry else (0.0, 1)
    rows, ages = _next_samples(samples, own.T + lag, acts_at_once=is_expiry, lands_together=False)
    drops = (sign * drop for drop in neurons.drops_after(lag + ages))
    shares = neurons.lower(neurons.at_rest(*ages.shape), drops)
    return _add_at(jumps, (rows, jnp.arange(circuit.size)), shares)


def _add_psps(
    circuit: Circuit,
    samples: _Times,
    spikes: Queue,
    jumps: State,
    *,
    is_expiry: bool,
    lands_together: bool,
) -> State:
    """Adds the shares of the spikes' arrivals, or of their expiries.

    If a spike `lands_together` on all neurons, it adds a whole row to one sample, which is faster.
    """

    def add_block(jumps: State, block: Queue) -> State:
        weights, delays = gather((circuit.weights, circuit.delays), block.sources)
        landings = block.times[:, None] + (circuit.memory if is_expiry else delays)
        rows, ages = _next_samples(
            samples, landings, acts_at_once=is_expiry, lands_together=lands_together
        )
        if is_expiry:  # it takes back what is left of the response
            weights, ages = -weights, ages + fast_max(circuit.memory - delays, 0)
        shares = []
        for trace, leak in enumerate(circuit.neurons.leaks):
            decay, fed = leak.decay(ages), circuit.feeding(trace, block.sources[:, None], weights)
            shares.append(Trace(fed * decay.current, fed * decay.transfer))
        indices = (rows[:, 0],) if lands_together else (rows, jnp.arange(circuit.size))
        return _add_at(jumps, indices, tuple(shares))

    return over_blocks(add_block, jumps, spikes, min(circuit.size, _WORK_PER_SPIKE))


def _next_samples(
    samples: _Times,
    events: Float[Array, " events #neurons"],
    *,
    acts_at_once: bool,
    lands_together: bool,
) -> tuple[Int[Array, " events #neurons"], Float[Array, " events #neurons"]]:
    """The index of the first sample after each event, and the event's age at that sample.

    An event that `acts_at_once` also counts for a sample at its own time. For one that
    `lands_together` on all neurons, only the first neuron's sample is looked up.
    """
    keys = lax.stop_gradient(events[:, :1] if lands_together else events)
    side = "left" if acts_at_once else "right"
    rows = jnp.searchsorted(samples, keys, side, method="scan_unrolled")
    has_sample = rows < len(samples)
    ages = samples.at[rows].get(mode="clip") - jnp.where(has_sample, events, 0)
    return rows, jnp.where(has_sample, ages, 0)


def _add_at(jumps: State, indices: tuple[Indices, ...], shares: State) -> State:
    """Adds shares to the jumps, and drops those that come after the last sample."""
    return jax.tree.map(lambda jump, share: jump.at[indices].add(share, mode="drop"), jumps, shares)

"""The potential at chosen times, given all spikes. The cost is linear in both.

Each arrival adds its exact share to the next sample, and the samples then pass their traces on.
There is no `while` loop, so plain autodiff applies in every mode.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.batches import choose
from ..._xla.blocks import over_blocks
from ..._xla.native import varying_like
from ..clock import after
from ..queue import Queue, flatten, in_order
from .circuit import Circuit, State, potential
from .past import Past
from .routes import Synapse
from .traces import accumulate, add

_FEW = 2048  # spikes
_ROW = 16  # what a spike counts as in a block. Each block costs a gradient all the weights.


def potential_at(
    circuit: Circuit, incoming: Queue, own: Array, times: Array, past: Past | None = None
) -> Array:
    """`[times, neurons]`. `own` is `[neurons, capacity]`; no spikes need be in order."""
    given = circuit, incoming, own, times, past
    circuit, incoming, own, times, past = varying_like(given, given)
    order = jnp.argsort(lax.stop_gradient(times))
    samples, neurons, spikes = times[order], circuit.neurons, incoming
    if circuit.is_recurrent:
        feedback = Queue(*flatten(own))
        spikes = circuit.joined(
            incoming, feedback if past is None else past.feedback.then(feedback)
        )
    if past is not None:
        spikes = spikes._replace(times=jnp.where(spikes.times > -jnp.inf, spikes.times, jnp.inf))
    if len(spikes.times) > _FEW:  # then most of the padding can be skipped
        spikes = in_order(spikes.times, spikes.sources, quickly=True)

    def add_resets(bins: State, is_expiry: bool) -> State:
        lag, sign = (circuit.memory, -1) if is_expiry else (0.0, 1)
        rows, ages = _next_samples(samples, own.T + lag, is_expiry)
        left = (sign * x for x in neurons.drops_after(lag + ages))
        drops = neurons.lower(neurons.at_rest(*ages.shape), left)
        return _add_at(bins, (rows, jnp.arange(circuit.size)), drops)

    def add_psps(bins: State, is_expiry: bool, is_shared: bool) -> State:
        """If `is_shared`, a spike lands on every neuron at the same time."""

        def add_block(bins: State, block: Queue) -> State:
            synapse = Synapse.to_all(circuit, block.sources)
            landings = block.times[:, None] + (circuit.memory if is_expiry else synapse.delays)
            rows, ages = _next_samples(samples, landings, is_expiry, is_shared)
            places = rows[:, 0] if is_shared else (rows, jnp.arange(circuit.size))
            return _add_at(bins, places, synapse.psp(circuit, neurons, is_expiry, ages))

        return over_blocks(add_block, bins, spikes, min(circuit.size, _ROW))

    fixed = lax.stop_gradient(circuit)
    bins = add_resets(neurons.at_rest(len(times), circuit.size), False)
    arrive = partial(add_psps, bins, False)
    bins = choose(fixed.has_many_delays(), partial(arrive, False), partial(arrive, True))
    if circuit.memory < math.inf:
        earliest = jnp.minimum(spikes.times.min(), own.min())
        forgets = fixed.forgets() & lax.stop_gradient(earliest + circuit.memory <= samples[-1])
        kept = bins
        bins = choose(forgets, lambda: add_psps(add_resets(kept, True), True, True), lambda: kept)
    state = (accumulate(leak, samples[:, None], x) for leak, x in zip(neurons.leaks, bins))
    potentials = potential(tuple(state))[jnp.argsort(order)]
    if (past := Past.if_any(circuit, past)) is None:
        return potentials
    ages = jnp.where(times < 0, 0, times)  # a maximum would halve the slope at zero
    return potentials + potential(neurons.advance(past.traces, ages[:, None]))


def psps_at_zero(circuit: Circuit, incoming: Queue, own: Queue) -> State:
    """What the arrivals before time zero have left in each neuron. Both queues are in order."""
    neurons, forgets = circuit.neurons, circuit.forgets()

    def add_block(state: State, block: Queue) -> State:
        synapse, emitted = Synapse.to_all(circuit, block.sources), block.times[:, None]
        is_own = synapse.sources >= circuit.channels
        landings = jnp.where(is_own, after(emitted, synapse.delays), emitted + synapse.delays)
        counts = (landings < 0) & ~(forgets & (emitted + circuit.memory < 0))
        left = synapse.psp(circuit, neurons, False, jnp.where(counts, -landings, 0))
        return add(state, jax.tree.map(lambda x: jnp.where(counts, x, 0).sum(0), left))

    spikes = circuit.joined(incoming, own) if circuit.is_recurrent else incoming
    is_past = (spikes.times > -jnp.inf) & (spikes.times < 0)
    spikes = spikes._replace(times=jnp.where(is_past, spikes.times, jnp.inf))
    return over_blocks(add_block, neurons.at_rest(circuit.size), spikes, circuit.size)


def _next_samples(
    samples: Array, times: Array, ties: bool, is_shared: bool = False
) -> tuple[Array, Array]:
    """For `[jumps, neurons]` times, the first sample after each, or with `ties` at it; how much
    later that is. With `is_shared`, the first neuron's sample serves all."""
    keys = lax.stop_gradient(times[:, :1] if is_shared else times)
    rows = jnp.searchsorted(samples, keys, "left" if ties else "right", method="scan_unrolled")
    counts = rows < len(samples)
    ages = samples.at[rows].get(mode="clip") - jnp.where(counts, times, 0)
    return rows, jnp.where(counts, ages, 0)


def _add_at(bins: State, places: Any, shares: State) -> State:
    return jax.tree.map(lambda x, y: x.at[places].add(y, mode="drop"), bins, shares)

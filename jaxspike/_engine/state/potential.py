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

from ..._model.current import Currents
from ..._xla.arrays import fast_max
from ..._xla.batches import cond_on_batch
from ..._xla.blocks import over_blocks
from ..._xla.primitives import varying_like
from ..queue import Queue, flatten, in_order
from .circuit import Circuit, Projection
from .neurons import Neurons, State, potential
from .past import WORK_PER_SPIKE, Past, Releases
from .shapes import Indices, Values
from .traces import Trace, Tree, accumulate, add

_SORT_ABOVE = 2048  # spikes; sorted, their padding comes last and is skipped in whole blocks

_Times = Float[Array, " times"]
_OwnSpikes = Float[Array, "neurons capacity"]


def potential_at(
    circuit: Circuit,
    incoming: Queue,
    own: _OwnSpikes,
    times: _Times,
    past: Past | None = None,
    currents: Currents = (),
    found: Values | None = None,
) -> Float[Array, "times neurons"]:
    """The potential of each neuron at `times`. Neither they nor the inputs need be in order.

    Without the releases that the kernel `found`, each spike only lowers its neuron by its drops.
    """
    arguments = circuit, incoming, own, times, past, currents, found
    circuit, incoming, own, times, past, currents, found = varying_like(arguments, arguments)
    neurons, order = circuit.neurons, jnp.argsort(lax.stop_gradient(times))
    samples = times[order]
    jumps = _jumps_at(circuit, samples, _spikes_by_projection(circuit, incoming, own, past), own)
    releases = None if found is None else Releases.of(neurons, past, own, found)
    if releases is not None:
        jumps = _add_releases(neurons, samples, releases, jumps)
    state = tuple(accumulate(leak, samples[:, None], x) for leak, x in zip(neurons.leaks, jumps))
    state = neurons.driven(state, currents, samples)
    if (past := Past.if_any(circuit, past)) is not None:
        ages = jnp.where(samples < 0, 0, samples)  # a maximum would halve the slope at zero
        state = add(state, neurons.advance(past.traces, ages[:, None]))
    sampled = (
        potential(state) if releases is None else _with_holds(neurons, samples, releases, state)
    )
    return sampled[jnp.argsort(order)]


def _spikes_by_projection(
    circuit: Circuit, incoming: Queue, own: _OwnSpikes, past: Past | None
) -> list[tuple[Projection, Queue]]:
    """The spikes that cross each projection, with `inf` in every unused slot."""
    feedback = Queue(*flatten(own))
    feedback = feedback if past is None else past.feedback.followed_by(feedback)
    crossing = []
    for is_own, spikes in (False, incoming), (True, circuit.as_sources(feedback)):
        for projection in circuit.reading(is_own):
            its = projection.of_its_sources(spikes)
            crossing.append((projection, in_order(*its) if len(its.times) > _SORT_ABOVE else its))
    return crossing


def _jumps_at(
    circuit: Circuit, samples: _Times, crossing: list[tuple[Projection, Queue]], own: _OwnSpikes
) -> State:
    """What the events since the sample before add to the state at each sample."""

    def with_events(jumps: State, is_expiry: bool) -> State:
        traces = list(_add_resets(circuit, samples, own, jumps, is_expiry=is_expiry))
        for projection, spikes in crossing:
            add_psps = partial(
                _add_psps, projection, samples, circuit.memory if is_expiry else None
            )
            work = min(projection.wiring.width, WORK_PER_SPIKE)
            traces[projection.trace] = over_blocks(add_psps, traces[projection.trace], spikes, work)
        return tuple(traces)

    jumps = with_events(circuit.neurons.at_rest(len(samples), circuit.size), is_expiry=False)
    if circuit.memory == math.inf:
        return jumps
    earliest = jnp.stack([own.min(), *(spikes.times.min() for _, spikes in crossing)]).min()
    forgets = lax.stop_gradient(circuit).forgets() & (earliest + circuit.memory <= samples[-1])
    return cond_on_batch(forgets, lambda: with_events(jumps, is_expiry=True), lambda: jumps)


def _add_resets(
    circuit: Circuit, samples: _Times, own: _OwnSpikes, jumps: State, *, is_expiry: bool
) -> State:
    """Adds the shares of the resets at the neurons' own spikes, or of their expiries."""
    neurons = circuit.neurons
    lag, sign = (circuit.memory, -1) if is_expiry else (0.0, 1)
    rows, ages = _next_samples(samples, own.T + lag, acts_at_once=is_expiry)
    drops = (sign * drop for drop in neurons.drops_after(lag + ages))
    shares = neurons.lower(neurons.at_rest(*ages.shape), drops)
    return _add_at(jumps, (rows, jnp.arange(circuit.size)), shares)


def _add_psps(
    projection: Projection, samples: _Times, memory: float | None, jumps: Trace, spikes: Queue
) -> Trace:
    """Adds the shares of the spikes' arrivals, or of their expiries after `memory`."""
    targets, weights, delays, leak = projection.reach(spikes.sources)
    landings = spikes.times[:, None] + (delays if memory is None else memory)
    rows, ages = _next_samples(samples, landings, acts_at_once=memory is not None)
    if memory is not None:  # it takes back what is left of the response
        weights, ages = -weights, ages + fast_max(memory - delays, 0)
    shares = leak.decay(ages).apply(projection.jump(weights))
    if (
        projection.is_dense and rows.shape[1] == 1
    ):  # a whole row goes to one sample, which is faster
        return _add_at(
            jumps, (rows[:, 0], slice(projection.targets.start, projection.targets.stop)), shares
        )
    return _add_at(jumps, (rows, projection.targets.start + targets), shares)


def _add_releases(neurons: Neurons, samples: _Times, releases: Releases, jumps: State) -> State:
    rows, ages = _next_samples(samples, releases.times.T, acts_at_once=False)
    shares = tuple(Trace(0 * x, x) for x in releases.left_after(neurons, ages))
    return _add_at(jumps, (rows, jnp.arange(neurons.size)), shares)


def _with_holds(neurons: Neurons, samples: _Times, releases: Releases, state: State) -> Values:
    """The potential, in which a held voltage stands in for the traces of the membrane."""
    if not any(x.holds for x in neurons.populations):
        return potential(state)
    spikes = lax.stop_gradient(releases.spikes)
    slots = jax.vmap(jnp.searchsorted, (0, None))(spikes[:, 1:], lax.stop_gradient(samples))
    began, ends, held = (
        jnp.take_along_axis(x, slots, 1).T for x in (spikes, releases.times, releases.held)
    )
    is_held = (began < jnp.inf) & (samples[:, None] <= ends)
    membrane = neurons.by_neuron(lambda x: x.membrane)
    hidden = (
        jnp.where(is_held & (membrane >> k & 1 == 1), 0, x.voltage) for k, x in enumerate(state)
    )
    return sum(hidden, jnp.where(is_held, held, 0))


def _next_samples(
    samples: _Times, events: Float[Array, " events #width"], *, acts_at_once: bool
) -> tuple[Int[Array, " events #width"], Float[Array, " events #width"]]:
    """The index of the first sample after each event, and the event's age at that sample.

    An event that `acts_at_once` also counts for a sample at its own time.
    """
    side = "left" if acts_at_once else "right"
    rows = jnp.searchsorted(samples, lax.stop_gradient(events), side, method="scan_unrolled")
    has_sample = rows < len(samples)
    ages = samples.at[rows].get(mode="clip") - jnp.where(has_sample, events, 0)
    return rows, jnp.where(has_sample, ages, 0)


def _add_at(jumps: Tree, indices: tuple[Indices | slice, ...], shares: Tree) -> Tree:
    """Adds shares to the jumps, and drops those that come after the last sample."""
    return jax.tree.map(lambda jump, share: jump.at[indices].add(share, mode="drop"), jumps, shares)

"""Estimates the scale of weights that gives a firing rate, from a pass over a batch of trials.

This is the shortcut that `scale_to_rate` takes for layers in the state form. Until a neuron fires,
its potential is linear in its weights. So one sampled potential serves for every scale, and only
the resets, which are cheap, are worked out again for each.

A scale is given in *octaves*: the weights are multiplied by `2 ** octaves`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._common.checks import power_of_two
from .._common.types import Index, Time
from .._engine.groups import Group
from .._engine.layers import group_potential
from .._engine.state.circuit import assemble
from .._engine.state.neurons import potential
from .._model.events import Events
from .._model.layer import Layer
from .._model.spikes import Spikes
from .._model.synapses import Synapses

OCTAVES = 12  # how far a scale is looked for, up and down

_SAMPLES_PER_RISE = 8  # in the time that a PSP takes to rise
_FEWEST_SAMPLES = 64  # in a trial
_MOST_SAMPLES = 2**26  # of all neurons and trials
_HALVINGS = 14

_Sampled = Float[Array, "times trials neurons"]


class _Potential(NamedTuple):
    """A layer's sampled potential without its resets, in two parts."""

    scalable: _Sampled  # from the input weights, at their present scale
    fixed: Float[Array, " times #trials neurons"]  # from the bias and any feedback


def sample_times(layer: Layer, trials: int, duration: float) -> Float[Array, " times"] | None:
    """The times at which to sample the potential: one step after zero, two steps, and so on.

    Returns None if this method does not suit the layer, or would need too much memory.
    """
    if not layer._has_state_form or layer._extensions:
        return None
    fastest = min(float(tau.min()) for tau in layer.psp._time_constants() or ())
    count = max(math.ceil(_SAMPLES_PER_RISE * duration / fastest), _FEWEST_SAMPLES)
    if count * trials * layer.size > _MOST_SAMPLES:
        return None
    return jnp.linspace(0, duration, count + 1, dtype=layer.weights.dtype)[1:]


@partial(jax.jit, static_argnames=("memory", "target_count"))
def estimate_octaves(
    layer: Layer,
    memory: float,
    inputs: Spikes | Events,
    times: Float[Array, " times"],
    target_count: float,
) -> Float[Array, " neurons"]:
    """For each neuron, the scale at which it fires `target_count` spikes a trial.

    It is infinite where no scale will do. `inputs` is a batch, and `times` is from `sample_times`.
    """

    def sampled(synapses: Synapses, trials: Spikes | Events) -> _Sampled:
        """The potential that these synapses alone give, if the layer never fires."""
        alone = Group.alone(Layer(synapses.weights, synapses.delays, synapses.psp, layer.ahp))
        by_trial = lax.map(lambda trial: group_potential(alone, memory, trial, None, times), trials)
        return jnp.moveaxis(by_trial, -1, 0)

    layer = layer._effective()
    parts = _Potential(sampled(layer._feedforward, inputs), _bias_potential(layer, times)[:, None])
    octaves = _bisect(layer, parts, times[0], target_count)
    if layer.recurrent is None:
        return octaves
    # At the right rates, the feedback is much as these spikes would give it.
    counts = _spike_counts(layer, 2 ** jnp.minimum(octaves, OCTAVES), parts, times[0])
    spikes = _as_spikes(counts, times, capacity=power_of_two(8 * target_count + 8))
    with_feedback = parts._replace(fixed=parts.fixed + sampled(layer.recurrent, spikes))
    return _bisect(layer, with_feedback, times[0], target_count)


def _bias_potential(layer: Layer, times: Float[Array, " times"]) -> Float[Array, "times neurons"]:
    """The potential that the bias alone gives, from rest at time zero."""
    neurons = assemble(Group.alone(layer), math.inf).neurons
    at_start = neurons.biased(neurons.at_rest(layer.size))
    return potential(neurons.advance(at_start, times[:, None]))


def _as_spikes(counts: _Sampled, times: Float[Array, " times"], capacity: int) -> Spikes:
    """A batch of trains with the spikes that were counted, each in the middle of its step."""
    # The spike in slot `k` falls in the first step by which more than `k` have been counted.
    slots = jnp.arange(capacity)
    first_above = jnp.vectorize(partial(jnp.searchsorted, side="right"), signature="(t),(k)->(k)")
    steps = first_above(jnp.moveaxis(counts.cumsum(0), 0, -1), slots)
    return Spikes(jnp.append(times - times[0] / 2, jnp.inf)[steps])


def _bisect(
    layer: Layer, parts: _Potential, step: Time, target_count: float
) -> Float[Array, " neurons"]:
    """The least scale, in octaves, at which each neuron fires enough; infinite if none does."""

    def halve(_: Index, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_enough = _spike_counts(layer, 2**middle, parts, step).sum(0).mean(0) >= target_count
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    limit = jnp.full(layer.size, OCTAVES, parts.scalable.dtype)
    _, high = lax.fori_loop(0, _HALVINGS, halve, (-limit, limit))
    return jnp.where(high < OCTAVES, high, jnp.inf)


class _Recovery(NamedTuple):
    """What a layer's earlier spikes leave behind at a sample."""

    resets: Float[Array, "parts trials neurons"]  # what is left of each exponential of the AHP
    refractory: Float[Array, "trials neurons"]  # ms until the neuron may fire again


def _spike_counts(
    layer: Layer, factors: Float[Array, " neurons"], parts: _Potential, step: Time
) -> _Sampled:
    """The number of spikes in each `step` between samples, with the weights times `factors`."""

    def stacked(constants: list[Array]) -> Float[Array, "parts 1 neurons"]:
        return jnp.stack([jnp.broadcast_to(constant, (1, layer.size)) for constant in constants])

    ahps = layer.ahp._exponentials()
    amplitudes, taus = stacked([ahp.amplitude for ahp in ahps]), stacked([ahp.tau for ahp in ahps])
    decays = jnp.exp(-step / taus)
    drops = amplitudes * jnp.sqrt(decays)  # a spike is half a step old, on average
    most_in_a_step = jnp.ceil(step / jnp.maximum(layer.refractory, step / 64))

    def advance(before: _Recovery, sample: _Potential) -> tuple[_Recovery, Array]:
        resets, refractory = before.resets * decays, before.refractory - step
        excess = factors * sample.scalable + sample.fixed - resets.sum(0) - layer.threshold
        # A neuron fires as often as it takes to bring it back under its threshold.
        needed = jnp.floor(excess / jnp.maximum(drops.sum(0), 1e-9)) + 1
        possible = jnp.minimum(needed, most_in_a_step)
        count = jnp.where((excess >= 0) & (refractory < step / 2), possible, 0)
        after = _Recovery(
            resets + count * drops, jnp.where(count > 0, layer.refractory, refractory)
        )
        return after, count

    zeros = jnp.zeros_like(parts.scalable[0])
    _, counts = lax.scan(advance, _Recovery(zeros * drops, zeros), parts)
    return counts

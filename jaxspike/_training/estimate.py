"""Estimates the scale of weights that gives a firing rate, from a pass over a batch of trials.

Until a neuron fires, its potential is linear in its weights. So one sampled potential serves for
every scale, and only the resets, which are cheap, are worked out again for each.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._common.checks import power_of_two
from .._engine.layers import layer_potential
from .._engine.state.circuit import assemble, potential
from .._model.events import Events
from .._model.layer import Layer
from .._model.spikes import Spikes
from .._model.synapses import Synapses

OCTAVES = 12  # up and down

_SAMPLES = 8  # in the time that a PSP takes to rise
_MOST_SAMPLES = 2**26  # of all neurons and trials
_HALVINGS = 14


def sample_times(layer: Layer, trials: int, duration: float) -> Array | None:
    """None if this method does not suit the layer, or would need too much memory."""
    if not layer._has_state_form:
        return None
    taus = layer.psp._time_constants() or ()
    count = math.ceil(_SAMPLES * duration / min(float(tau.min()) for tau in taus))
    count = max(count, 64)
    if count * trials * layer.size > _MOST_SAMPLES:
        return None
    return jnp.linspace(0, duration, count + 1, dtype=layer.weights.dtype)[1:]


@partial(jax.jit, static_argnums=(1, 4))
def estimate_octaves(
    layer: Layer, memory: float, inputs: Spikes | Events, times: Array, wanted: float
) -> Array:
    """For each neuron, the log2 of the factor at which it fires `wanted` spikes a trial.

    It is infinite where no factor will do.
    """

    def sampled(synapses: Synapses, trials: Spikes | Events) -> Array:
        """`[times, trials, neurons]`."""
        alone = Layer(synapses.weights, synapses.delays, synapses.psp, layer.ahp)
        by_trial = lax.map(lambda x: layer_potential(alone, memory, x, None, times), trials)
        return jnp.moveaxis(by_trial, -1, 0)

    layer = layer._tied()
    free = sampled(layer, inputs)
    unscaled = _of_bias(layer, times)[:, None]
    octaves = _bisect(layer, free, unscaled, times[0], wanted)
    if layer.recurrent is None:
        return octaves
    # At the right rates, the feedback is much as these spikes would give it.
    fired = _fire(layer, 2 ** jnp.minimum(octaves, OCTAVES), free, unscaled, times[0])
    slots = jnp.arange(power_of_two(8 * wanted + 8))
    firsts = jnp.vectorize(partial(jnp.searchsorted, side="right"), signature="(t),(k)->(k)")
    places = firsts(jnp.moveaxis(fired.cumsum(0), 0, -1), slots)
    spikes = Spikes(jnp.append(times - times[0] / 2, jnp.inf)[places])
    return _bisect(layer, free, unscaled + sampled(layer.recurrent, spikes), times[0], wanted)


def _of_bias(layer: Layer, times: Array) -> Array:
    """`[times, neurons]`."""
    neurons = assemble(layer, math.inf).neurons
    return potential(neurons.advance(neurons.biased(neurons.at_rest(layer.size)), times[:, None]))


def _bisect(layer: Layer, free: Array, unscaled: Array, step: Array, wanted: float) -> Array:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        enough = _fire(layer, 2**middle, free, unscaled, step).sum(0).mean(0) >= wanted
        return jnp.where(enough, bracket[0], middle), jnp.where(enough, middle, bracket[1])

    ends = jnp.full(layer.size, OCTAVES, free.dtype)
    _, high = lax.fori_loop(0, _HALVINGS, halve, (-ends, ends))
    return jnp.where(high < OCTAVES, high, jnp.inf)


def _fire(layer: Layer, factors: Array, free: Array, unscaled: Array, step: Array) -> Array:
    """The number of spikes between samples that are `step` apart."""
    parts = layer.ahp._exponentials()
    amplitudes, taus = (
        jnp.stack([jnp.broadcast_to(getattr(x, name), (1, layer.size)) for x in parts])
        for name in ("amplitude", "tau")
    )
    left = jnp.exp(-step / taus)
    drops = amplitudes * jnp.sqrt(left)  # a spike is half a step old, on average
    most = jnp.ceil(step / jnp.maximum(layer.refractory, step / 64))

    def advance(carry: tuple[Array, Array], sample: tuple[Array, Array]) -> tuple:
        resets, wait = carry[0] * left, carry[1] - step
        excess = factors * sample[0] + sample[1] - resets.sum(0) - layer.threshold
        needed = jnp.minimum(jnp.floor(excess / jnp.maximum(drops.sum(0), 1e-9)) + 1, most)
        fired = jnp.where((excess >= 0) & (wait < step / 2), needed, 0)
        return (resets + fired * drops, jnp.where(fired > 0, layer.refractory, wait)), fired

    zeros = jnp.zeros_like(free[0])
    return lax.scan(advance, (zeros * drops, zeros), (free, unscaled))[1]

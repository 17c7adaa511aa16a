"""Escape noise: a neuron fires at random, the more often the higher its potential is."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from .._engine.state.responses import Responses
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Trains
from ..kernels import Alpha
from .stepping import crossings_in_pieces

RATE = 1000.0  # Hz, at the threshold
SOFTNESS = 0.1  # the rise of the potential that makes the hazard e times as high

_STEP = 0.1  # ms
_PIECE = 2**20  # steps that are in memory at once


def log_hazard(layer: Layer, potentials: Array, softness: Any, rate: Any) -> Array:
    """Of the hazard per ms, for potentials `[neurons, times]`."""
    threshold, softness, rate = (jnp.reshape(x, (-1, 1)) for x in (layer.threshold, softness, rate))
    return (potentials - threshold) / softness + jnp.log(rate / 1000)


def require_as_fitted(network: Network) -> None:
    layer = network.layers[0]
    is_plain = len(network.layers) == len(layer._projections) == 1
    if not (is_plain and isinstance(layer.psp, Alpha) and np.isfinite(network.memory)):
        raise ValueError("noisy must be as fit builds it: one feedforward layer of Alpha PSPs")


def sample(network: Network, inputs: Trains, start: float, end: float, seed: Any) -> Trains:
    """One draw of each neuron's spikes, on steps of 0.1 ms. Each spike is anywhere in its step."""
    layer = network.layers[0]._tied()
    ages = np.arange(1, network.memory / _STEP) * _STEP
    by_neuron = jax.tree.map(lambda x: x.reshape(-1, 1), layer.ahp)
    histories = np.broadcast_to(by_neuron(ages) / SOFTNESS, (layer.size, len(ages)))
    rest = jnp.broadcast_to(0.0 if layer.bias is None else layer.bias, layer.size)[:, None]
    at_rest = np.asarray(log_hazard(layer, rest, SOFTNESS, RATE))[:, 0]
    dead = np.broadcast_to(np.ceil(layer.refractory / _STEP), layer.size).astype(int)
    steps = max(int((end - start) / _STEP), 0)

    def excess(neuron: int, rng: np.random.Generator) -> Iterator[NDArray]:
        drives = _drives(layer, neuron, inputs)
        for first in range(0, steps, _PIECE):
            times = start + (np.arange(first, min(first + _PIECE, steps)) + 0.5) * _STEP
            log_count = at_rest[neuron] + np.log(_STEP) + sum(x.total(times) for x in drives)
            # With Gumbel noise, this is above zero with the chance 1 - exp(-count).
            yield log_count + rng.gumbel(size=len(times))

    trains = []
    for neuron, rng in enumerate(np.random.default_rng(seed).spawn(layer.size)):
        fired = crossings_in_pieces(excess(neuron, rng), histories[neuron], dead[neuron])
        trains.append(start + (fired + rng.random(len(fired))) * _STEP)
    return trains


def _drives(layer: Layer, neuron: int, inputs: Trains) -> list[Responses]:
    """What the inputs add to one neuron's log hazard: a part for each time constant."""
    constants = layer.weights / SOFTNESS, layer._each_delay, *(layer.psp._time_constants() or ())
    weights, delays, taus, _ = (np.broadcast_to(x, layer.weights.shape)[neuron] for x in constants)

    def of_synapses(tau: float, synapses: NDArray) -> Responses:
        arrivals = [inputs[x] + delays[x] for x in synapses]
        return Responses.pooled(arrivals, np.array([tau]), weights[synapses, None])

    return [of_synapses(tau, np.flatnonzero(taus == tau)) for tau in np.unique(taus)]

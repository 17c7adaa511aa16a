"""Sets the scale of the weights for a firing rate."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common.checks import power_of_two
from .._common.times import positive_rate, positive_time
from .._model.events import Events
from .._model.forgetting import warn_if_forgetful
from .._model.layer import Layer
from .._model.network import Network, as_chosen
from .._model.spikes import Inputs, Spikes, Trains, as_trains, is_batch
from .._model.usable import usable
from .._running.predict import predict
from .._running.simulate import simulate
from .estimate import OCTAVES, estimate_octaves, sample_times
from .result import SilenceWarning

_HALVINGS = 10

Given = Spikes | Events | Trains  # a batch of trials, or one recording


def scale_to_rate(network: Network, inputs: Inputs, duration: float, rate: float) -> Network:
    """Scales each neuron's input weights so that it fires at about `rate` Hz, layer by layer.

    With a batch of trials, a LIF layer takes one pass over it, and a second if it is recurrent.
    Otherwise the scale is found by bisection, in about twenty. Recurrent weights stay as they are.

    Args:
        network: Its weights give the proportions.
        inputs: Typical input from time zero: one recording, or a batch of `Events` or `Spikes`.
        duration: Of the recording, or of each trial, in ms.
        rate: The target. Half a spike in a trial of 20 ms is 25 Hz.
    """
    rate, duration = positive_rate(rate, "rate"), positive_time(duration, "duration")
    wanted = rate * duration / 1000
    given: Given
    if isinstance(inputs, Spikes | Events) and is_batch(inputs):
        given = inputs
        network = usable(network, len(inputs[0]))
    else:
        given = as_trains(inputs, "inputs")
        network = usable(network, len(given))

    def respond(layer: Layer) -> Spikes | Trains:
        alone = Network([layer], as_chosen(network.memory))  # most scales are only tried
        if isinstance(given, list):
            return predict(alone, given, duration)
        return _trials(alone, given, duration, power_of_two(8 * wanted))

    layers = []
    for index, layer in enumerate(network.layers):
        times = None if isinstance(given, list) else sample_times(layer, len(given), duration)
        if times is None or isinstance(given, list):
            octaves = _by_bisection(layer, respond, wanted)
        else:
            octaves = np.asarray(estimate_octaves(layer, network.memory, given, times, wanted))
        if layer.bias is not None:  # it alone may make a neuron fire too fast
            octaves = np.where(octaves < 0.01 - OCTAVES, np.inf, octaves)
        if stuck := np.flatnonzero(np.isinf(octaves)).tolist():
            message = f"no scale brings the neurons {stuck[:10]} of layer {index} to {rate:g} Hz"
            warnings.warn(f"{message}, so they are unchanged", SilenceWarning, stacklevel=2)
        layers.append(_scaled(layer, octaves))
        if len(layers) < len(network.layers):
            given = respond(layers[-1])
    scaled = Network(layers, network.memory, readout=network.readout)
    warn_if_forgetful(scaled, duration)
    return scaled


def _by_bisection(
    layer: Layer, respond: Callable[[Layer], Spikes | Trains], wanted: float
) -> np.ndarray:
    """In octaves: doubles or halves until the rate is bracketed, and then bisects."""
    low, high, octaves = (np.full(layer.size, x) for x in (-np.inf, np.inf, 0.0))
    for _ in range(OCTAVES + _HALVINGS):
        fired = respond(_scaled(layer, octaves))
        counts = fired.counts.mean(0) if isinstance(fired, Spikes) else list(map(len, fired))
        enough = np.asarray(counts) >= wanted
        low, high = np.where(enough, low, octaves), np.where(enough, octaves, high)
        if (high - low < 2.0**-_HALVINGS).all():
            break
        ends = np.where(np.isinf(low), high - 2, low), np.where(np.isinf(high), low + 2, high)
        octaves = np.clip((ends[0] + ends[1]) / 2, -OCTAVES, OCTAVES)
    return high


def _scaled(layer: Layer, octaves: np.ndarray) -> Layer:
    factors = 2.0 ** np.where(np.isinf(octaves), 0, octaves)[:, None]
    return eqx.tree_at(
        lambda x: x.weights, layer, jnp.asarray(factors, layer.weights.dtype) * layer.weights
    )


@eqx.filter_jit
def _trials(network: Network, inputs: Spikes | Events, duration: float, room: int) -> Spikes:
    """A neuron that fills its buffer in a trial is far above the rate, whatever its count."""
    return jax.vmap(lambda x: simulate(network, x, duration, max_spikes=room, throw=False).output)(
        inputs
    )

"""Sets the scale of the weights for a firing rate, and turns values into spikes."""

import warnings
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._common.checks import as_floats, is_traced, power_of_two, require_positive
from .._model.layer import Layer
from .._model.network import Network, require_inputs
from .._model.spikes import Spikes, Trains, as_trains
from .._running.predict import predict
from .._running.simulate import simulate
from .online.learn import SilenceWarning

_HALVINGS = 10


def scale_to_rate(
    network: Network, inputs: Spikes | Iterable[ArrayLike], duration: float, rate: float
) -> Network:
    """Scales each neuron's input weights so that it fires at about `rate` Hz, layer by layer.

    Args:
        network: Its weights give the proportions.
        inputs: Typical input from time zero: one recording, or a batch of trials as `Spikes`.
        duration: Of the recording, or of each trial, in ms.
        rate: The target. Half a spike in a trial of 20 ms is 25 Hz.
    """
    wanted = require_positive(rate, "rate") * require_positive(duration, "duration") / 1000
    is_batch = isinstance(inputs, Spikes) and inputs.times.ndim == 3
    spikes = inputs if is_batch else as_trains(inputs, "inputs")
    require_inputs(network, inputs.times.shape[1] if is_batch else len(spikes))  # type: ignore[union-attr,arg-type]

    def respond(layer: Layer, spikes: Spikes | Trains) -> tuple[Spikes | Trains, np.ndarray]:
        alone = Network([layer], network.memory)
        if not isinstance(spikes, Spikes):
            trains = predict(alone, spikes, duration)
            return trains, np.array([len(train) for train in trains])
        output = _trials(alone, spikes, duration, power_of_two(8 * wanted))
        return output, np.asarray(output.counts).mean(0)

    layers = []
    for index, layer in enumerate(network.layers):
        # In octaves: doubles or halves until the rate is bracketed, and then bisects.
        low, high, octaves = (
            np.full(layer.size, -np.inf),
            np.full(layer.size, np.inf),
            np.zeros(layer.size),
        )
        for _ in range(12 + _HALVINGS):
            enough = respond(_scaled(layer, octaves), spikes)[1] >= wanted  # type: ignore[arg-type]
            low, high = np.where(enough, low, octaves), np.where(enough, octaves, high)
            if (high - low < 2.0**-_HALVINGS).all():
                break
            ends = np.where(np.isinf(low), high - 2, low), np.where(np.isinf(high), low + 2, high)
            octaves = np.clip((ends[0] + ends[1]) / 2, -12, 12)
        if np.isinf(high).any():
            stuck = np.flatnonzero(np.isinf(high)).tolist()
            message = f"no scale brings the neurons {stuck[:10]} of layer {index} to {rate:g} Hz"
            warnings.warn(f"{message}, so they are unchanged", SilenceWarning, stacklevel=2)
        layers.append(_scaled(layer, np.where(np.isinf(high), 0, high)))
        spikes = respond(layers[-1], spikes)[0]  # type: ignore[arg-type]
    return Network(layers, network.memory)


def encode_latency(
    values: ArrayLike, latest: float, *, bias: bool = False, cutoff: float | None = None
) -> Spikes:
    """One spike a value, the larger the earlier: 1 fires at time zero, and 0 at `latest`.

    Args:
        values: `[..., channels]`, from 0 to 1.
        latest: In ms.
        bias: Whether to add a last channel that always fires at time zero.
        cutoff: Values up to this give no spike.
    """
    values = as_floats(values, "values")
    if values.ndim < 1 or not (is_traced(values) or ((values >= 0) & (values <= 1)).all()):  # type: ignore[union-attr]
        raise ValueError("values must be an array of numbers from 0 to 1")
    times = (1 - jnp.asarray(values)) * require_positive(latest, "latest")
    if cutoff is not None:
        times = jnp.where(jnp.asarray(values) <= cutoff, jnp.inf, times)
    if bias:
        times = jnp.concatenate([times, jnp.zeros_like(times[..., :1])], -1)
    return Spikes(times[..., None])


def _scaled(layer: Layer, octaves: np.ndarray) -> Layer:
    factors = jnp.asarray(2.0 ** octaves[:, None], layer.weights.dtype)
    return eqx.tree_at(lambda layer: layer.weights, layer, factors * layer.weights)


@eqx.filter_jit
def _trials(network: Network, inputs: Spikes, duration: float, room: int) -> Spikes:
    """A neuron that fills its buffer in a trial is far above the rate, whatever its count."""
    return jax.vmap(lambda x: simulate(network, x, duration, max_spikes=room, throw=False).output)(
        inputs
    )

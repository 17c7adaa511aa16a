"""Inputs, witnesses and the measure of disparity."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from .._common.checks import require_count
from .._common.times import positive_rate, positive_time
from .._model.layer import Layer
from .._model.network import Network, weights_of
from .._model.spikes import Trains

Seed = int | Sequence[int] | np.random.Generator

MODULATION = 2.0  # Hz


def poisson(
    channels: int, duration: float, rate: float = 10.0, *, sinusoidal: bool = False, seed: Seed = 0
) -> Trains:
    """Poisson trains from time zero, in ms.

    Args:
        channels: The number of trains.
        duration: Their length, in ms.
        rate: In Hz; the peak if `sinusoidal`.
        sinusoidal: Whether the rate swings between zero and its peak at 2 Hz, with the phases
            spread evenly over the channels.
        seed: An integer or a NumPy generator.
    """
    rng = np.random.default_rng(seed)
    duration = positive_time(duration, "duration")
    expected = duration * positive_rate(rate, "rate") / 1000
    trains = []
    for channel in range(require_count(channels, "channels")):
        times = np.sort(rng.uniform(0, duration, rng.poisson(expected)))
        if sinusoidal:
            phase = 2 * np.pi * (MODULATION * times / 1000 + channel / channels)
            times = times[rng.random(len(times)) < 0.5 + 0.5 * np.sin(phase)]
        trains.append(times)
    return trains


def witness(
    sizes: Sequence[int] = (10, 1), weights: tuple[float, float] = (1.0, 4.0), *, seed: Seed = 0
) -> Network:
    """A network of the paper's excitatory synapses, with delays uniform in [0.4, 0.9] ms.

    Args:
        sizes: The number of inputs, then of neurons in each layer.
        weights: The range of the uniform weights.
        seed: An integer or a NumPy generator.
    """
    rng = np.random.default_rng(seed)
    return Network(
        Layer(rng.uniform(*weights, (post, pre)), rng.uniform(0.4, 0.9, (post, pre)))
        for pre, post in pairwise(sizes)
    )


def mape(learner: Network, witness: Network) -> float | np.ndarray:
    """The mean of `|w / w* - 1|` over each neuron's synapses, averaged over neurons.

    Absent synapses, whose witness weight is zero, do not count. A batch gives one value a pair.
    """
    return mape_by_neuron(learner, witness).mean(-1)[()]


def mape_by_neuron(learner: Network, witness: Network) -> np.ndarray:
    layers = []
    for ours, theirs in zip(_by_neuron(learner), _by_neuron(witness), strict=True):
        if ours.shape[-2:] != theirs.shape[-2:]:
            raise ValueError(f"learner has weights {ours.shape[-2:]}, witness {theirs.shape[-2:]}")
        errors = np.abs(ours / np.where(theirs == 0, 1, theirs) - 1) * (theirs != 0)
        layers.append(errors.sum(-1) / np.maximum((theirs != 0).sum(-1), 1))
    return np.concatenate(layers, -1)


def _by_neuron(network: Network) -> Iterator[np.ndarray]:
    """For each layer, `[..., neurons, all their weights]`."""
    for parts in weights_of(network):
        yield np.concatenate(
            [np.asarray(x, float).reshape(*parts[0].shape[:-1], -1) for x in parts], -1
        )

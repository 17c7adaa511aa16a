"""The parts of the paper's protocol: Poisson input, witness networks, and the MAPE."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from .._common.checks import require_count
from .._common.times import positive_rate, positive_time
from .._model.layer import Layer
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network, weights_of
from .._model.spikes import Trains

Seed = int | Sequence[int] | np.random.Generator

MODULATION = 2.0  # Hz; the frequency at which the rate of sinusoidal input swings


def poisson(
    channels: int, duration: float, rate: float = 10.0, *, sinusoidal: bool = False, seed: Seed = 0
) -> Trains:
    """Draws independent Poisson trains from time zero, as the paper's inputs are.

    With `sinusoidal`, the rate of channel `c` at the time `t`, in seconds, is

        rate · (1 + sin(2π · (2 t + c / channels))) / 2

    Args:
        channels: The number of trains.
        duration: Their length, in ms.
        rate: The rate of each train in Hz, or its peak if `sinusoidal`.
        sinusoidal: Whether the rate swings between zero and its peak at 2 Hz, with the phases
            evenly spaced over the channels.
        seed: An integer or a NumPy generator.

    Returns:
        One sorted NumPy array of times a channel, in ms.

    Examples:
        >>> import jaxspike as js
        >>> trains = js.experiments.poisson(3, duration=1e6, rate=20.0)
        >>> [round(len(train) / 1000) for train in trains]  # Hz
        [20, 20, 20]
    """
    rng = np.random.default_rng(seed)
    duration = positive_time(duration, "duration")
    expected = duration * positive_rate(rate, "rate") / 1000
    trains = []
    for channel in range(require_count(channels, "channels")):
        times = np.sort(rng.uniform(0, duration, rng.poisson(expected)))
        if sinusoidal:  # thin the train out, from its peak rate
            phase = 2 * np.pi * (MODULATION * times / 1000 + channel / channels)
            times = times[rng.random(len(times)) < 0.5 + 0.5 * np.sin(phase)]
        trains.append(times)
    return trains


def witness(
    sizes: Sequence[int] = (10, 1), weights: tuple[float, float] = (1.0, 4.0), *, seed: Seed = 0
) -> Network:
    """Draws a network of the paper's excitatory synapses, with delays uniform in [0.4, 0.9] ms.

    Args:
        sizes: The number of inputs, then of neurons in each layer.
        weights: The range of the uniform weights.
        seed: An integer or a NumPy generator.

    Returns:
        A feedforward network with the paper's PSP, AHP and `memory` of 500 ms.

    Examples:
        >>> import jaxspike as js
        >>> network = js.experiments.witness((5, 3, 1), seed=1)
        >>> [layer.weights.shape for layer in network.layers]
        [(3, 5), (1, 3)]
    """
    rng = np.random.default_rng(seed)
    layers = [
        Layer(rng.uniform(*weights, (post, pre)), paper_delays(rng, (post, pre)))
        for pre, post in pairwise(sizes)
    ]
    return Network(layers, PAPERS_MEMORY)


def paper_delays(rng: np.random.Generator, shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
    """Draws delays from the paper's range, in ms."""
    return rng.uniform(0.4, 0.9, shape)


def mape(learner: Network, witness: Network) -> float | Float[np.ndarray, "..."]:
    """The paper's measure of disparity: the mean absolute percentage error of the weights.

    With `w` a weight of the learner and `w*` that of the witness, it is

        the mean over neurons of the mean over their synapses of |w / w* − 1|

    Absent synapses, whose witness weight is zero, do not count.

    Args:
        learner: A network, or a batch of them.
        witness: A network of the same shape, or a batch of them.

    Returns:
        The error as a share, so that 1.0 is 100%. A batch gives one value a pair.

    Examples:
        One weight is 10% too high, and the other 50% too low.

        >>> import jaxspike as js
        >>> witness = js.Network([js.Layer([[1.0, 2.0]])])
        >>> learner = js.Network([js.Layer([[1.1, 1.0]])])
        >>> round(float(js.experiments.mape(learner, witness)), 3)
        0.3
    """
    return mape_by_neuron(learner, witness).mean(-1)[()]


def mape_by_neuron(learner: Network, witness: Network) -> Float[np.ndarray, "*batch neurons"]:
    """The MAPE of each neuron, from the first layer to the last."""
    by_layer = []
    for learnt, true in zip(_weight_rows(learner), _weight_rows(witness), strict=True):
        if learnt.shape[-2:] != true.shape[-2:]:
            raise ValueError(f"learner has weights {learnt.shape[-2:]}, witness {true.shape[-2:]}")
        exists = true != 0
        errors = np.abs(learnt / np.where(exists, true, 1) - 1) * exists
        by_layer.append(errors.sum(-1) / np.maximum(exists.sum(-1), 1))
    return np.concatenate(by_layer, -1)


def _weight_rows(network: Network) -> Iterator[Float[np.ndarray, "... _neurons _synapses"]]:
    """For each layer, one row a neuron with all its weights, of every projection."""
    for projections in weights_of(network):
        rows = projections[0].shape[:-1]
        yield np.concatenate(
            [np.asarray(weights, float).reshape(*rows, -1) for weights in projections], -1
        )

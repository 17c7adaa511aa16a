"""What the experiments build their witnesses and learners from."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._model.network import Network, weights_of, with_weights
from .._running.predict import predict
from ..kernels import MacGregor
from ._protocol import poisson

_RATE_DURATION = 100_000.0  # ms of input, on which a rate is measured


class Pair(NamedTuple):
    """A network that makes the desired spikes, and one that is to learn its weights from them."""

    witness: Network
    learner: Network


class SynapseKind(NamedTuple):
    """The constants of a PSP (Eq 17), and the sign of its weight."""

    alpha: float
    beta: float
    tau: float
    sign: int


EXCITATORY = SynapseKind(alpha=1.5, beta=1.0, tau=20.0, sign=1)
NMDA = SynapseKind(alpha=1.5, beta=5.0, tau=80.0, sign=1)
INHIBITORY = SynapseKind(alpha=1.2, beta=1.0, tau=10.0, sign=-1)
GABA_B = SynapseKind(alpha=1.2, beta=50.0, tau=100.0, sign=-1)


def psp_and_signs(kinds: Sequence[SynapseKind]) -> tuple[MacGregor, Float[np.ndarray, " pre"]]:
    """The kernel, and the signs of the weights, for a layer with one input of each of `kinds`."""
    alpha, beta, tau, signs = np.array(kinds).T
    return MacGregor(alpha, beta, tau), signs


def log_uniform(
    rng: np.random.Generator, bounds: tuple[float, float], shape: tuple[int, ...]
) -> Float[np.ndarray, "..."]:
    """Draws values between two bounds, evenly in their logarithm."""
    low, high = bounds
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def disturbed(witness: Network, rng: np.random.Generator, disparity: float) -> Network:
    """A learner whose MAPE from the witness is about `disparity`.

    Each weight is multiplied by `1 + U[-2 disparity, 2 disparity]`, but at least by a twentieth.
    """

    def disturb(weights: Array | np.ndarray) -> np.ndarray:
        factors = 1 + rng.uniform(-2, 2, weights.shape) * disparity
        return (np.asarray(weights) * np.maximum(factors, 0.05)).astype(weights.dtype)

    return with_weights(witness, jax.tree.map(disturb, weights_of(witness)))


def firing_rates(network: Network, peak: float = 10.0) -> Float[np.ndarray, " layers"]:
    """Each layer's mean rate in Hz, on sinusoidal input with this `peak` rate."""
    inputs = poisson(network.layers[0].weights.shape[1], _RATE_DURATION, peak, sinusoidal=True)
    layers = (predict(network, inputs, layer=index) for index in range(len(network.layers)))
    counts = np.array([np.mean([len(train) for train in trains]) for trains in layers])
    return counts * 1000 / _RATE_DURATION

"""Escape noise: a neuron fires at random, the more often the higher its potential is.

Its *hazard*, the chance of a spike per unit of time, is

    λ(t) = rate · exp((P(t) − threshold) / softness)

`losses.negative_log_likelihood` scores spikes under this model, and `Model.sample` draws them from
it. Drawing has no exact crossing to find, so it runs on a grid of time, in NumPy; see `stepping`.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._engine.state.responses import Responses
from .._model.layer import Layer
from .._model.memory import kept_for
from .._model.network import Network
from .._model.spikes import Trains
from ..kernels import Alpha
from .stepping import crossings_in_pieces
from .stream import refuse_long_pause

RATE = 1000.0  # Hz, at the threshold
SOFTNESS = 0.1  # the rise of the potential that makes the hazard e times as high

_STEP = 0.1  # ms
_STEPS_AT_ONCE = 2**20  # limits the memory that a long recording takes


def log_hazard(
    layer: Layer,
    potentials: Float[Array, "neurons times"],
    softness: float | Float[Array, "..."],
    rate: float | Float[Array, "..."],
) -> Float[Array, "neurons times"]:
    """The log of the hazard per ms. `softness` and `rate`, in Hz, are scalars or one a neuron."""
    threshold, softness, rate = (jnp.reshape(x, (-1, 1)) for x in (layer.threshold, softness, rate))
    return (potentials - threshold) / softness + jnp.log(rate / 1000)


def require_as_fitted(network: Network) -> None:
    """Raises unless the network is of the kind that `fit` builds, which is all `sample` can run."""
    layer = network.layers[0]
    is_plain = len(network.layers) == len(layer._projections) == 1
    if not (is_plain and isinstance(layer.psp, Alpha)):
        raise ValueError("noisy must be as fit builds it: one feedforward layer of Alpha PSPs")


def sample(network: Network, inputs: Trains, start: float, end: float, seed: int) -> Trains:
    """Draws each neuron's spikes from `start` to `end`, in ms.

    It decides for each step of 0.1 ms whether it holds a spike, and puts that anywhere in the step.
    """
    moments = np.sort(np.clip(np.concatenate([[start, end], *inputs]), start, end))
    longest = np.diff(moments).argmax()
    refuse_long_pause(moments[longest], moments[longest + 1])
    layer = network.layers[0]._effective()
    ahps = _log_hazard_after_a_spike(layer, float(kept_for(network)))
    at_rest = _log_hazard_at_rest(layer)
    refractory_steps = np.broadcast_to(np.ceil(layer.refractory / _STEP), layer.size).astype(int)
    steps = max(int((end - start) / _STEP), 0)

    trains = []
    for neuron, rng in enumerate(np.random.default_rng(seed).spawn(layer.size)):
        drives = _drives(layer, neuron, inputs)
        excess = _noisy_excess(at_rest[neuron], drives, start, steps, rng)
        fired = crossings_in_pieces(excess, ahps[neuron], int(refractory_steps[neuron]))
        trains.append(start + (fired + rng.random(len(fired))) * _STEP)
    return trains


def _log_hazard_after_a_spike(layer: Layer, memory: float) -> Float[np.ndarray, "neurons steps"]:
    """What a neuron's own spike adds to its log hazard in each later step, through the AHP."""
    ages = np.arange(1, memory / _STEP) * _STEP
    ahp = jax.tree.map(lambda constant: constant.reshape(-1, 1), layer.ahp)
    return np.broadcast_to(ahp(ages) / SOFTNESS, (layer.size, len(ages)))


def _log_hazard_at_rest(layer: Layer) -> Float[np.ndarray, " neurons"]:
    potentials = jnp.broadcast_to(0.0 if layer.bias is None else layer.bias, layer.size)[:, None]
    return np.asarray(log_hazard(layer, potentials, SOFTNESS, RATE))[:, 0]


def _drives(layer: Layer, neuron: int, inputs: Trains) -> list[Responses]:
    """What the inputs add to one neuron's log hazard, in one part for each time constant."""

    def of_neuron(constant: Array) -> Float[np.ndarray, " pre"]:
        return np.broadcast_to(constant, layer.weights.shape)[neuron]

    assert isinstance(layer.psp, Alpha)  # see `require_as_fitted`
    weights = of_neuron(layer.weights / SOFTNESS)
    delays, taus = of_neuron(layer.delays), of_neuron(layer.psp.tau)
    drives = []
    for tau in np.unique(taus):
        channels = np.flatnonzero(taus == tau)
        arrivals = [inputs[channel] + delays[channel] for channel in channels]
        drives.append(Responses.pooled(arrivals, np.array([tau]), weights[channels, None]))
    return drives


def _noisy_excess(
    at_rest: np.floating,
    drives: list[Responses],
    start: float,
    steps: int,
    rng: np.random.Generator,
) -> Iterator[Float[np.ndarray, " _steps"]]:
    """Yields, piece by piece, a number for each step that is above zero if the neuron fires in it.

    That is the log of the expected count of spikes in the step, plus Gumbel noise. The sum is above
    zero with the chance 1 − exp(−count). The neuron's own spikes are still to be added.
    """
    for first in range(0, steps, _STEPS_AT_ONCE):
        middles = start + (np.arange(first, min(first + _STEPS_AT_ONCE, steps)) + 0.5) * _STEP
        log_count = at_rest + np.log(_STEP) + sum(drive.total(middles) for drive in drives)
        yield log_count + rng.gumbel(size=len(middles))

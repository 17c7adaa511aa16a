"""The chaos that the paper warns of: with strong feedback, gradients grow exponentially in time.

The earliest inputs of a recurrent layer are moved along a random direction, and forward mode gives
how far every later spike moves with them.
"""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Spikes
from .._model.synapses import Synapses
from .._running.simulate import simulate
from .._xla.cpu import tuned_jit
from ..kernels import ExponentialAHP, MacGregor
from ._protocol import poisson
from ._request import Request

_DURATION = 800.0  # ms
_BIN = 50.0  # ms; the inputs of the first bin are moved
_BIN_STARTS = np.arange(0, _DURATION, _BIN)
_FEEDBACK = {"weak": 2.0, "strong": 100.0}  # the standard deviation of the recurrent weights
_CHANNELS, _NEURONS = 10, 80
_FLOOR = 1e-12  # for the logarithmic scale


def chaos(request: Request) -> Report:
    """How far the spikes of a recurrent layer move with its earliest inputs.

    Nothing is trained, so `request.pairs` is the number of networks.
    """

    def curves_for(feedback: float) -> list[list[float]]:
        rngs = [np.random.default_rng([request.seed, index]) for index in range(request.pairs)]
        with jax.enable_x64():
            return [_sensitivity(rng, feedback) for rng in rngs]

    by_feedback = request.measure(lambda: np.array(list(map(curves_for, _FEEDBACK.values()))))

    figure, medians = new_figure(5.5, 4.2), {}
    ax = figure.add_subplot()
    for name, curves in zip(_FEEDBACK, by_feedback):
        medians[name] = np.maximum(np.median(curves, 0), _FLOOR)
        (line,) = ax.semilogy(_BIN_STARTS, medians[name], label=f"{name} feedback")
        ax.semilogy(_BIN_STARTS, np.maximum(curves.T, _FLOOR), color=line.get_color(), alpha=0.2)
    ax.set(xlabel="time of the spikes (ms)", ylabel="|∂ spike time / ∂ input times|")
    ax.set(title="Sensitivity to the inputs of the first 50 ms", ylim=(1e-11, None))
    ax.legend()

    decades_per_ms, _ = np.polyfit(_BIN_STARTS, np.log10(medians["strong"]), 1)
    tenfold = 1 / decades_per_ms
    summary = f"with strong feedback the gradient grows tenfold every {tenfold:.0f} ms"
    numbers = {"pairs": request.pairs, "tenfold_ms": tenfold, "gradient": medians}
    return request.describe(summary, "chaos is at odds with learning", figure, **numbers)


def _sensitivity(rng: np.random.Generator, feedback: float) -> list[float]:
    """For one random network, the root mean square derivative of the spikes in each bin."""
    network = _balanced_network(rng, feedback)
    inputs = Spikes.from_trains(poisson(_CHANNELS, _DURATION, 30.0, seed=rng), capacity=80).times
    direction = np.where(inputs < _BIN, rng.normal(size=inputs.shape), 0)
    times, derivatives = map(np.asarray, _spikes_and_derivatives(network, inputs, direction))
    bins = (derivatives[(times >= start) & (times < start + _BIN)] for start in _BIN_STARTS)
    return [np.sqrt((in_bin**2).sum() / max(len(in_bin), 1)) for in_bin in bins]


def _balanced_network(rng: np.random.Generator, feedback: float) -> Network:
    """One layer whose recurrent excitation and inhibition cancel, but for a little inhibition."""
    weights = rng.normal(0, 1, (_NEURONS, _NEURONS))
    weights -= weights.mean(1, keepdims=True) + 0.1
    delays = rng.uniform(0.4, 8, weights.shape)
    layer = Layer(
        rng.uniform(0.35, 1.4, (_NEURONS, _CHANNELS)),
        ahp=ExponentialAHP(amplitude=200.0, tau=3.0),
        recurrent=Synapses(feedback * weights, delays, MacGregor(alpha=1.5, beta=3.0, tau=3.0)),
    )
    return Network([layer], memory=60.0)


@tuned_jit
def _spikes_and_derivatives(
    network: Network,
    inputs: Float[Array, "channels input_capacity"],
    direction: Float[Array, "channels input_capacity"],
) -> tuple[Float[Array, "neurons capacity"], Float[Array, "neurons capacity"]]:
    """The times of the layer's spikes, and their derivatives as the inputs move in `direction`."""

    def spike_times(inputs: Array) -> Array:
        run = simulate(network, Spikes(inputs), _DURATION, max_spikes=512, forward_mode=True)
        return run.output.times

    return jax.jvp(spike_times, (inputs,), (direction,))

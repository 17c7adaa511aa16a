"""What the paper's discussion sketches: recurrence, its chaos, and n-ary terms."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Spikes
from .._model.synapses import Synapses
from .._running.simulate import simulate
from .._xla.cpu import tuned_jit
from ..kernels import ExponentialAHP, MacGregor
from ..terms import Shunting
from ._protocol import poisson
from ._setup import Pair, Request, decaying, disturbed, draw_curves

_TRIAL, _WINDOW = 800.0, 50.0  # ms
_FEEDBACK = {"weak": 2.0, "strong": 100.0}
_NEURONS = 80


def recurrent_learners(request: Request) -> Report:
    def pair(rng: np.random.Generator, _share: float) -> Pair:
        feedback = rng.uniform(1, 2, (3, 3)) * np.array([[0, 1, -1], [1, 0, -1], [1, 1, 0]])
        recurrent = Synapses(feedback, rng.uniform(0.4, 0.9, (3, 3)))
        layer = Layer(rng.uniform(1, 4, (3, 8)), rng.uniform(0.4, 0.9, (3, 8)), recurrent=recurrent)
        return Network([layer]), disturbed(Network([layer]), rng, 0.25)

    return _recover(request, pair, "three recurrent neurons")


def shunting_learners(request: Request) -> Report:
    def pair(rng: np.random.Generator, _share: float) -> Pair:
        shunts, strong = np.zeros((1, 6, 6)), MacGregor(0.3, 16.0, 20.0)
        shunts[0, :4, 4:] = rng.uniform(1.5, 4, (4, 2)) * np.repeat(np.eye(2), 2, 0)
        weights = rng.uniform(3, 7, (1, 6)) * (np.arange(6) < 4)
        network = Network(
            [
                Layer(
                    weights,
                    rng.uniform(0.4, 0.9, (1, 6)),
                    terms=[Shunting(shunts, inhibition=strong)],
                )
            ]
        )
        return network, disturbed(network, rng, 0.25)

    return _recover(request, pair, "a neuron with shunting inhibition", rate=20.0)


def chaos(request: Request) -> Report:
    """How far the spikes of a recurrent layer move with its earliest inputs."""
    figure, starts, growth = new_figure(5.5, 4.2), np.arange(0, _TRIAL, _WINDOW), {}
    ax = figure.subplots()

    def of_networks(feedback: float) -> list:
        rngs = [np.random.default_rng([request.seed, i]) for i in range(request.pairs)]
        with jax.enable_x64():
            return [_sensitivity(rng, feedback, starts) for rng in rngs]

    both = request.measure(lambda: np.array([of_networks(x) for x in _FEEDBACK.values()]))
    for name, curves in zip(_FEEDBACK, both):
        growth[name] = np.maximum(np.median(curves, 0), 1e-12)
        (line,) = ax.semilogy(starts, growth[name], label=f"{name} feedback")
        ax.semilogy(starts, np.maximum(curves.T, 1e-12), color=line.get_color(), alpha=0.2)
    ax.set(xlabel="time of the spikes (ms)", ylabel="|∂ spike time / ∂ input times|")
    ax.set(title="Sensitivity to the inputs of the first 50 ms", ylim=(1e-11, None))
    ax.legend()
    tenfold = 1 / np.polyfit(starts, np.log10(growth["strong"]), 1)[0]
    summary = f"with strong feedback the gradient grows tenfold every {tenfold:.0f} ms"
    numbers = {"pairs": request.pairs, "tenfold_ms": tenfold, "gradient": growth}
    return request.describe(summary, "chaos is at odds with learning", figure, **numbers)


def _sensitivity(rng: np.random.Generator, feedback: float, starts: np.ndarray) -> list[float]:
    """The root mean square derivative of the spikes in each window, along a random direction."""
    weights = rng.normal(0, 1, (_NEURONS, _NEURONS))
    weights -= weights.mean(1, keepdims=True) + 0.1  # balanced, with a little more inhibition
    delays, brief = rng.uniform(0.4, 8, weights.shape), MacGregor(1.5, 3.0, 3.0)
    parts: Any = {
        "ahp": ExponentialAHP(200.0, 3.0),
        "recurrent": Synapses(feedback * weights, delays, brief),
    }
    network = Network([Layer(rng.uniform(0.35, 1.4, (_NEURONS, 10)), **parts)], memory=60.0)
    inputs = Spikes.from_trains(poisson(10, _TRIAL, 30.0, seed=rng), 80).times
    direction = np.where(inputs < _WINDOW, rng.normal(size=inputs.shape), 0)
    times, moves = map(np.asarray, _moves(network, inputs, direction))
    windows = (moves[(times >= start) & (times < start + _WINDOW)] for start in starts)
    return [np.sqrt((x**2).sum() / max(len(x), 1)) for x in windows]


@tuned_jit
def _moves(network: Network, inputs: jax.Array, direction: jax.Array) -> tuple:
    def spikes(inputs: jax.Array) -> jax.Array:
        return simulate(
            network, Spikes(inputs), _TRIAL, max_spikes=512, forward_mode=True
        ).output.times

    return jax.jvp(spikes, (inputs,), (direction,))


def _recover(request: Request, pair: Callable[..., Pair], what: str, **inputs: float) -> Report:
    result = request.train(request.draw(pair), decaying(0.03, 0.02, request.updates), **inputs)  # type: ignore[arg-type]
    figure = new_figure(5.5, 4.2)
    title = f"{what}: {result.converged.sum()} of {request.pairs} converge"
    draw_curves(figure.subplots(), result.mape, request.updates, title)
    return request.report(result, "the rule applies, but it is not tried", figure)

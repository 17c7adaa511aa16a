"""What the paper's discussion sketches: recurrence, its chaos, and n-ary terms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._network import Layer, Network, Synapses
from .._report import Report, new_figure
from .._simulate import simulate
from .._spikes import Spikes
from ..terms import Shunting
from ._protocol import poisson
from ._setup import Pair, Request, decaying, disturbed, draw_curves

_TRIAL, _WINDOW = 1000.0, 50.0  # ms


def recurrent_learners(request: Request) -> Report:
    def pair(rng: np.random.Generator, _share: float) -> Pair:
        feedback = rng.uniform(1, 2, (3, 3)) * np.array([[0, 1, -1], [1, 0, -1], [1, 1, 0]])
        recurrent = Synapses(feedback, rng.uniform(0.4, 0.9, (3, 3)))
        layer = Layer(rng.uniform(1, 4, (3, 8)), rng.uniform(0.4, 0.9, (3, 8)), recurrent=recurrent)
        return Network([layer]), disturbed(Network([layer]), rng, 0.25)

    return _recover(request, pair, "three recurrent neurons")


def shunting_learners(request: Request) -> Report:
    def pair(rng: np.random.Generator, _share: float) -> Pair:
        shunts = np.zeros((1, 6, 6))
        shunts[0, :4, 4:] = rng.uniform(5, 15, (4, 2)) * np.repeat(np.eye(2), 2, 0)
        weights = rng.uniform(3, 7, (1, 6)) * (np.arange(6) < 4)
        network = Network([Layer(weights, rng.uniform(0.4, 0.9, (1, 6)), terms=[Shunting(shunts)])])
        return network, disturbed(network, rng, 0.25)

    return _recover(request, pair, "a neuron with shunting inhibition", rate=20.0)


def chaos(request: Request) -> Report:
    """How much the spikes of a recurrent layer move when its first input spike does."""

    @jax.jit
    def sensitivities(network: Network, inputs: Spikes) -> jax.Array:
        def spikes(inputs: Spikes) -> jax.Array:
            return simulate(network, inputs, _TRIAL, max_spikes=512).output.times

        times, pull_back = jax.vjp(spikes, inputs)

        def of_window(start: jax.Array) -> jax.Array:
            chosen = (times >= start) & (times < start + _WINDOW)
            (by_inputs,) = pull_back(chosen / jnp.maximum(chosen.sum(), 1.0))
            return jnp.linalg.norm(jnp.where(inputs.times < _WINDOW, by_inputs.times, 0))

        return jax.lax.map(of_window, jnp.arange(0, _TRIAL, _WINDOW))

    figure, starts, growth = new_figure(5.5, 4.2), np.arange(0, _TRIAL, _WINDOW), {}
    ax = figure.subplots()
    with jax.enable_x64():
        for strength in (0.0, 0.5, 2.0):
            rngs = (np.random.default_rng([request.seed, i]) for i in range(request.pairs))
            curves = [sensitivities(*_random_network(rng, strength)) for rng in rngs]
            typical = np.median(curves, 0)
            ax.semilogy(starts, np.maximum(typical, 1e-12), label=f"feedback of size {strength:g}")
            growth[f"{strength:g}"] = typical
    ax.set(xlabel="time of the output spikes (ms)", ylabel="length of the gradient (median)")
    ax.set(title="Sensitivity to the inputs of the first 50 ms", ylim=(1e-11, None))
    ax.legend()
    tenfold = 1 / np.polyfit(starts, np.log10(growth["2"]), 1)[0]
    summary = f"with strong feedback the gradient grows tenfold every {tenfold:.0f} ms"
    numbers = {"pairs": request.pairs, "tenfold_ms": tenfold, "gradient_by_feedback": growth}
    return request.describe(
        summary, "sensitive dependence is at odds with learning", figure, **numbers
    )


def _random_network(rng: np.random.Generator, feedback: float) -> tuple[Network, Spikes]:
    recurrent = Synapses(feedback * rng.normal(-0.1, 1, (20, 20)), rng.uniform(0.4, 0.9, (20, 20)))
    layer = Layer(rng.uniform(0.5, 2, (20, 10)), recurrent=recurrent)
    return Network([layer]), Spikes.from_trains(poisson(10, _TRIAL, 30.0, seed=rng), 80)


def _recover(request: Request, pair: Callable[..., Pair], what: str, **inputs: float) -> Report:
    result = request.train(request.draw(pair), decaying(0.03, 0.02, request.updates), **inputs)  # type: ignore[arg-type]
    figure = new_figure(5.5, 4.2)
    title = f"{what}: {result.converged.sum()} of {request.pairs} converge"
    draw_curves(figure.subplots(), result.mape, request.updates, title)
    return request.report(result, "the rule applies, but it is not tried", figure)

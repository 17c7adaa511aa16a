"""Figure 2: one neuron with ten synapses."""

from functools import partial

import numpy as np

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.network import Network, weights_of, with_weights
from .._training.online.rule import OnlineRule
from ._protocol import witness
from ._setup import (
    EXCITATORY,
    GABA_B,
    INHIBITORY,
    NMDA,
    Pair,
    Request,
    decaying,
    draw_curves,
    synapses,
)

_WEAKEST = 1.9  # the mean excitatory weight of a witness that is run to the end


def steady_input(request: Request) -> Report:
    return _from_anywhere(request, "9,283 of 10,000 improve", sinusoidal=False)


def sinusoidal_input(request: Request) -> Report:
    return _from_anywhere(request, "9,921 of 10,000 improve", sinusoidal=True)


def excitatory_to_the_end(request: Request) -> Report:
    return _to_the_end(request, [EXCITATORY] * 10)


def mixed_to_the_end(request: Request) -> Report:
    return _to_the_end(request, [EXCITATORY] * 4 + [NMDA] * 4 + [INHIBITORY, GABA_B])


def independent_pair(rng: np.random.Generator, _share: float = 0.0) -> Pair:
    target = witness(seed=rng)
    return target, with_weights(target, weights_of(witness(seed=rng)))


def _from_anywhere(request: Request, paper: str, sinusoidal: bool) -> Report:
    result = request.train(request.draw(independent_pair), OnlineRule(), sinusoidal=sinusoidal)
    initial, final = result.mape[:, 0], result.mape[:, -1]
    figure = new_figure(5.5, 4.2)
    ax = figure.subplots()
    ax.axline((0, 0), slope=1, color="goldenrod", linewidth=1, label="converged")
    ax.axhline(0, color="k", linewidth=0.8)
    ax.scatter(initial, initial - final, s=4, linewidths=0, zorder=3)
    ax.set(xlabel="initial MAPE", ylabel="initial less final MAPE")
    ax.set_title(f"{request.name}: {result.improved.sum():,} of {request.pairs:,} improve")
    ax.legend()
    return request.report(result, paper, figure)


def _to_the_end(request: Request, kinds: list[tuple]) -> Report:
    pairs = request.draw(partial(_pair_at_disparity, kinds))
    result = request.train(pairs, decaying(0.02, 0.02, request.updates))
    figure = new_figure(5.5, 4.2)
    title = f"{request.name}: {result.converged.sum()} of {request.pairs} converge"
    draw_curves(figure.subplots(), result.mape, request.updates, title)
    return request.report(result, "50 of 50 converge", figure)


def _pair_at_disparity(kinds: list[tuple], rng: np.random.Generator, disparity: float) -> Pair:
    """Draws pairs until one is this far apart, and moves its learner in to exactly that."""
    psp, signs = synapses(kinds)
    apart = 0.0
    while apart < disparity:
        true, other = signs * rng.uniform(1, 4, (2, 1, len(kinds)))
        # A large MAPE favours weak witnesses, and one that hardly fires cannot be identified.
        apart = np.abs(other / true - 1).mean() * (true[true > 0].mean() >= _WEAKEST)
    delays, start = rng.uniform(0.4, 0.9, true.shape), true + (other - true) * disparity / apart
    return Network([Layer(true, delays, psp)]), Network([Layer(start, delays, psp)])

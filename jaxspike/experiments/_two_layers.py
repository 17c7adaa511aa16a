"""Figure 3: five inputs, five hidden neurons and one output."""

from functools import lru_cache

import numpy as np

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.network import Network
from .._training.online.rule import OnlineRule
from ._pairs import CONVERGED, Pairs
from ._setup import (
    Pair,
    Request,
    decaying,
    disturbed,
    draw_curves,
)

Range = tuple[float, float]

_HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS = (1.0, 6.0), (2.0, 4.0)
_WIDEST = 0.3  # initial MAPE


def excitatory(request: Request) -> Report:
    result = first_attempt(request)
    wider = request.draw(
        lambda rng, share: two_layer_pair(rng, 1 + share), max(request.pairs // 2, 1)
    )
    far = request.train(wider, two_layer_rule(request), "-wider")
    figure = new_figure(10, 6.5)
    axes = figure.subplot_mosaic("ABE;CDE", width_ratios=(3, 3, 3))
    for keys, chosen, verb in (
        ("AB", result.converged, "converge"),
        ("CD", ~result.converged, "do not"),
    ):
        draw_curves(axes[keys[0]], result.mape[chosen], request.updates, f"{chosen.sum()} {verb}")
        neurons = result.mape_by_neuron[chosen][chosen.sum() // 2 :][:1].reshape(-1, 6).T
        if neurons.size:
            draw_curves(axes[keys[1]], neurons, request.updates, "the six neurons of one of them")

    initial, final = np.concatenate([result.mape, far.mape])[:, [0, -1]].T
    edges = np.linspace(0, 2 * _WIDEST, 7)
    bins = np.minimum(np.digitize(initial, edges) - 1, 5)
    tried, converged = (
        np.bincount(bins, minlength=6),
        np.bincount(bins, final < CONVERGED, 6).astype(int),
    )
    bars = axes["E"].bar(edges[:-1], converged / np.maximum(tried, 1), 0.09, align="edge")
    axes["E"].bar_label(bars, [f"{x}/{y}" for x, y in zip(converged, tried)], fontsize=8)
    axes["E"].set(xlabel="initial MAPE", ylabel="share that converge", title="the basin")
    basin = {"edges": edges, "pairs": tried, "converged": converged}
    failures = np.flatnonzero(~result.converged)
    return request.report(result, "32 of 50 converge", figure, basin=basin, failures=failures)


def two_layer_pair(rng: np.random.Generator, share: float) -> Pair:
    witness = two_layer_witness(rng, _HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS)
    return witness, disturbed(witness, rng, share * _WIDEST)


def two_layer_witness(rng: np.random.Generator, hidden: Range, output: Range) -> Network:
    ranges = ((hidden, (5, 5)), (output, (1, 5)))
    return Network(Layer(log_uniform(rng, *x), rng.uniform(0.4, 0.9, x[1])) for x in ranges)


@lru_cache(maxsize=1)  # `all` runs 3 and then 4
def first_attempt(request: Request) -> Pairs:
    return request.train(request.draw(two_layer_pair), two_layer_rule(request))


def two_layer_rule(request: Request) -> OnlineRule:
    return decaying(0.05, 0.1, request.updates)


def log_uniform(rng: np.random.Generator, ends: Range, shape: tuple) -> np.ndarray:
    return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), shape))

"""Figure 3: networks of five inputs, five hidden neurons and one output, which alone is taught.

Figure 4 and the experiment `kalman-3` start from the same pairs.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network
from .._training.online.rule import OnlineRule
from ._curves import draw_curves
from ._networks import Pair, disturbed, log_uniform
from ._protocol import paper_delays
from ._request import Request
from ._train_pairs import CONVERGED, Pairs

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes

_HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS = (1.0, 6.0), (2.0, 4.0)
_WIDEST = 0.3  # the largest initial MAPE of the pairs that are counted
_BINS = 6  # of the initial MAPE, up to twice that


class _Basin(NamedTuple):
    """How many pairs start in each bin of the initial MAPE, and how many of those converge."""

    edges: Float[np.ndarray, " edges"]
    pairs: Int[np.ndarray, " bins"]
    converged: Int[np.ndarray, " bins"]


def two_layers(request: Request) -> Report:
    """Figure 3: how many pairs converge.

    That depends on how far apart they start, which the paper does not say. So some more pairs start
    up to twice as far, to show the basin of attraction.
    """
    result = first_attempt(request)
    wider_pairs = request.draw(
        lambda rng, quantile: two_layer_pair(rng, 1 + quantile), max(request.pairs // 2, 1)
    )
    wider = request.train(wider_pairs, two_layer_rule(request), "-wider")
    basin = _basin(np.concatenate([result.mape, wider.mape]))

    figure = new_figure(10, 6.5)
    axes = figure.subplot_mosaic("ABE;CDE", width_ratios=(3, 3, 3))
    _draw_outcome(axes["A"], axes["B"], result, result.converged, request.updates, "converge")
    _draw_outcome(axes["C"], axes["D"], result, ~result.converged, request.updates, "do not")
    _draw_basin(axes["E"], basin)
    failures = np.flatnonzero(~result.converged)
    return request.report(
        result, "32 of 50 converge", figure, basin=basin._asdict(), failures=failures
    )


@lru_cache(maxsize=1)  # `reproduce all` runs 3 and then 4, which needs the same training
def first_attempt(request: Request) -> Pairs:
    """The training of Figure 3, whose failures Figure 4 tries again."""
    return request.train(request.draw(two_layer_pair), two_layer_rule(request))


def two_layer_rule(request: Request) -> OnlineRule:
    return request.decaying_rule(cap=0.05, final_share=0.1)


def two_layer_pair(rng: np.random.Generator, quantile: float) -> Pair:
    """A pair of Figure 3, whose initial MAPE grows with the `quantile`."""
    witness = two_layer_witness(rng, _HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS)
    return Pair(witness, disturbed(witness, rng, quantile * _WIDEST))


def two_layer_witness(
    rng: np.random.Generator,
    hidden_weights: tuple[float, float],
    output_weights: tuple[float, float],
) -> Network:
    """A 5-5-1 network whose weights are log-uniform between these bounds."""
    hidden = Layer(log_uniform(rng, hidden_weights, (5, 5)), paper_delays(rng, (5, 5)))
    output = Layer(log_uniform(rng, output_weights, (1, 5)), paper_delays(rng, (1, 5)))
    return Network([hidden, output], PAPERS_MEMORY)


def _basin(curves: Float[np.ndarray, "pairs snapshots"]) -> _Basin:
    initial, final = curves[:, 0], curves[:, -1]
    edges = np.linspace(0, 2 * _WIDEST, _BINS + 1)
    bins = np.minimum(np.digitize(initial, edges) - 1, _BINS - 1)
    converged = np.bincount(bins, weights=final < CONVERGED, minlength=_BINS).astype(int)
    return _Basin(edges, np.bincount(bins, minlength=_BINS), converged)


def _draw_outcome(
    pairs_ax: "Axes",
    neurons_ax: "Axes",
    result: Pairs,
    has_outcome: Bool[np.ndarray, " pairs"],
    updates: int,
    outcome: str,
) -> None:
    """The curves of the pairs with one outcome, and those of the neurons of the middle one."""
    count = has_outcome.sum()
    draw_curves(pairs_ax, result.mape[has_outcome], updates, f"{count} {outcome}")
    if count:
        middle = result.mape_by_neuron[has_outcome][count // 2]
        draw_curves(neurons_ax, middle.T, updates, "the six neurons of one of them")


def _draw_basin(ax: "Axes", basin: _Basin) -> None:
    shares = basin.converged / np.maximum(basin.pairs, 1)
    bars = ax.bar(basin.edges[:-1], shares, 0.09, align="edge")
    labels = [f"{converged}/{pairs}" for converged, pairs in zip(basin.converged, basin.pairs)]
    ax.bar_label(bars, labels, fontsize=8)
    ax.set(xlabel="initial MAPE", ylabel="share that converge", title="the basin")

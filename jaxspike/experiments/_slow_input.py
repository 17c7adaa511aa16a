"""Figure 4: whether slower input rescues two-layer networks that fail to converge."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._io.report import Report, new_figure
from .._model.network import weights_of, with_weights
from ._protocol import mape
from ._setup import Pair, Request, disturbed, draw_curves, firing_rates
from ._two_layers import first_attempt, two_layer_pair, two_layer_rule, two_layer_witness

_FAST, _SLOW = 10.0, 2.0  # Hz, at the peak of the input
_HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS = (4.0, 12.0), (2.0, 8.0)
_WIDEST = 0.1  # initial MAPE


def rescues(request: Request) -> Report:
    paper, figure = "8 of 18 still diverge", new_figure(9, 7)
    upper, lower = figure.subplots(2, 2, sharey="row")
    words, strong = _strong_witnesses(request, lower)

    first = first_attempt(replace(request, name="3"))
    failures, pairs = np.flatnonzero(~first.converged), request.draw(two_layer_pair)
    if not len(failures):
        counts = dict.fromkeys(("pairs", "improved", "converged"), 0)
        return request.describe(f"3 has no failures{words}", paper, figure, **counts, strong=strong)
    result = request.train([pairs[x] for x in failures], two_layer_rule(request), rate=_SLOW)
    titles = (
        f"the {len(failures)} failures of 3, at 10 Hz",
        f"at 2 Hz: {result.converged.sum()} converge",
    )
    _draw_pair(upper, (first.mape[failures], result.mape), request.updates, titles)
    more = f"; {(~result.converged).sum()} still do not"
    more += f", and {(result.updates < request.updates).sum()} hardly fired and were stopped short"
    return request.report(result, paper, figure, more + words, failures=failures, strong=strong)


def _strong_witnesses(request: Request, axes: Any) -> tuple[str, dict[str, Any]]:
    """The paper's failures mostly fired too fast. Those of 3 do not, but these do."""
    pairs, words = request.draw(_strong_pair, max(request.pairs // 4, 1)), ""
    numbers: dict[str, Any] = {"pairs": len(pairs)}
    curves, titles = [], []
    for peak in _FAST, _SLOW:
        result = request.train(pairs, two_layer_rule(request), f"-strong-{peak:g}", rate=peak)
        rates = np.array([firing_rates(witness, peak) for witness, _ in pairs])
        hidden, output = np.median(rates, 0)
        numbers[f"{peak:g} Hz"] = {
            "improved": result.improved.sum(),
            "converged": result.converged.sum(),
            "initial_mape": result.mape[:, 0],
            "final_mape": result.mape[:, -1],
            "updates": result.updates,
            "hidden_rate_hz": rates[:, 0],
            "output_rate_hz": rates[:, 1],
        }
        curves.append(result.mape)
        titles.append(
            f"strong witnesses at {peak:g} Hz: {result.converged.sum()} of {len(pairs)} "
            "end under 5%\n"
            f"hidden neurons fire at {hidden:.1f} Hz, the output at {output:.1f} Hz"
        )
        words += "\n  " + titles[-1].replace("\n", "; ")
    _draw_pair(axes, curves, request.updates, titles)
    return words, numbers


def _strong_pair(rng: np.random.Generator, share: float) -> Pair:
    witness = two_layer_witness(rng, _HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS)
    other = disturbed(witness, rng, _WIDEST)
    way = share * _WIDEST / mape(other, witness)

    def between(true: Any, wrong: Any) -> np.ndarray:
        return np.asarray(true + way * (wrong - true), true.dtype)

    return witness, with_weights(witness, jax.tree.map(between, *map(weights_of, (witness, other))))


def _draw_pair(axes: Any, curves: Any, updates: int, titles: Any) -> None:
    for ax, some, title in zip(axes, curves, titles):
        draw_curves(ax, some, updates, title)
        ax.title.set_fontsize(10)
    axes[0].set_ylim(0, 1.05 * max(x.max() for x in curves))

"""Figure 4: whether slower input rescues two-layer networks that fail to converge."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._io.report import Report, new_figure
from .._model.network import weights_of, with_weights
from ._curves import draw_curves
from ._networks import Pair, disturbed, firing_rates
from ._protocol import mape
from ._request import Request
from ._two_layers import first_attempt, two_layer_pair, two_layer_rule, two_layer_witness

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes

_FAST, _SLOW = 10.0, 2.0  # Hz, at the peak of the input
# The weights of the strong witnesses, and the largest initial MAPE of their learners.
_HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS = (4.0, 12.0), (2.0, 8.0)
_WIDEST = 0.1

_Panels = dict[str, Float[np.ndarray, "_pairs _snapshots"]]  # the curves under each title


def slow_input(request: Request) -> Report:
    """Figure 4: trains the failures of Figure 3 again on slower input, and strong pairs on both."""
    paper, figure = "8 of 18 still diverge", new_figure(9, 7)
    upper, lower = np.asarray(figure.subplots(2, 2, sharey="row"))
    strong_summary, strong = _train_strong_pairs(request, lower)

    first = first_attempt(replace(request, name="3"))
    failures, pairs = np.flatnonzero(~first.converged), request.draw(two_layer_pair)
    if not len(failures):
        summary = f"3 has no failures{strong_summary}"
        return request.describe(
            summary, paper, figure, pairs=0, improved=0, converged=0, strong=strong
        )
    failed_pairs = [pairs[index] for index in failures]
    result = request.train(failed_pairs, two_layer_rule(request), rate=_SLOW)
    panels = {
        f"the {len(failures)} failures of 3, at 10 Hz": first.mape[failures],
        f"at 2 Hz: {result.converged.sum()} converge": result.mape,
    }
    _draw_row(upper, panels, request.updates)
    details = (
        f"; {(~result.converged).sum()} still do not, and "
        f"{(result.updates < request.updates).sum()} hardly fired and were stopped short"
        f"{strong_summary}"
    )
    return request.report(result, paper, figure, details, failures=failures, strong=strong)


def _train_strong_pairs(request: Request, axes: Iterable["Axes"]) -> tuple[str, dict[str, object]]:
    """Trains pairs with large weights at both rates, and gives their summary and their numbers.

    The paper's failures mostly fired too fast. Those of our Figure 3 do not, but these do.
    """
    pairs = request.draw(_strong_pair, max(request.pairs // 4, 1))
    numbers: dict[str, object] = {"pairs": len(pairs)}
    panels: _Panels = {}
    summary = ""
    for peak in _FAST, _SLOW:
        result = request.train(pairs, two_layer_rule(request), f"-strong-{peak:g}", rate=peak)
        by_pair = np.array([firing_rates(pair.witness, peak) for pair in pairs])
        hidden_rates, output_rates = by_pair.T
        numbers[f"{peak:g} Hz"] = {
            "improved": result.improved.sum(),
            "converged": result.converged.sum(),
            "initial_mape": result.mape[:, 0],
            "final_mape": result.mape[:, -1],
            "updates": result.updates,
            "hidden_rate_hz": hidden_rates,
            "output_rate_hz": output_rates,
        }
        outcome = (
            f"strong witnesses at {peak:g} Hz: {result.converged.sum()} of {len(pairs)} "
            "end under 5%"
        )
        rates = (
            f"hidden neurons fire at {np.median(hidden_rates):.1f} Hz, "
            f"the output at {np.median(output_rates):.1f} Hz"
        )
        panels[f"{outcome}\n{rates}"] = result.mape
        summary += f"\n  {outcome}; {rates}"
    _draw_row(axes, panels, request.updates)
    return summary, numbers


def _strong_pair(rng: np.random.Generator, quantile: float) -> Pair:
    """A witness with large weights, and a learner whose MAPE is exactly `quantile * _WIDEST`."""
    witness = two_layer_witness(rng, _HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS)
    other = disturbed(witness, rng, _WIDEST)
    fraction = quantile * _WIDEST / mape(other, witness)

    def interpolate(true: Array, wrong: np.ndarray) -> np.ndarray:
        return np.asarray(true + fraction * (wrong - true), true.dtype)

    weights = jax.tree.map(interpolate, weights_of(witness), weights_of(other))
    return Pair(witness, with_weights(witness, weights))


def _draw_row(axes: Iterable["Axes"], panels: _Panels, updates: int) -> None:
    """Draws panels side by side, on a scale that holds all their curves."""
    highest = max(curves.max() for curves in panels.values())
    for ax, (title, curves) in zip(axes, panels.items()):
        draw_curves(ax, curves, updates, title)
        ax.title.set_fontsize(10)
        ax.set_ylim(0, 1.05 * highest)

"""Recorded against predicted spikes, and how far the model can be trusted."""

from typing import Any

import numpy as np

from ... import plot
from ..._io.report import new_figure
from ..._model.spikes import Trains
from ..assessment import Assessment
from ..data import Data
from ..likelihood.cell import exponentials
from ..likelihood.rule import FittedCell
from .labels import plain

_SHOWN_NEURONS, _SHOWN_SPIKES, _BINS = 4, 40, 60


def draw_overview(
    data: Data,
    predicted: Trains,
    cells: list[FittedCell],
    assessments: list[Assessment],
    split: float,
) -> Any:
    figure = new_figure(11, 8.5)
    axes = figure.subplot_mosaic("SSS;RRR;GTH", height_ratios=[1, 0.8, 1.2])
    _draw_spikes(axes["S"], data, predicted, split)
    _draw_rates(axes["R"], data, predicted, split)
    part = "held out" if split < data.any_observed.stops[-1] else "fitted part"
    _draw_gammas(axes["G"], assessments, part)
    _draw_rescaling(axes["T"], assessments, part)
    _draw_history(axes["H"], cells)
    return figure


def _draw_spikes(ax: Any, data: Data, predicted: Trains, split: float) -> None:
    start, end, count = data.any_observed.starts[0], data.any_observed.stops[-1], len(predicted)
    first = split if split < end else start
    shown = data.desired[0][data.desired[0] >= first][:_SHOWN_SPIKES]
    window = (shown[0] - 20, shown[-1] + 20) if len(shown) else (first, end)
    rows, labels, colors = [np.concatenate(data.inputs)], ["inputs"], ["0.6"]
    for label, theirs, ours in list(zip(data.desired.labels, data.desired, predicted))[
        :_SHOWN_NEURONS
    ]:
        suffix = f" {plain(label)}" if count > 1 else ""
        rows += [theirs, ours]
        labels += ["recorded" + suffix, "predicted" + suffix]
        colors += ["k", "C0"]
    rows = [x[(x >= window[0]) & (x <= window[1])] for x in rows]
    plot.raster(rows, ax, labels=labels, colors=colors, window=window, linewidths=1)
    title = "The start of the held-out part" if split < end else "The start"
    ax.set_title(
        title + f", for the first {_SHOWN_NEURONS} of {count} targets" * (count > _SHOWN_NEURONS)
    )


def _draw_rates(ax: Any, data: Data, predicted: Trains, split: float) -> None:
    observed = data.any_observed
    edges = np.linspace(0, observed.duration, _BINS + 1)
    has_gaps = len(observed.starts) > 1
    origin = 0 if has_gaps else observed.starts[0]
    for name, trains, color in (("recorded", data.desired, "k"), ("predicted", predicted, "C0")):
        pooled = np.concatenate([x.keep(train) for x, train in zip(data.observed, trains)])
        counts = np.histogram(observed.clock_of(pooled), edges)[0] / len(trains)
        ax.stairs(1000 * counts / np.diff(edges), (origin + edges) / 1000, color=color, label=name)
    held_out = origin + np.array([observed.between(-np.inf, split).duration, observed.duration])
    ax.axvspan(*held_out / 1000, color="0.92", zorder=0, label="held out")
    ax.set(
        xlabel="observed " * has_gaps + "time (s)", ylabel="rate (Hz)", title="The whole recording"
    )
    ax.legend(ncols=3, loc="upper left")
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])


def _draw_gammas(ax: Any, assessments: list[Assessment], part: str) -> None:
    places, (means, bounds) = (
        np.arange(len(assessments)),
        np.array([x.jittered for x in assessments]).T,
    )
    ax.bar(places - 0.2, [x.gamma for x in assessments], 0.4, label="model")
    ax.bar(
        places + 0.2, means, 0.4, yerr=bounds - means, color="0.7", ecolor="0.4", label="jittered"
    )
    ax.set_xticks(places, [plain(x.label) for x in assessments])
    if len(places) > 6:
        ax.tick_params("x", labelrotation=90, labelsize=min(8, 180 / len(places)))
    ax.set(
        xlim=(-1, len(places)),
        xlabel="target",
        ylabel="coincidence factor",
        title=f"Timing, {part}",
    )
    ax.margins(y=0.25)
    ax.legend(ncols=2, loc="upper center", fontsize=8)


def _draw_rescaling(ax: Any, assessments: list[Assessment], part: str) -> None:
    """As in Brown et al. 2002. With several targets, the band is for the median spike count."""
    curves = [x.goodness.rescaled for x in assessments if len(x.goodness.rescaled)]
    for rescaled in curves:
        ax.plot((np.arange(len(rescaled)) + 0.5) / len(rescaled), rescaled, linewidth=1)
    if curves:
        margin, even = 1.36 / np.sqrt(np.median(list(map(len, curves)))), np.array([0, 1])
        ax.fill_between(
            even, even - margin, even + margin, color="0.85", label="95% of right models"
        )
        ax.legend(fontsize=8, loc="upper left")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="even quantile", ylabel="rescaled interval")
    ax.set_title(f"Time rescaling, {part}")


def _draw_history(ax: Any, cells: list[FittedCell]) -> None:
    ages = np.geomspace(1, 500, 200)
    parts = exponentials(ages)
    for fitted in cells:
        mean = parts @ fitted.cell.history
        margin = 1.96 * np.sqrt(np.abs(np.vecdot(parts @ fitted.history_covariance, parts)))
        (line,) = ax.plot(ages, mean, linewidth=1)
        ax.fill_between(
            ages,
            mean - margin,
            mean + margin,
            color=line.get_color(),
            alpha=0.25 / len(cells) ** 0.5,
            linewidth=0,
        )
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set_ylim(max(ax.get_ylim()[0], -10), min(max(ax.get_ylim()[1], 1), 6))
    ax.set(xlabel="time after its own spike (ms)", ylabel="change of log rate", xscale="log")
    ax.set_xticks([1, 10, 100], ["1", "10", "100"])
    ax.minorticks_off()
    ax.set_title("History filter, 95% interval")

"""The main figure of a fit: recorded and predicted spikes, and how far the model can be trusted.

Each of its five panels has a function here. `split` is the time in ms at which the held-out part
begins, which is the end of the recording if nothing is held out.
"""

from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from ... import plot
from ..._io.report import new_figure
from ..._model.spikes import Trains
from ..assessment import Assessment
from ..dataset import Dataset
from ..likelihood.cell import history_basis
from ..likelihood.estimate import FittedCell
from .style import escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_TARGETS, _SHOWN_SPIKES = 4, 40
_RATE_BINS = 60


def draw_overview(
    dataset: Dataset,
    predictions: Trains,
    cells: list[FittedCell],
    assessments: list[Assessment],
    split: float,
) -> "Figure":
    """The figure `fit.png`."""
    figure = new_figure(11, 8.5)
    # Spikes and Rates take a row each. Gammas, Time rescaling and History share the last.
    axes = figure.subplot_mosaic("SSS;RRR;GTH", height_ratios=[1, 0.8, 1.2])
    scored_part = "held out" if split < dataset.any_observed.stops[-1] else "fitted part"
    _draw_spikes(axes["S"], dataset, predictions, split)
    _draw_rates(axes["R"], dataset, predictions, split)
    _draw_gammas(axes["G"], assessments, scored_part)
    _draw_rescaling(axes["T"], assessments, scored_part)
    _draw_history(axes["H"], cells)
    return figure


def _draw_spikes(ax: "Axes", dataset: Dataset, predictions: Trains, split: float) -> None:
    """A raster of the first few targets, around the first spikes that were scored."""
    observed = dataset.any_observed
    end = observed.stops[-1]
    start = split if split < end else observed.starts[0]
    first_target = dataset.desired[0]
    shown = first_target[first_target >= start][:_SHOWN_SPIKES]
    left, right = (shown[0] - 20, shown[-1] + 20) if len(shown) else (start, end)

    rows, labels, colors = [np.concatenate(dataset.inputs)], ["inputs"], ["0.6"]
    targets = zip(dataset.desired.labels, dataset.desired, predictions)
    for label, recorded, predicted in islice(targets, _SHOWN_TARGETS):
        suffix = f" {escaped(label)}" if len(predictions) > 1 else ""
        rows += [recorded, predicted]
        labels += ["recorded" + suffix, "predicted" + suffix]
        colors += ["k", "C0"]
    rows = [row[(row >= left) & (row <= right)] for row in rows]
    plot.raster(rows, ax, labels=labels, colors=colors, window=(left, right), linewidths=1)

    title = "The start of the held-out part" if split < end else "The start"
    if len(predictions) > _SHOWN_TARGETS:
        title += f", for the first {_SHOWN_TARGETS} of {len(predictions)} targets"
    ax.set_title(title)


def _draw_rates(ax: "Axes", dataset: Dataset, predictions: Trains, split: float) -> None:
    """The mean rate of the targets over the whole recording, with any gaps cut out."""
    observed = dataset.any_observed
    edges = np.linspace(0, observed.duration, _RATE_BINS + 1)
    has_gaps = len(observed.starts) > 1
    origin = 0 if has_gaps else observed.starts[0]
    curves = ("recorded", dataset.desired, "k"), ("predicted", predictions, "C0")
    for name, trains, color in curves:
        kept = [intervals.keep(train) for intervals, train in zip(dataset.observed, trains)]
        counts, _ = np.histogram(observed.clock_of(np.concatenate(kept)), edges)
        rates = 1000 * (counts / len(trains)) / np.diff(edges)
        ax.stairs(rates, (origin + edges) / 1000, color=color, label=name)
    split_at = origin + observed.between(-np.inf, split).duration
    end_at = origin + observed.duration
    ax.axvspan(split_at / 1000, end_at / 1000, color="0.92", zorder=0, label="held out")
    xlabel = "observed time (s)" if has_gaps else "time (s)"
    ax.set(xlabel=xlabel, ylabel="rate (Hz)", title="The whole recording")
    ax.legend(ncols=3, loc="upper left")
    _, top = ax.get_ylim()
    ax.set_ylim(0, 1.35 * top)  # the legend needs the space


def _draw_gammas(ax: "Axes", assessments: list[Assessment], scored_part: str) -> None:
    """Each target's coincidence factor, beside that of its jittered spikes."""
    positions = np.arange(len(assessments))
    means = np.array([target.jittered.mean for target in assessments])
    margins = np.array([target.jittered.bound for target in assessments]) - means
    ax.bar(positions - 0.2, [target.gamma for target in assessments], 0.4, label="model")
    ax.bar(positions + 0.2, means, 0.4, yerr=margins, color="0.7", ecolor="0.4", label="jittered")
    ax.set_xticks(positions, [escaped(target.label) for target in assessments])
    if len(positions) > 6:
        ax.tick_params("x", labelrotation=90, labelsize=min(8, 180 / len(positions)))
    ax.set(
        xlim=(-1, len(positions)),
        xlabel="target",
        ylabel="coincidence factor",
        title=f"Timing, {scored_part}",
    )
    ax.margins(y=0.25)
    ax.legend(ncols=2, loc="upper center", fontsize=8)


def _draw_rescaling(ax: "Axes", assessments: list[Assessment], scored_part: str) -> None:
    """The rescaled intervals against uniform quantiles, as in Brown et al. 2002.

    The band is Kolmogorov and Smirnov's, ±1.36 / √n. With several targets, n is the median count.
    """
    curves = [target.goodness.rescaled_intervals for target in assessments]
    curves = [curve for curve in curves if len(curve)]
    for curve in curves:
        ax.plot((np.arange(len(curve)) + 0.5) / len(curve), curve, linewidth=1)
    if curves:
        margin = 1.36 / np.sqrt(np.median([len(curve) for curve in curves]))
        ends = np.array([0, 1])
        ax.fill_between(
            ends, ends - margin, ends + margin, color="0.85", label="95% of right models"
        )
        ax.legend(fontsize=8, loc="upper left")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="even quantile", ylabel="rescaled interval")
    ax.set_title(f"Time rescaling, {scored_part}")


def _draw_history(ax: "Axes", cells: list[FittedCell]) -> None:
    """Each cell's history filter, with its 95% interval under the posterior."""
    ages = np.geomspace(1, 500, 200)
    basis = history_basis(ages)
    for fitted in cells:
        mean = basis @ fitted.cell.history
        margin = 1.96 * np.sqrt(np.abs(np.vecdot(basis @ fitted.history_covariance, basis)))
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
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, -10), min(max(top, 1), 6))  # refractoriness would dwarf the rest
    ax.set(xlabel="time after its own spike (ms)", ylabel="change of log rate", xscale="log")
    ax.set_xticks([1, 10, 100], ["1", "10", "100"])
    ax.minorticks_off()
    ax.set_title("History filter, 95% interval")

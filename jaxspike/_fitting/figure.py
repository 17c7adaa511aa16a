"""Recorded against predicted spikes."""

from typing import Any

import numpy as np

from .. import plot
from .._io.recording import Recording
from .._report import new_figure
from .._spikes import Trains

_SHOWN_NEURONS, _SHOWN_SPIKES = 4, 40


def draw_fit(
    inputs: Trains, recorded: Recording, predicted: Trains, start: float, split: float, end: float
) -> Any:
    figure = new_figure(10, 5.5)
    axes = figure.subplot_mosaic("S;R")
    rows, labels, colors = [np.concatenate(inputs)], ["input"], ["0.6"]
    for label, theirs, ours in list(zip(recorded.labels, recorded, predicted))[:_SHOWN_NEURONS]:
        suffix = f" {label}" if len(recorded) > 1 else ""
        rows += [theirs, ours]
        labels += ["recorded" + suffix, "predicted" + suffix]
        colors += ["k", "C0"]
    first = split if split < end else start
    shown = recorded[0][recorded[0] >= first][:_SHOWN_SPIKES]
    window = (shown[0] - 20, shown[-1] + 20) if len(shown) else (first, end)
    plot.raster(rows, axes["S"], labels=labels, colors=colors, window=window, linewidths=1)
    axes["S"].set_title("The start of the held-out part" if split < end else "The start")

    edges = np.linspace(start, end, 61)
    for name, trains, color in (("recorded", recorded, "k"), ("predicted", predicted, "C0")):
        counts = np.histogram(np.concatenate(trains), edges)[0] / len(trains)
        axes["R"].stairs(1000 * counts / np.diff(edges), edges / 1000, color=color, label=name)
    axes["R"].axvspan(split / 1000, end / 1000, color="0.92", zorder=0, label="held out")
    axes["R"].set(xlabel="time (s)", ylabel="rate (Hz)", title="The whole recording")
    axes["R"].legend(ncols=3, loc="lower left")
    return figure

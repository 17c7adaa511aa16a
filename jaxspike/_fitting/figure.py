"""Recorded against predicted spikes."""

from typing import Any

import numpy as np

from .. import plot
from .._io.model import Model
from .._io.recording import Recording
from .._io.report import new_figure
from .._model.spikes import Trains

_SHOWN_NEURONS, _SHOWN_SPIKES, _SHOWN_INPUTS = 4, 40, 10


def draw_fit(
    model: Model,
    inputs: Trains,
    recorded: Recording,
    predicted: Trains,
    start: float,
    split: float,
    end: float,
) -> Any:
    figure = new_figure(10, 5.5)
    axes = figure.subplot_mosaic("SSS;RRK")
    _draw_kernels(axes["K"], model)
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
    axes["R"].legend(ncols=3, loc="upper left")
    axes["R"].set_ylim(0, 1.25 * axes["R"].get_ylim()[1])
    return figure


def _draw_kernels(ax: Any, model: Model) -> None:
    """The first neuron's response to one spike of each input, over all its parallel synapses."""
    layer, ages = model.network.layers[0], np.geomspace(0.5, model.network.memory, 1500)
    threshold = np.ravel(layer.threshold)[0]
    shares = (
        np.asarray(layer.weights * layer.psp(ages[:, None, None] - layer.delays))[:, 0] / threshold
    )
    labels = list(dict.fromkeys(model.inputs))[:_SHOWN_INPUTS]
    for label in labels:
        ax.plot(
            ages, shares[:, np.array(model.inputs) == label].sum(1), label=label.replace("$", "")
        )
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="time after an input spike (ms)", ylabel="share of the threshold", xscale="log")
    ax.set_title("The fitted kernel")
    if len(labels) > 1:
        ax.legend(fontsize=7, ncols=2)

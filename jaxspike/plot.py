"""Plots. Each draws on the matplotlib axis given, or on the current one, and returns it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ._common.times import milliseconds, one_time
from ._model.network import Network
from ._model.spikes import Inputs, as_trains
from ._model.usable import usable
from ._running.membrane import potential as potential_of
from ._running.simulate import simulate
from ._training.result import LearningResult

__all__ = ["learning_curve", "potential", "raster"]

_MOST_LABELS = 24


def raster(
    trains: Inputs,
    ax: Any = None,
    *,
    labels: Iterable[str] | None = None,
    window: tuple[float, float] | None = None,
    **style: Any,
) -> Any:
    """One row of ticks a train, the first at the top.

    Args:
        trains: The spikes, in ms.
        ax: The axis.
        labels: A name for each row; those of a `Recording` by default.
        window: The first and last time to show, in ms.
        **style: For `Axes.eventplot`, such as `colors`.
    """
    ax, rows = _axis(ax), as_trains(trains, "trains")
    names = list(getattr(trains, "labels", range(len(rows))) if labels is None else labels)
    if window is not None:
        first, last = milliseconds(window, "window")
        rows = [row[(row >= first) & (row <= last)] for row in rows]
        ax.set_xlim(first, last)
    ax.eventplot(rows, lineoffsets=np.arange(len(rows)), **{"linelengths": 0.8} | style)
    if len(rows) <= _MOST_LABELS:
        ax.set_yticks(range(len(rows)), [str(name).replace("$", r"\$") for name in names])
    ax.set(xlabel="time (ms)", ylim=(len(rows) - 0.5, -0.5))
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    return ax


def potential(
    network: Network,
    inputs: Inputs,
    duration: float,
    ax: Any = None,
    *,
    neuron: int = 0,
    layer: int = -1,
    **style: Any,
) -> Any:
    """One neuron's potential from time zero, with its threshold and its spikes.

    The axis leaves out the depths of a large AHP. `style` is for `Axes.plot`.
    """
    ax, chosen, duration = _axis(ax), usable(network).layers[layer], one_time(duration, "duration")
    fired = simulate(network, inputs, duration).layers[layer].to_trains()[neuron]
    times = np.sort(np.append(np.linspace(0, duration, 2000), fired[fired > 0]))
    values = np.asarray(potential_of(network, inputs, times, layer=layer)[neuron])
    threshold = float(np.broadcast_to(chosen.threshold, chosen.size)[neuron])
    ax.plot(times, values, **{"label": "potential"} | style)
    ax.axhline(threshold, color="k", linestyle=":", linewidth=1, label="threshold")
    ax.plot(fired, np.full(len(fired), threshold), "kv", markersize=5, label="spikes")
    limits = max(values.min(), -threshold) - 0.1 * threshold, max(values.max(), threshold) * 1.2
    ax.set(xlabel="time (ms)", ylabel="potential", xlim=(0, duration), ylim=limits)
    return ax


def learning_curve(result: LearningResult, ax: Any = None, **style: Any) -> Any:
    """The mean loss against the number of updates. `style` is for `Axes.plot`."""
    ax = _axis(ax)
    updates, loss = result.curve.T
    ax.plot(updates, loss, **style)
    ax.set(xlabel="updates", ylabel="loss", yscale="log" if (loss > 0).any() else "linear")
    return ax


def _axis(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow, and it picks a backend

    return plt.gca()

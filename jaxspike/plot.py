"""Plots of spikes, potentials and learning curves.

Each function draws on the matplotlib axes that it is given, or on the current ones, and returns
them. matplotlib is imported only when it is needed.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._common.times import finite_time, milliseconds
from ._model.checked_network import checked_network
from ._model.network import Network
from ._model.spikes import Inputs, as_trains
from ._running.membrane import potential as potential_of
from ._running.simulate import simulate
from ._training.result import LearningResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["learning_curve", "potential", "raster"]

_MOST_LABELS = 24  # rows of a raster that are named one by one
_POTENTIAL_TIMES = 2000


def raster(
    trains: Inputs,
    ax: "Axes | None" = None,
    *,
    labels: Iterable[str] | None = None,
    window: tuple[float, float] | None = None,
    **style: Any,
) -> "Axes":
    """Draws a row of ticks for each spike train, the first at the top.

    Args:
        trains: The spikes, in ms.
        ax: The axes to draw on; the current ones by default.
        labels: A name for each row; those of a `Recording` by default. More than 24 rows are
            numbered instead.
        window: The first and last time to show, in ms.
        **style: For `Axes.eventplot`, such as `colors`.

    Returns:
        The axes.

    Examples:
        >>> import jaxspike as js
        >>> recording = js.Recording([[5.0, 20.0, 80.0], [12.0]], ["retina", "lgn"])
        >>> ax = js.plot.raster(recording, window=(0.0, 50.0), colors="k")
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['retina', 'lgn']
        >>> [len(row.get_positions()) for row in ax.collections]
        [2, 1]
    """
    ax, rows = _axes_or_current(ax), as_trains(trains, "trains")
    names = list(getattr(trains, "labels", range(len(rows))) if labels is None else labels)
    if window is not None:
        first, last = milliseconds(window, "window")
        rows = [row[(row >= first) & (row <= last)] for row in rows]
        ax.set_xlim(first, last)
    style.setdefault("linelengths", 0.8)
    ax.eventplot(rows, lineoffsets=list(range(len(rows))), **style)
    if len(rows) <= _MOST_LABELS:
        # A bare dollar sign would start mathematics.
        ax.set_yticks(range(len(rows)), [str(name).replace("$", r"\$") for name in names])
    ax.set(xlabel="time (ms)", ylim=(len(rows) - 0.5, -0.5))
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    return ax


def potential(
    network: Network,
    inputs: Inputs,
    duration: float,
    ax: "Axes | None" = None,
    *,
    neuron: int = 0,
    layer: int = -1,
    **style: Any,
) -> "Axes":
    """Simulates a network, and draws one neuron's potential with its threshold and its spikes.

    The vertical axis leaves out the depths of a large AHP.

    Args:
        network: The network.
        inputs: One train for each input channel, in ms.
        duration: The time to draw, in ms from zero.
        ax: The axes to draw on; the current ones by default.
        neuron: The index of the neuron in its layer.
        layer: The index of the layer; the last by default.
        **style: For `Axes.plot`, such as `color`. It applies to the potential.

    Returns:
        The axes.

    Examples:
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> ax = js.plot.potential(network, [[1.0]], 20.0)
        >>> [line.get_label() for line in ax.lines]
        ['potential', 'threshold', 'spikes']
        >>> [round(float(time), 1) for time in ax.lines[-1].get_xdata()]
        [3.0]
    """
    ax = _axes_or_current(ax)
    shown_layer = checked_network(network).layers[layer]
    duration = finite_time(duration, "duration")
    threshold = float(np.broadcast_to(shown_layer.threshold, shown_layer.size)[neuron])
    spikes = simulate(network, inputs, duration).layers[layer].to_trains()[neuron]
    # With the spike times among the samples, the curve reaches the threshold at each.
    times = np.sort(np.append(np.linspace(0, duration, _POTENTIAL_TIMES), spikes[spikes > 0]))
    values = np.asarray(potential_of(network, inputs, times, layer=layer)[neuron])

    style.setdefault("label", "potential")
    ax.plot(times, values, **style)
    ax.axhline(threshold, color="k", linestyle=":", linewidth=1, label="threshold")
    ax.plot(spikes, np.full(len(spikes), threshold), "kv", markersize=5, label="spikes")
    bottom = max(values.min(), -threshold) - 0.1 * threshold
    top = max(values.max(), threshold) * 1.2
    ax.set(xlabel="time (ms)", ylabel="potential", xlim=(0, duration), ylim=(bottom, top))
    return ax


def learning_curve(result: LearningResult, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draws the mean loss against the number of updates, on a log scale if any loss is positive.

    Args:
        result: What `learn` or `kalman` returned.
        ax: The axes to draw on; the current ones by default.
        **style: For `Axes.plot`, such as `label`.

    Returns:
        The axes.

    Examples:
        A neuron is trained to fire 3 ms after each input spike.

        >>> import numpy as np
        >>> import jaxspike as js
        >>> inputs = np.arange(10.0, 2000.0, 100.0)
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> result = js.learn(network, [inputs], [inputs + 3.0], progress=False)
        >>> ax = js.plot.learning_curve(result)
        >>> ax.get_xlabel(), ax.get_yscale()
        ('updates', 'log')
    """
    ax = _axes_or_current(ax)
    updates, loss = result.curve.T
    ax.plot(updates, loss, **style)
    ax.set(xlabel="updates", ylabel="loss", yscale="log" if (loss > 0).any() else "linear")
    return ax


def _axes_or_current(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow, and it picks a backend

    return plt.gca()

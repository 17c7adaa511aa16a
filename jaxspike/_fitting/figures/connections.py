"""The table of connections as a picture: intervals for one target, a matrix for several."""

from typing import TYPE_CHECKING

import numpy as np

from ..._io.report import new_figure
from ..connections.table import Connections
from ..dataset import Dataset
from .style import connection_colours, escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WEIGHT_LABEL = "weight: mean change of log rate over 10 ms"


def draw_connections(table: Connections, dataset: Dataset) -> "Figure":
    """The figure `connections.png`, with a column for each input."""
    sources, targets = dataset.inputs.labels, dataset.desired.labels
    columns = [sources.index(row.source) for row in table]
    width = float(np.clip(3 + 0.14 * len(sources), 6, 24))
    if len(targets) == 1:
        figure = new_figure(width, 4.5)
        ax = figure.add_subplot()
        _draw_intervals(ax, table, columns, dataset)
    else:
        height = float(np.clip(3 + 0.14 * len(targets), 4, 22))
        figure = new_figure(width + 1, height)  # one more inch for the colour bar
        ax = figure.add_subplot()
        _draw_matrix(ax, table, columns, dataset)
    ax.set_xticks(range(len(sources)), map(escaped, sources), fontsize=min(9, 1400 / len(sources)))
    is_crowded = len(sources) > 25 or max(map(len, sources)) > 3
    ax.tick_params("x", labelrotation=90 if is_crowded else 0)
    share = f"{len(table.connected)} of {len(table)} pairs"
    ax.set(xlabel="source", title=f"{share} are connected, at p < {table.threshold:.2g}")
    return figure


def _draw_intervals(ax: "Axes", table: Connections, columns: list[int], dataset: Dataset) -> None:
    """Each weight as a dot on its 95% interval, in the column of its source."""
    colours = connection_colours(table)
    ax.vlines(columns, [row.low for row in table], [row.high for row in table], colors=colours)
    ax.scatter(columns, [row.weight for row in table], s=14, c=colours)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlim=(-1, len(dataset.inputs)), ylabel=f"{_WEIGHT_LABEL}\nwith its 95% interval")


def _draw_matrix(ax: "Axes", table: Connections, columns: list[int], dataset: Dataset) -> None:
    """The weights by target and source. A pair that was not tested is grey.

    Only connections get a colour, because the weight of a pair with few spikes is mostly noise.
    """
    targets = dataset.desired.labels
    weights = np.full(dataset.allowed.shape, np.nan)
    for row, column in zip(table, columns):
        weights[targets.index(row.target), column] = row.weight * (row.p < table.threshold)
    largest = np.abs(np.nan_to_num(weights)).max() or 1.0
    image = ax.imshow(
        weights, "RdBu_r", vmin=-largest, vmax=largest, aspect="auto", interpolation="nearest"
    )
    ax.set_facecolor("0.75")
    assert ax.figure is not None
    ax.figure.colorbar(image, label=_WEIGHT_LABEL)
    ax.set_yticks(range(len(targets)), map(escaped, targets), fontsize=min(9, 1300 / len(targets)))
    ax.set_ylabel("target")

"""The table of connections as a picture: intervals for one target, a matrix for several."""

from typing import Any

import numpy as np

from ..._io.report import new_figure
from ..connections.table import Connections
from ..data import Data
from .labels import colour_of, plain

_WEIGHT = "weight: mean change of log rate over 10 ms"


def draw_connections(table: Connections, data: Data) -> Any:
    sources, targets = data.inputs.labels, data.desired.labels
    width = float(np.clip(3 + 0.14 * len(sources), 6, 24))
    height = 4.5 if len(targets) == 1 else float(np.clip(3 + 0.14 * len(targets), 4, 22))
    figure = new_figure(width + (len(targets) > 1), height)
    ax = figure.subplots()
    columns = [sources.index(row.source) for row in table]
    (_draw_intervals if len(targets) == 1 else _draw_matrix)(ax, table, columns, data)
    ax.set_xticks(range(len(sources)), map(plain, sources), fontsize=min(9, 1400 / len(sources)))
    ax.tick_params("x", labelrotation=90 * (len(sources) > 25 or max(map(len, sources)) > 3))
    found = (
        f"{len(table.connected)} of {len(table)} pairs are connected, at p < {table.threshold:.2g}"
    )
    ax.set(xlabel="source", title=found)
    return figure


def _draw_intervals(ax: Any, table: Connections, columns: list[int], data: Data) -> None:
    colours = [colour_of(row.weight, row.p < table.threshold) for row in table]
    ax.vlines(columns, [row.low for row in table], [row.high for row in table], colours)
    ax.scatter(columns, [row.weight for row in table], 14, colours)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlim=(-1, len(data.inputs)), ylabel=f"{_WEIGHT}\nwith its 95% interval")


def _draw_matrix(ax: Any, table: Connections, columns: list[int], data: Data) -> None:
    """Only connections get a colour, because a sparse pair's weight is mostly noise."""
    targets = data.desired.labels
    weights = np.full(data.allowed.shape, np.nan)
    for row, column in zip(table, columns):
        weights[targets.index(row.target), column] = row.weight * (row.p < table.threshold)
    largest = np.abs(np.nan_to_num(weights)).max() or 1.0
    image = ax.imshow(
        weights, "RdBu_r", vmin=-largest, vmax=largest, aspect="auto", interpolation="nearest"
    )
    ax.set_facecolor("0.75")
    ax.figure.colorbar(image, label=_WEIGHT)
    ax.set_yticks(range(len(targets)), map(plain, targets), fontsize=min(9, 1300 / len(targets)))
    ax.set_ylabel("target")

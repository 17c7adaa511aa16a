"""The kernel of every input, with its interval. The panels share one axes, since there are many."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._io.report import new_figure
from ..connections.table import Connections
from ..data import Data
from ..likelihood.rule import FittedCell
from .labels import colour_of, plain

_LONGEST = 40.0  # ms
_LAGS = _LONGEST * np.linspace(0, 1, 241) ** 2  # closest where kernels are sharp
_WIDTH, _HEIGHT = 0.88, 0.74  # of a panel, as shares of its place
_ROOM = 1.15  # a panel's range, over that of the kernels
_TICKS = np.array([0.0, 20.0])  # ms


def draw_kernels(cells: list[FittedCell], table: Connections, data: Data) -> Any:
    from matplotlib.collections import LineCollection, PolyCollection  # slow to import

    pairs = np.argwhere(data.allowed)  # in the order of the table
    means, margins = (np.array(x)[data.allowed] for x in zip(*map(_with_margins, cells)))
    low, high = min(means.min(initial=0), -0.1) * _ROOM, max(means.max(initial=0), 0.1) * _ROOM
    if len(cells) == 1:
        width = math.ceil(max(len(pairs), 1) ** 0.5)
        places = np.column_stack(np.divmod(np.arange(len(pairs)), width))
    else:
        places = pairs
    rows, columns = places.max(0, initial=0) + 1
    scale = min(1.0, 20 / columns, 26 / rows)
    figure = new_figure(max(1 + scale * columns, 8), max(1 + 0.75 * scale * rows, 5.5))
    ax = figure.subplots()

    def in_panel(values: NDArray) -> NDArray:
        return _HEIGHT * (np.clip(values, low, high) - low) / (high - low)

    def curves(values: NDArray) -> NDArray:
        xs = places[:, 1:] + _WIDTH * _LAGS / _LONGEST
        return np.stack([xs, in_panel(values) - places[:, :1]], -1)

    def between(lower: NDArray, upper: NDArray) -> Any:
        return np.hstack([curves(lower), curves(upper)[:, ::-1]])

    colours = [colour_of(row.weight, row.p < table.threshold) for row in table]
    ax.add_collection(PolyCollection(between(0 * means + low, 0 * means + high), color="0.96"))
    ax.add_collection(LineCollection(list(curves(0 * means)), color="0.75", linewidth=0.5))
    band = between(means - margins, means + margins)
    ax.add_collection(PolyCollection(band, color=colours, alpha=0.3, linewidth=0))
    ax.add_collection(LineCollection(list(curves(means)), color=colours, linewidth=1))
    ax.set(xlim=(-0.05, columns), ylim=(0.95 - rows, 1), xticks=[], yticks=[], frame_on=False)
    font_size = 9 * min(2 * scale, 1)
    _name_panels(ax, places, table, data, font_size)

    # All panels have the same scales. In a matrix, the names take the usual sides.
    across = ax.secondary_xaxis("bottom" if len(cells) == 1 else "top")
    up = ax.secondary_yaxis("left" if len(cells) == 1 else "right")
    levels = np.array([0, max(low, high, key=abs) / _ROOM])
    _repeat_ticks(across, _TICKS, _WIDTH * _TICKS / _LONGEST, np.arange(columns), font_size)
    _repeat_ticks(up, levels, in_panel(levels), -np.arange(rows), font_size)
    across.set_xlabel("time after the input spike (ms)")
    up.set_ylabel("change of log rate")
    ax.set_title(
        "What one input spike adds to the log rate, with its 95% interval\n"
        "red excites, blue inhibits, grey is not connected",
        fontsize=10,
    )
    return figure


def _with_margins(fitted: FittedCell) -> tuple[NDArray, NDArray]:
    parts = fitted.cell.psps(_LAGS - fitted.cell.delays[:, None])
    variances = np.vecdot(parts @ fitted.kernel_covariances, parts)
    return fitted.cell.kernels(_LAGS), 1.96 * np.sqrt(np.abs(variances))


def _repeat_ticks(
    side: Any, values: NDArray, offsets: NDArray, panels: NDArray, size: float
) -> None:
    """Marks `values`, which lie at `offsets` in a panel, for each of the `panels` along a side."""
    labels = [f"{x:.2g}" for x in values] * len(panels)
    side.set_ticks(np.add.outer(panels, offsets).ravel(), labels, fontsize=0.85 * size)
    side.set_frame_on(False)


def _name_panels(ax: Any, places: NDArray, table: Connections, data: Data, size: float) -> None:
    sources, targets = data.inputs.labels, data.desired.labels
    if len(targets) == 1:
        for (row, column), pair in zip(places, table):
            name = plain(pair.source)
            ax.text(column, _HEIGHT - row, name, fontsize=size, va="bottom", in_layout=False)
        return
    ax.set_xticks(np.arange(len(sources)) + _WIDTH / 2, map(plain, sources), fontsize=size)
    ax.set_yticks(_HEIGHT / 2 - np.arange(len(targets)), map(plain, targets), fontsize=size)
    ax.set(xlabel="source", ylabel="target")

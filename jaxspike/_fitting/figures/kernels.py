"""The kernel of every input of every target, each in a small panel with its 95% interval.

There may be thousands of panels, and a matplotlib axes for each would be slow. So they are all
drawn on one axes, where the panel in a given row and column has its corner at `(column, −row)`.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._io.report import new_figure
from ..connections.table import Connections
from ..dataset import Dataset
from ..likelihood.estimate import FittedCell
from .style import connection_colours, escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axes._secondary_axes import SecondaryAxis
    from matplotlib.figure import Figure

_LONGEST_LAG = 40.0  # ms
_LAGS = _LONGEST_LAG * np.linspace(0, 1, 241) ** 2  # closest where kernels are sharp
_LAG_TICKS = np.array([0.0, 20.0])  # ms
_WIDTH, _HEIGHT = 0.88, 0.74  # of a panel, as shares of the distance to the next
_PADDING = 1.15  # a panel's range of values, over that of the kernels

_Curves = Float[np.ndarray, "panels lags"]


class _Panels(NamedTuple):
    """Where the panel of each row of the table lies, and the range of values that all show."""

    rows: Int[np.ndarray, " panels"]
    columns: Int[np.ndarray, " panels"]
    low: float
    high: float

    @classmethod
    def arrange(cls, dataset: Dataset, kernels: _Curves) -> "_Panels":
        """A square of panels for one target. For several, a matrix of targets by inputs."""
        if len(dataset.desired) == 1:
            side = math.ceil(max(len(kernels), 1) ** 0.5)
            rows, columns = np.divmod(np.arange(len(kernels)), side)
        else:
            rows, columns = np.nonzero(dataset.allowed)
        low, high = min(kernels.min(initial=0), -0.1), max(kernels.max(initial=0), 0.1)
        return cls(rows, columns, low * _PADDING, high * _PADDING)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return int(self.rows.max(initial=0)) + 1, int(self.columns.max(initial=0)) + 1

    def heights(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """How far above the bottom of a panel these values lie."""
        return _HEIGHT * (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)

    def lines(self, curves: _Curves) -> Float[np.ndarray, "panels lags 2"]:
        """The vertices of one curve in each panel."""
        across = self.columns[:, None] + _WIDTH * _LAGS / _LONGEST_LAG
        return np.stack([across, self.heights(curves) - self.rows[:, None]], axis=-1)

    def bands(self, lower: _Curves, upper: _Curves) -> list[Float[np.ndarray, "vertices 2"]]:
        """The outline of the area between two curves, in each panel."""
        return list(np.hstack([self.lines(lower), self.lines(upper)[:, ::-1]]))


def draw_kernels(cells: list[FittedCell], table: Connections, dataset: Dataset) -> "Figure":
    """The figure `kernels.png`, with a panel for each row of the table."""
    kernels = np.array([fitted.cell.kernels(_LAGS) for fitted in cells])[dataset.allowed]
    margins = np.array([_margins(fitted) for fitted in cells])[dataset.allowed]
    panels = _Panels.arrange(dataset, kernels)
    rows, columns = panels.shape
    scale = min(1.0, 20 / columns, 26 / rows)  # inches a column
    figure = new_figure(max(1 + scale * columns, 8), max(1 + 0.75 * scale * rows, 5.5))
    ax = figure.add_subplot()
    _draw_curves(ax, panels, kernels, margins, connection_colours(table))
    ax.set(xlim=(-0.05, columns), ylim=(0.95 - rows, 1), xticks=[], yticks=[], frame_on=False)
    font_size = 9 * min(2 * scale, 1)
    _name_panels(ax, panels, table, dataset, font_size)
    _draw_scales(ax, panels, font_size, is_matrix=len(cells) > 1)
    ax.set_title(
        "What one input spike adds to the log rate, with its 95% interval\n"
        "red excites, blue inhibits, grey is not connected",
        fontsize=10,
    )
    return figure


def _margins(fitted: FittedCell) -> Float[np.ndarray, "inputs lags"]:
    """Half the width of each kernel's 95% interval, under the posterior."""
    basis = fitted.cell.psp_basis(_LAGS - fitted.cell.delays[:, None])
    variances = np.vecdot(basis @ fitted.kernel_covariances, basis)
    return 1.96 * np.sqrt(np.abs(variances))


def _draw_curves(
    ax: "Axes", panels: _Panels, kernels: _Curves, margins: _Curves, colours: list[str]
) -> None:
    """From back to front: each panel's ground, its line of zero, the interval and the kernel."""
    from matplotlib.collections import LineCollection, PolyCollection  # slow to import

    zeros = np.zeros_like(kernels)
    grounds = panels.bands(zeros + panels.low, zeros + panels.high)
    intervals = panels.bands(kernels - margins, kernels + margins)
    ax.add_collection(PolyCollection(grounds, color="0.96"))
    ax.add_collection(LineCollection(list(panels.lines(zeros)), color="0.75", linewidth=0.5))
    ax.add_collection(PolyCollection(intervals, color=colours, alpha=0.3, linewidth=0))
    ax.add_collection(LineCollection(list(panels.lines(kernels)), color=colours, linewidth=1))


def _name_panels(
    ax: "Axes", panels: _Panels, table: Connections, dataset: Dataset, font_size: float
) -> None:
    """For one target, names the source over each panel. In a matrix, names rows and columns."""
    sources, targets = dataset.inputs.labels, dataset.desired.labels
    if len(targets) == 1:
        for row, column, connection in zip(panels.rows, panels.columns, table):
            name = escaped(connection.source)
            ax.text(column, _HEIGHT - row, name, fontsize=font_size, va="bottom", in_layout=False)
        return
    ax.set_xticks(np.arange(len(sources)) + _WIDTH / 2, map(escaped, sources), fontsize=font_size)
    ax.set_yticks(_HEIGHT / 2 - np.arange(len(targets)), map(escaped, targets), fontsize=font_size)
    ax.set(xlabel="source", ylabel="target")


def _draw_scales(ax: "Axes", panels: _Panels, font_size: float, *, is_matrix: bool) -> None:
    """Marks the scales that all panels share. In a matrix, the names have the usual sides."""
    rows, columns = panels.shape
    lag_axis = ax.secondary_xaxis("top" if is_matrix else "bottom")
    value_axis = ax.secondary_yaxis("right" if is_matrix else "left")
    levels = np.array([0, max(panels.low, panels.high, key=abs) / _PADDING])
    lag_offsets = _WIDTH * _LAG_TICKS / _LONGEST_LAG
    _repeat_ticks(lag_axis, _LAG_TICKS, lag_offsets, np.arange(columns), font_size)
    _repeat_ticks(value_axis, levels, panels.heights(levels), -np.arange(rows), font_size)
    lag_axis.set_xlabel("time after the input spike (ms)")
    value_axis.set_ylabel("change of log rate")


def _repeat_ticks(
    axis: "SecondaryAxis",
    values: Float[np.ndarray, " ticks"],
    offsets: Float[np.ndarray, " ticks"],
    corners: Int[np.ndarray, " panels"],
    font_size: float,
) -> None:
    """Marks `values` in each panel along one side. They lie at `offsets` from its corner."""
    labels = [f"{value:.2g}" for value in values] * len(corners)
    axis.set_ticks(np.add.outer(corners, offsets).ravel(), labels, fontsize=0.85 * font_size)
    axis.set_frame_on(False)

"""Tells how a grid of numbers without headings holds its trains, or says that it cannot."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .recording import Found, group_by_neuron, split_by_index

LAYOUTS = ("time,neuron", "neuron,time", "rows", "columns")


class Grid(NamedTuple):
    """The filled cells of a table or matrix, row by row."""

    values: NDArray
    rows: NDArray
    columns: NDArray
    shape: tuple[int, int]

    @classmethod
    def of_matrix(cls, matrix: NDArray) -> "Grid":
        """NaN pads a ragged matrix."""
        filled = ~np.isnan(matrix)
        return cls(matrix[filled], *np.nonzero(filled), matrix.shape)  # type: ignore[call-arg,arg-type]

    @property
    def is_pairs(self) -> bool:
        return self.shape[1] == 2 and bool((np.bincount(self.rows) != 1).all())


def arrange(grid: Grid, layout: str | None) -> Found:
    layout = layout or detect(grid)
    if layout == "rows":
        return Found(split_by_index(grid.values, grid.rows, grid.shape[0]))
    if layout == "columns":
        return Found(split_by_index(grid.values, grid.columns, grid.shape[1]))
    if not grid.is_pairs:
        raise ValueError(f"the layout {layout} needs two values in every row")
    first, second = grid.values.reshape(-1, 2).T
    return group_by_neuron(*((first, second) if layout == "time,neuron" else (second, first)))


def detect(grid: Grid) -> str:
    if grid.shape[1] <= 1:
        return "columns"
    ascending = [name for name in ("rows", "columns") if _ascends(grid, name)]
    events = _event_layouts(*grid.values.reshape(-1, 2).T) if grid.is_pairs else []
    if len(events) == 1 and not ascending:
        return events[0]
    if len(events) == 1:
        ids = grid.values[events[0] == "time,neuron" :: 2]
        if len(np.unique(ids)) < len(ids) or ids.max() <= len(ids):
            return events[0]
    if not events and grid.rows[0] == grid.rows[-1]:
        return "rows"
    if not events and len(ascending) == 1:
        return ascending[0]
    raise ambiguous(events + ascending or ["rows", "columns"])


def ambiguous(layouts: list[str]) -> ValueError:
    return ValueError(
        f"its layout is ambiguous: add a header such as time_ms,neuron, or give --layout "
        f"{' or '.join(layouts)} (in Python, layout=...)"
    )


def _event_layouts(first: NDArray, second: NDArray) -> list[str]:
    """The orders in which two columns could be a time and an id."""
    whole = [bool((column == np.round(column)).all()) for column in (second, first)]
    if all(whole):
        counts = len(np.unique(first)), len(np.unique(second))
        if 2 * counts[1] <= counts[0] and second.max() < first.max():
            return ["time,neuron"]
        if 2 * counts[0] <= counts[1] and first.max() < second.max():
            return ["neuron,time"]
    return [layout for layout, possible in zip(LAYOUTS, whole) if possible]


def _ascends(grid: Grid, along: str) -> bool:
    """Whether the trains would be in order, and without gaps, in this layout."""
    train, place = (grid.rows, grid.columns) if along == "rows" else (grid.columns, grid.rows)
    place = np.unique(place, return_inverse=True)[1]
    order = np.argsort(train, kind="stable")
    continues = np.diff(train[order]) == 0
    rises = (np.diff(grid.values[order]) >= 0) & (np.diff(place[order]) == 1)
    return bool(np.where(continues, rises, place[order][1:] == 0).all())

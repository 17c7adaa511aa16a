"""The numbers of a table or matrix, with their places."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .grouping import split_by_index


class Grid(NamedTuple):
    """The filled cells, row by row."""

    values: NDArray
    rows: NDArray
    columns: NDArray
    shape: tuple[int, int]

    @classmethod
    def of_matrix(cls, matrix: NDArray) -> "Grid":
        """NaN pads a ragged matrix, and so does infinity, as in `Spikes.times`."""
        filled = matrix < np.inf
        height, width = matrix.shape
        rows = np.repeat(np.arange(height, dtype=np.int32), filled.sum(1))
        columns = np.broadcast_to(np.arange(width, dtype=np.int32), matrix.shape)[filled]
        return cls(matrix[filled], rows, columns, (height, width))

    @property
    def is_pairs(self) -> bool:
        """Whether each row has two values or none."""
        has_both = np.array_equal(self.rows[::2], self.rows[1::2])
        return self.shape[1] == 2 and has_both

    def transposed(self) -> "Grid":
        order = np.argsort(self.columns, kind="stable")
        return Grid(self.values[order], self.columns[order], self.rows[order], self.shape[::-1])

    def head(self, cells: int) -> "Grid":
        """Whole rows, two at least, with about this many cells."""
        if len(self.values) <= cells:
            return self
        height = max(int(self.rows[cells]), int(self.rows[0]) + 2)
        end = self.rows.searchsorted(height)
        shape = min(height, self.shape[0]), self.shape[1]
        return Grid(self.values[:end], self.rows[:end], self.columns[:end], shape)

    def lines(self, along: str) -> list[NDArray]:
        """The values of each of the `"rows"` or `"columns"`."""
        index, count = (self.rows, 0) if along == "rows" else (self.columns, 1)
        return split_by_index(self.values, index, self.shape[count])

    def line(self, along: str, index: int) -> NDArray:
        return self.values[(self.rows if along == "rows" else self.columns) == index]

    def has_gaps(self, along: str) -> bool:
        """Whether a line has a blank before one of its values, where other lines have none."""
        line, place = (self.rows, self.columns) if along == "rows" else (self.columns, self.rows)
        rank = np.cumsum(np.bincount(place) > 0)[place]
        last = np.zeros(line.max(initial=0) + 1, rank.dtype)
        last[line] = rank  # which rises within each line, so the last one stays
        return bool((last != np.bincount(line, minlength=len(last))).any())

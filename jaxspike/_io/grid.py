"""The numbers of a table or a matrix, before it is known which way the trains run.

Trains differ in length, so a grid keeps only its filled cells. A *line* is a row or a column, and
the argument `along` says which: it is `"rows"` or `"columns"`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .grouping import split_by_index
from .types import Values


class Grid(NamedTuple):
    """The filled cells, row by row, each with its row and its column."""

    values: Float[np.ndarray, " cells"]
    rows: Int[np.ndarray, " cells"]
    columns: Int[np.ndarray, " cells"]
    shape: tuple[int, int]

    @classmethod
    def from_matrix(cls, matrix: Float[np.ndarray, "rows columns"]) -> "Grid":
        """Leaves out NaN, which pads a ragged matrix, and infinity, which pads `Spikes.times`."""
        is_filled = matrix < np.inf
        height, width = matrix.shape
        rows = np.repeat(np.arange(height, dtype=np.int32), is_filled.sum(1))
        columns = np.broadcast_to(np.arange(width, dtype=np.int32), matrix.shape)[is_filled]
        return cls(matrix[is_filled], rows, columns, (height, width))

    @property
    def height(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        return self.shape[1]

    @property
    def is_pairs(self) -> bool:
        """Whether there are two columns, and each row has both values or none."""
        return self.width == 2 and np.array_equal(self.rows[::2], self.rows[1::2])

    @property
    def is_one_row(self) -> bool:
        """Whether all the filled cells are in the same row."""
        return bool(self.rows[0] == self.rows[-1])

    def transposed(self) -> "Grid":
        order = np.argsort(self.columns, kind="stable")
        return Grid(self.values[order], self.columns[order], self.rows[order], self.shape[::-1])

    def head(self, cells: int) -> "Grid":
        """The first rows, two at least, with about this many cells in all."""
        if len(self.values) <= cells:
            return self
        height = max(int(self.rows[cells]), int(self.rows[0]) + 2)
        end = self.rows.searchsorted(height)
        shape = min(height, self.height), self.width
        return Grid(self.values[:end], self.rows[:end], self.columns[:end], shape)

    def lines(self, along: str) -> list[Values]:
        """The values of each row, or of each column."""
        if along == "rows":
            return split_by_index(self.values, self.rows, self.height)
        return split_by_index(self.values, self.columns, self.width)

    def line(self, along: str, index: int) -> Values:
        """The values of one row, or of one column."""
        return self.values[(self.rows if along == "rows" else self.columns) == index]

    def has_gaps(self, along: str) -> bool:
        """Whether a line has a blank before one of its values, where other lines have none."""
        line, position = (self.rows, self.columns) if along == "rows" else (self.columns, self.rows)
        # Counts from one, and skips the positions that are blank in every line.
        rank = np.cumsum(np.bincount(position) > 0)[position]
        last_rank = np.zeros(line.max(initial=0) + 1, rank.dtype)
        last_rank[line] = rank  # ranks rise within a line, and the last one written stays
        return bool((last_rank != np.bincount(line, minlength=len(last_rank))).any())

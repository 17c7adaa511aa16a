"""The cells of a table below its header, by column or as a grid."""

import re
from collections.abc import Collection
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..grid import Grid
from ..grouping import Ids
from ..impostors import counts_up
from .cells import BLANKS, Cells, is_filled, split, split_evenly, split_unevenly, to_numbers
from .sniff import Line
from .text import Text

_SAMPLE = 1000  # cells of a column


class Table:
    """Row 0 is the line after `last_above`. Blank lines are rows too."""

    def __init__(self, text: Text, separator: str | None, last_above: Line | None) -> None:
        self.text, self.separator, self.last_above = text, separator, last_above
        self.header: list[str] = []
        start = 0 if last_above is None else last_above.end
        first = re.compile(rb"[^\n]*\S[^\n]*").search(text.data, start)
        width = len(split(first[0].decode(), separator)) if first else 0
        self._columns = split_evenly(text.data, start, separator, width)
        if self._columns is None:
            self._cells, self._widths = split_unevenly(text.data, start, separator)
            self._starts = self._widths.cumsum() - self._widths
            self.height = len(self._widths)
            self.width = int(self._places[1][is_filled(self._cells)].max(initial=-1)) + 1
        else:
            self.height, self.width = len(self._columns[0]), width
            while self.width and self.is_blank(self.width - 1):
                self.width -= 1

    def line_of(self, row: int) -> int:
        above = 0 if self.last_above is None else self.last_above.number + 1
        return self.text.line_number(above + int(row))

    def column(self, index: int) -> Cells:
        if self._columns is not None:
            return (
                self._columns[index] if index < len(self._columns) else pa.repeat("", self.height)
            )
        places = pa.array(self._starts + index, mask=self._widths <= index)
        return pc.fill_null(self._cells.take(places), "")

    def row(self, index: int) -> list[str]:
        if self._columns is not None:
            return [column[index].as_py() for column in self._columns][: self.width]
        return self._cells.slice(self._starts[index], self._widths[index]).to_pylist()[: self.width]

    def sample(self, index: int) -> list[str]:
        """The first cells of a column that are not blank."""
        for cells in (self.column(index)[: 10 * _SAMPLE], self.column(index)):
            filled = cells.filter(pc.invert(pc.is_in(cells, pa.array(BLANKS))))
            if len(filled):
                break
        return filled[:_SAMPLE].to_pylist()

    @cached_property
    def has_row(self) -> NDArray:
        """For each row, whether any cell of it is filled."""
        if self._columns is not None:
            return reduce(np.logical_or, map(is_filled, self._columns))
        return np.bincount(self._places[0][is_filled(self._cells)], minlength=self.height) > 0

    def numbers(self, index: int) -> NDArray:
        """With NaN for blanks."""
        return to_numbers(self.column(index), self.line_of)

    def grid(self, columns: Collection[int]) -> Grid:
        """Of these columns, which are numbered anew."""
        if self._columns is not None:
            numbers = [self.numbers(x) for x in columns]
            return Grid.of_matrix(np.column_stack([np.empty((self.height, 0)), *numbers]))
        is_wanted = np.zeros(self._widths.max(initial=0) + len(columns) + self.width, bool)
        is_wanted[list(columns)] = True
        chosen = np.flatnonzero(is_wanted[self._places[1]])
        rows, places = (x[chosen] for x in self._places)
        values = to_numbers(self._cells.take(chosen), lambda x: self.line_of(rows[x]))
        kept = values < np.inf
        places = (is_wanted.cumsum() - 1)[places[kept]]
        return Grid(values[kept], rows[kept], places, (self.height, len(columns)))

    def times(self, column: int) -> NDArray:
        values = self.numbers(column)
        self.require(~np.isnan(values), "time")
        return values if self.has_row.all() else values[self.has_row]

    def ids(self, column: int) -> Ids:
        cells = self.column(column)
        self.require(is_filled(cells), self.header[column] or "neuron")
        coded = (cells if self.has_row.all() else cells.filter(self.has_row)).dictionary_encode()
        coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
        names = coded.dictionary.to_pylist()
        # `write_spikes` puts an apostrophe before what a spreadsheet would run.
        return Ids.named(
            np.asarray(coded.indices), [re.sub(r"^'(?=[=+\-@'#])", "", x) for x in names]
        )

    def counts_rows(self, column: int) -> bool:
        if not all(map(str.isdecimal, self.sample(column))):
            return False
        try:
            values = self.numbers(column)[self.has_row]
        except ValueError:
            return False
        return counts_up(values - values[:1])

    def is_blank(self, column: int) -> bool:
        return not pc.max(pc.binary_length(self.column(column))).as_py()

    def require(self, holds: NDArray, what: str) -> None:
        """In every row that is not blank."""
        if not holds.all() and (lacks := self.has_row & ~holds).any():
            raise ValueError(f"line {self.line_of(lacks.argmax())} has no {what}")

    @cached_property
    def _places(self) -> tuple[NDArray, NDArray]:
        """The row and the column of each cell, where lines differ in length."""
        rows = np.repeat(np.arange(self.height, dtype=np.int32), self._widths)
        return rows, np.arange(len(rows), dtype=np.int32) - self._starts.astype(np.int32)[rows]

"""The cells of a table below its header, by column or as a grid."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..grid import Grid
from ..grouping import Ids, distinct_keys
from . import bulk
from .cells import BLANKS, Cells, is_among, is_number, split, split_all, to_numbers
from .sniff import Line
from .text import Text, lines_of

_TOP_LINES, _TOP_BYTES = 2000, 2**18


class Table:
    """Row 0 is the line after `last_above`. Blank lines are rows too.

    Attributes:
        header: For whoever opens the table to fill in.
        top: The cells of the first rows.
        has_row: For each row, whether any cell of it is filled.
        width: The number of columns, without blank ones at the right.
    """

    def __init__(self, text: Text, separator: str | None, last_above: Line | None) -> None:
        self.text, self.separator, self.last_above = text, separator, last_above
        self.header: list[str] = []
        self._start = 0 if last_above is None else last_above.end
        self.top = [split(line, separator) for line in self._top_lines()]
        self._bulk = bulk.parse(text.data, self._start, separator, self.top)
        if self._bulk is None:
            is_filled = ~is_among(self._strings[0], BLANKS)
            rows, columns = (x[is_filled] for x in self._places)
            self.has_row = np.bincount(rows, minlength=len(self._strings[1])) > 0
            self.width = int(columns.max(initial=-1)) + 1
            return
        self.has_row = self._bulk[-1].is_filled()
        if not self.has_row.all():
            self.has_row = reduce(np.logical_or, (column.is_filled() for column in self._bulk))
        self.width = len(self._bulk)
        while self.width and self.is_blank(self.width - 1):
            self.width -= 1

    @property
    def height(self) -> int:
        return len(self.has_row)

    def line_of(self, row: int) -> int:
        above = 0 if self.last_above is None else self.last_above.number + 1
        return self.text.line_number(above + int(row))

    def cells(self, column: int) -> Cells:
        """As they are spelt."""
        cells, widths = self._strings
        places = pa.array(widths.cumsum() - widths + column, mask=widths <= column)
        return pc.fill_null(cells.take(places), "")

    def sample(self, column: int) -> list[str]:
        """The first cells of a column that are not blank."""
        top = [row[column] for row in self.top if len(row) > column and row[column] not in BLANKS]
        if top or len(self.top) == self.height or self.is_blank(column):
            return top
        cells = self.cells(column)
        return cells.filter(~is_among(cells, BLANKS))[:_TOP_LINES].to_pylist()

    def is_filled(self, column: int) -> NDArray:
        parsed = self._parsed(column)
        return ~is_among(self.cells(column), BLANKS) if parsed is None else parsed.is_filled()

    def has_numbers(self, column: int) -> bool:
        return any(map(is_number, self.sample(column)))

    def is_blank(self, column: int) -> bool:
        is_at_top = any(row[column] not in BLANKS for row in self.top if len(row) > column)
        return not (is_at_top or self.is_filled(column).any())

    def numbers(self, column: int, rows: int | None = None) -> NDArray:
        """With NaN for blanks. Of all rows, or the first few."""
        if (parsed := self._parsed(column)) is not None:
            if parsed.spellings is None:
                return parsed.values[:rows]
            with suppress(ValueError):
                spelt = ["nan" if x in BLANKS else x.replace("_", "?") for x in parsed.spellings]
                return np.array(spelt, float)[parsed.values[:rows]]
        return to_numbers(self.cells(column)[:rows], self.line_of)

    def grid(self, columns: Sequence[int]) -> Grid:
        """Of these columns, which are numbered anew."""
        if self._bulk is not None:
            numbers = [self.numbers(x) for x in columns]
            return Grid.of_matrix(np.column_stack([np.empty((self.height, 0)), *numbers]))
        chosen = np.flatnonzero(np.isin(self._places[1], columns))
        rows, places = (x[chosen] for x in self._places)
        values = to_numbers(self._strings[0].take(chosen), lambda x: self.line_of(rows[x]))
        kept = values < np.inf
        places = np.searchsorted(columns, places[kept])
        return Grid(values[kept], rows[kept], places, (self.height, len(columns)))

    def times(self, column: int) -> NDArray:
        values = self.numbers(column)
        if not np.isfinite(values).all():
            self.require(~np.isnan(values), "time")
            self.require(~np.isinf(values), "time, or an infinite one")
        return values if self.has_row.all() else values[self.has_row]

    def ids(self, column: int) -> Ids:
        parsed = self._parsed(column)
        if parsed is None or parsed.spellings is None:
            coded = self.cells(column).dictionary_encode()
            parsed = bulk.Column(np.asarray(coded.indices), coded.dictionary.to_pylist())
        codes, spellings = parsed.values, np.array(parsed.spellings, object)
        if (is_id := ~np.isin(spellings, ["", "nan", "NaN"])).all() and self.has_row.all():
            return Ids.named(codes, _unguarded(spellings))
        self.require(is_id[codes], self.header[column] or "neuron")
        used, codes = distinct_keys(codes[self.has_row])
        return Ids.named(codes, _unguarded(spellings[used]))

    def counts_rows(self, column: int) -> bool:
        top = self.sample(column)
        if not (all(map(str.isdecimal, top)) and _is_consecutive(np.array(top, float))):
            return False
        try:
            return _is_consecutive(self.numbers(column)[self.has_row])
        except ValueError:
            return False

    def require(self, holds: NDArray, what: str) -> None:
        """In every row that is not blank."""
        if not holds.all() and (lacks := self.has_row & ~holds).any():
            raise ValueError(f"line {self.line_of(lacks.argmax())} has no {what}")

    def _parsed(self, column: int) -> bulk.Column | None:
        return self._bulk[column] if self._bulk and column < len(self._bulk) else None

    def _top_lines(self) -> Iterator[str]:
        lines = islice(lines_of(self.text.data, self._start), _TOP_LINES)
        for count, (line, end) in enumerate(lines):
            yield line
            if count > 1 and end > self._start + _TOP_BYTES:
                return

    @cached_property
    def _strings(self) -> tuple[Cells, NDArray]:
        """All cells, and how many each row has."""
        return split_all(self.text.data, self._start, self.separator)

    @cached_property
    def _places(self) -> tuple[NDArray, NDArray]:
        """The row and the column of each of those cells."""
        widths = self._strings[1]
        rows = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        starts = (widths.cumsum() - widths).astype(np.int32)
        return rows, np.arange(len(rows), dtype=np.int32) - starts[rows]


def _is_consecutive(values: NDArray) -> bool:
    pieces = (values[x : x + 2**16 + 1] for x in range(0, len(values), 2**16))
    return len(values) > 0 and all((np.diff(piece) == 1).all() for piece in pieces)


def _unguarded(labels: NDArray) -> list[str]:
    """`write_spikes` puts an apostrophe before what a spreadsheet would run."""
    return [re.sub(r"^'(?=[=+\-@'#])", "", label) for label in labels]

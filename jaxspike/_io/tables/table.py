"""`Table`: the cells below a header, which can be read by column or as a grid.

A table is first given to `bulk.py`, which is quick. It is split into single cells only if that
fails, or if the text of the cells is needed, as it is to name a fault.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from ..grid import Grid
from ..grouping import Ids, renumber
from ..types import Values
from . import bulk
from .cells import (
    BLANKS,
    RaggedCells,
    are_filled,
    is_number,
    split_all_lines,
    split_line,
    to_numbers,
)
from .sniff import Line
from .text import Text, lines_of

_TOP_LINES, _TOP_BYTES = 2000, 2**18  # the limits of `Table.top_rows`


class Table:
    """The lines of a text after `last_above`, as rows from 0. Blank lines are rows too.

    It provides the `Columns` that `read_event_list` takes.

    Attributes:
        header: The headings, which whoever opens the table fills in.
        start: The offset in the text of the first byte of row 0.
        top_rows: The cells of the first rows.
        is_row_filled: For each row, whether any cell of it is filled.
        width: The number of columns, without blank ones at the right.
    """

    is_row_filled: Bool[np.ndarray, " rows"]

    def __init__(self, text: Text, separator: str | None, last_above: Line | None) -> None:
        self.text, self.separator, self.last_above = text, separator, last_above
        self.header: list[str] = []
        self.start = 0 if last_above is None else last_above.end
        self.top_rows = [split_line(line, separator) for line in self._top_lines()]
        self._bulk = bulk.parse(text.data, self.start, separator, self.top_rows)
        if self._bulk is None:
            rows, columns = self._cell_positions
            is_filled = are_filled(self._all_cells.strings)
            height = len(self._all_cells.row_lengths)
            self.is_row_filled = np.bincount(rows[is_filled], minlength=height) > 0
            self.width = int(columns[is_filled].max(initial=-1)) + 1
        else:
            self.is_row_filled = self._bulk[-1].is_filled()  # one full column settles it
            if not self.is_row_filled.all():
                self.is_row_filled = reduce(np.logical_or, (x.is_filled() for x in self._bulk))
            self.width = len(self._bulk)
            while self.width and self.is_blank(self.width - 1):
                self.width -= 1

    @property
    def height(self) -> int:
        return len(self.is_row_filled)

    @property
    def lines_above(self) -> int:
        """How many lines of the text come before row 0."""
        return 0 if self.last_above is None else self.last_above.number + 1

    def line_of(self, row: int | np.integer) -> int:
        """The number of a row's line in the file, from 1, for messages."""
        return self.text.line_number(self.lines_above + int(row))

    def cells(self, column: int) -> pa.Array:
        """The text of a column's cells, which is empty where a row is too short."""
        cells = self._all_cells
        indices = pa.array(cells.row_starts + column, mask=cells.row_lengths <= column)
        return pc.fill_null(cells.strings.take(indices), "")

    def sample(self, column: int) -> list[str]:
        """The first cells of a column that are not blank."""
        top = list(self._filled_top_cells(column))
        if top or len(self.top_rows) == self.height or self.is_blank(column):
            return top
        cells = self.cells(column)
        return cells.filter(are_filled(cells))[:_TOP_LINES].to_pylist()

    def is_filled(self, column: int) -> Bool[np.ndarray, " rows"]:
        parsed = self._bulk_column(column)
        return are_filled(self.cells(column)) if parsed is None else parsed.is_filled()

    def has_numbers(self, column: int) -> bool:
        return any(map(is_number, self.sample(column)))

    def is_blank(self, column: int) -> bool:
        return not (any(self._filled_top_cells(column)) or self.is_filled(column).any())

    def numbers(self, column: int, max_rows: int | None = None) -> Float[np.ndarray, " rows"]:
        """A column as floats, with NaN for blanks. It refuses any other cell that is no number."""
        if (parsed := self._bulk_column(column)) is not None:
            if parsed.spellings is None:
                return parsed.values[:max_rows]
            with suppress(ValueError):  # then `to_numbers` tries harder, or names the fault
                texts = ["nan" if x in BLANKS else x.replace("_", "?") for x in parsed.spellings]
                return np.array(texts, float)[parsed.values[:max_rows]]
        return to_numbers(self.cells(column)[:max_rows], self.line_of)

    def grid(self, columns: Sequence[int]) -> Grid:
        """The numbers in these columns, which ascend, and are numbered from 0 in the result."""
        if self._bulk is not None:
            numbers = [self.numbers(column) for column in columns]
            return Grid.from_matrix(np.column_stack([np.empty((self.height, 0)), *numbers]))
        all_rows, all_columns = self._cell_positions
        chosen = np.flatnonzero(np.isin(all_columns, columns))
        rows = all_rows[chosen]
        cells = self._all_cells.strings.take(chosen)
        values = to_numbers(cells, lambda index: self.line_of(rows[index]))
        is_kept = values < np.inf
        new_columns = np.searchsorted(columns, all_columns[chosen][is_kept])
        return Grid(values[is_kept], rows[is_kept], new_columns, (self.height, len(columns)))

    def times(self, column: int) -> Float[np.ndarray, " spikes"]:
        """The finite time that each filled row must have in this column."""
        values = self.numbers(column)
        if not np.isfinite(values).all():
            self.require(~np.isnan(values), "time")
            self.require(~np.isinf(values), "time, or an infinite one")
        return values if self.is_row_filled.all() else values[self.is_row_filled]

    def ids(self, column: int) -> Ids:
        """The id that each filled row must have in this column."""
        parsed = self._bulk_column(column)
        if parsed is None or parsed.spellings is None:
            encoded = self.cells(column).dictionary_encode()
            parsed = bulk.Column(np.asarray(encoded.indices), encoded.dictionary.to_pylist())
        codes, spellings = parsed.values, np.array(parsed.spellings, object)
        is_id = ~np.isin(spellings, ["", "nan", "NaN"])  # other blanks, such as NA, may be names
        if is_id.all() and self.is_row_filled.all():
            return Ids.from_codes(codes, _unescaped(spellings))
        self.require(is_id[codes], self.header[column] or "neuron")
        used, codes = renumber(codes[self.is_row_filled])
        return Ids.from_codes(codes, _unescaped(spellings[used]))

    def counts_rows(self, column: int) -> bool:
        """Whether a column goes up by one in each filled row, as an index does."""
        top = self.sample(column)
        if not (all(map(str.isdecimal, top)) and _is_consecutive(np.array(top, float))):
            return False
        try:
            return _is_consecutive(self.numbers(column)[self.is_row_filled])
        except ValueError:
            return False

    def require(self, is_present: Bool[np.ndarray, " rows"], what: str) -> None:
        """Refuses the first filled row in which `is_present` is false, as having no `what`."""
        if not is_present.all() and (is_missing := self.is_row_filled & ~is_present).any():
            raise ValueError(f"line {self.line_of(is_missing.argmax())} has no {what}")

    def _bulk_column(self, column: int) -> bulk.Column | None:
        return self._bulk[column] if self._bulk and column < len(self._bulk) else None

    def _filled_top_cells(self, column: int) -> Iterator[str]:
        cells = (row[column] for row in self.top_rows if len(row) > column)
        return (cell for cell in cells if cell not in BLANKS)

    def _top_lines(self) -> Iterator[str]:
        """Yields the first lines: fewer if they are long, but never fewer than three."""
        lines = islice(lines_of(self.text.data, self.start), _TOP_LINES)
        for index, (line, end) in enumerate(lines):
            yield line
            if index > 1 and end > self.start + _TOP_BYTES:
                return

    @cached_property
    def _all_cells(self) -> RaggedCells:
        return split_all_lines(self.text.data, self.start, self.separator)

    @cached_property
    def _cell_positions(self) -> tuple[Int[np.ndarray, " cells"], Int[np.ndarray, " cells"]]:
        """The row and the column of each of `_all_cells`."""
        lengths, starts = self._all_cells.row_lengths, self._all_cells.row_starts.astype(np.int32)
        rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        return rows, np.arange(len(rows), dtype=np.int32) - starts[rows]


def _is_consecutive(values: Values) -> bool:
    """Whether values go up by one. It looks at a piece at a time, so that it can stop early."""
    size = 2**16
    pieces = (values[start : start + size + 1] for start in range(0, len(values), size))
    return len(values) > 0 and all((np.diff(piece) == 1).all() for piece in pieces)


def _unescaped(labels: Iterable[str]) -> list[str]:
    """Takes off the apostrophe that `write.as_cell` puts before a label such as =1+1."""
    return [re.sub(r"^'(?=[=+\-@'#])", "", label) for label in labels]

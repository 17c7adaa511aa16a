"""Parses an orderly table straight into numbers and labels, with Arrow's CSV reader.

This is the quick way, and says nothing of what is wrong: `Table` then looks at each cell.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from ..grouping import MOST_TRAINS, in_natural_order
from ..impostors import is_whole
from .cells import BLANKS, GROUPED, is_number
from .text import Bytes, blocks_of, on_all_cores

_WIDEST = 2000  # columns; the reader is slow for more
_FLOATS, _SMALL_IDS, _LABELS = pa.float64(), pa.uint16(), pa.dictionary(pa.int32(), pa.string())


class Column(NamedTuple):
    values: NDArray  # floats with NaN for blanks, or else places among the `spellings`
    spellings: list[str] | None

    def is_filled(self) -> NDArray:
        if self.spellings is None:
            return ~np.isnan(self.values)
        is_filled = np.array([x not in BLANKS for x in self.spellings])
        return np.ones(len(self.values), bool) if is_filled.all() else is_filled[self.values]


def parse(
    data: Bytes, start: int, separator: str | None, top: list[list[str]]
) -> list[Column] | None:
    """The columns of the lines from `start`, of which `top` are the first. None if that fails."""
    rows, has_quotes = [row for row in top if any(row)], data.find(b'"', start) >= 0
    if len(set(map(len, rows))) != 1 or len(rows[0]) > _WIDEST:
        return None
    if has_quotes and separator and data.find(b' "', start) >= 0:
        return None
    samples = [[cell for cell in cells if cell not in BLANKS] for cells in zip(*rows)]
    blocks = list(blocks_of(data, start, 2**22))
    if separator is not None:
        return _Parser(separator, samples).parse(blocks)
    parser = _Parser(" ", samples)
    columns = parser.parse(blocks) if data.find(b"\t", start) < 0 else None
    if columns is not None and all(column.is_filled().all() for column in columns):
        return columns
    return None if has_quotes else parser.parse(list(map(_with_single_spaces, blocks)))


class _Parser:
    """Takes a block of lines at a time on each core, so that Arrow needs little memory."""

    def __init__(self, separator: str, samples: list[list[str]]) -> None:
        self.types = list(map(_type_for, samples))
        types = {str(place): kind for place, kind in enumerate(self.types)}
        floats = (cell for cells, x in zip(samples, self.types) if x == _FLOATS for cell in cells)
        has_commas = any("," in cell and not re.fullmatch(GROUPED, cell) for cell in floats)
        self.options = {
            "read_options": pyarrow.csv.ReadOptions(
                column_names=list(types), use_threads=False, block_size=2**30
            ),
            "parse_options": pyarrow.csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False
            ),
            "convert_options": pyarrow.csv.ConvertOptions(
                column_types=types,
                null_values=BLANKS,
                decimal_point="," if has_commas else ".",
                check_utf8=False,
            ),
        }

    def parse(self, blocks: list[NDArray]) -> list[Column] | None:
        ends = np.cumsum([0, *on_all_cores(lambda x: np.count_nonzero(x == ord("\n")), blocks)])
        values = [np.empty(ends[-1], float if x == _FLOATS else np.int32) for x in self.types]

        def of_block(index: int) -> list[dict[int, str]]:
            return self._write(blocks[index], [x[ends[index] : ends[index + 1]] for x in values])

        try:
            spellings = on_all_cores(of_block, range(len(blocks)))
        except pa.ArrowInvalid:
            return None
        return [
            Column(column, None) if kind == _FLOATS else _unified(column, ends, by_block)
            for column, kind, by_block in zip(values, self.types, zip(*spellings))
        ]

    def _write(self, block: NDArray, targets: list[NDArray]) -> list[dict[int, str]]:
        """Parses a block into its part of each column."""
        table = pyarrow.csv.read_csv(pa.py_buffer(block), **self.options)
        if table.num_rows != len(targets[0]):
            raise pa.ArrowInvalid("a quoted cell runs over several lines")
        return [_write_column(column.chunk(0), x) for column, x in zip(table.columns, targets)]


def _write_column(cells: Any, target: NDArray) -> dict[int, str]:
    """Gives the spelling of each code that it wrote."""
    if cells.type == _SMALL_IDS and not cells.null_count:
        target[:] = _view(cells, np.dtype(np.uint16))
        return {code: str(code) for code in np.flatnonzero(np.bincount(target)).tolist()}
    if cells.type == _FLOATS:
        target[:] = _view(cells, target.dtype)
        return {}
    if cells.type == _SMALL_IDS:
        cells = cells.cast(pa.string()).fill_null("").dictionary_encode()
    target[:] = _view(cells.indices, target.dtype)
    return dict(enumerate(cells.dictionary.to_pylist()))


def _view(cells: Any, dtype: np.dtype) -> NDArray:
    """`to_numpy` would import pandas, which takes as long as parsing millions of rows."""
    if cells.null_count:
        return cells.to_numpy(zero_copy_only=False)
    return np.frombuffer(cells.buffers()[1], dtype, len(cells))


def _unified(codes: NDArray, ends: NDArray, by_block: tuple[dict[int, str], ...]) -> Column:
    """Each block has codes of its own."""
    distinct = list(set().union(*(spellings.values() for spellings in by_block)))
    if len(distinct) <= MOST_TRAINS:  # in the order of trains, they need no numbering again
        distinct = in_natural_order(distinct)
    places = {spelling: place for place, spelling in enumerate(distinct)}
    for start, end, spellings in zip(ends, ends[1:], by_block):
        if all(places[spelling] == code for code, spelling in spellings.items()):
            continue
        shared = np.zeros(max(spellings) + 1, np.int32)
        shared[list(spellings)] = [places[x] for x in spellings.values()]
        codes[start:end] = shared.take(codes[start:end])
    return Column(codes, [spelling.strip() for spelling in places])


def _type_for(cells: list[str]) -> Any:
    """The quickest type for a column that begins so. Any that parses gives the right values."""
    if not all(map(is_number, cells)):
        return _LABELS
    values = np.array([cell.replace(",", ".") for cell in cells], float)
    is_rising = len(values) > 100 and np.mean(values[1:] > values[:-1]) > 0.7
    if is_rising or not is_whole(values):
        return _FLOATS
    # Ids that come in order, as in a file sorted by neuron, may grow to any size further down.
    is_small = all(re.fullmatch(r"0|[1-9]\d{0,3}", cell) for cell in cells)
    return _SMALL_IDS if is_small and (values[1:] < values[:-1]).any() else _LABELS


def _with_single_spaces(codes: NDArray) -> NDArray:
    """Keeps only the last of a run of blanks, and none at the ends of a line."""
    is_blank = (codes == ord(" ")) | (codes == ord("\t"))
    is_kept = np.append(~is_blank[:-1] | (codes[1:] > ord(" ")), True)
    codes, is_blank = codes[is_kept], is_blank[is_kept]
    is_indent = is_blank & np.append(True, codes[:-1] == ord("\n"))
    codes[is_blank] = ord(" ")
    return codes[~is_indent] if is_indent.any() else codes

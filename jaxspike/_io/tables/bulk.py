"""Parses a table whose rows all have one length, with Arrow's CSV reader.

This is the quick way: it goes straight to numbers and labels, a block of lines on each core. If it
fails it does not say why, and `Table` then looks at each cell.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
from jaxtyping import Bool, Int, Real, Shaped

from ..grouping import MOST_TRAINS, in_natural_order
from ..heuristics import is_whole
from .cells import BLANKS, THOUSANDS, is_number
from .text import Block, Bytes, blocks_of, on_all_cores

_MOST_COLUMNS = 2000  # the reader is slow for more
_BLOCK_BYTES = 2**22  # small enough that Arrow needs little memory

# The types as which Arrow may parse a column.
_FLOATS = pa.float64()
_SMALL_IDS = pa.uint16()
_LABELS = pa.dictionary(pa.int32(), pa.string())

_Spellings = dict[int, str]  # the text that each code stands for, in one block of one column


class Column(NamedTuple):
    """Floats with NaN for blanks; or, if there are `spellings`, an index into them for each row."""

    values: Real[np.ndarray, " rows"]
    spellings: list[str] | None

    def is_filled(self) -> Bool[np.ndarray, " rows"]:
        if self.spellings is None:
            return ~np.isnan(self.values)
        is_filled = np.array([spelling not in BLANKS for spelling in self.spellings])
        return np.ones(len(self.values), bool) if is_filled.all() else is_filled[self.values]


def parse(
    data: Bytes, start: int, separator: str | None, top_rows: list[list[str]]
) -> list[Column] | None:
    """Parses the lines from the byte `start` on, or returns None if they do not suit this way.

    `top_rows` are the cells of the first of those lines, from which each column's type is guessed.
    """
    rows, has_quotes = [row for row in top_rows if any(row)], data.find(b'"', start) >= 0
    if len(set(map(len, rows))) != 1 or len(rows[0]) > _MOST_COLUMNS:
        return None
    if has_quotes and separator and data.find(b' "', start) >= 0:
        return None  # Arrow would keep a quote that follows a space
    samples = [[cell for cell in column if cell not in BLANKS] for column in zip(*rows)]
    blocks = list(blocks_of(data, start, _BLOCK_BYTES))
    if separator is not None:
        return _Parser(separator, samples).parse(blocks)

    # Arrow divides at one character. Single spaces are common, so they are tried first.
    parser = _Parser(" ", samples)
    columns = parser.parse(blocks) if data.find(b"\t", start) < 0 else None
    if columns is not None and all(column.is_filled().all() for column in columns):
        return columns
    return None if has_quotes else parser.parse(list(map(_with_single_spaces, blocks)))


class _Parser:
    """Arrow's CSV reader, set up for columns whose first cells are `samples`."""

    def __init__(self, separator: str, samples: list[list[str]]) -> None:
        self.types = list(map(_quickest_type, samples))
        type_by_name = {str(column): kind for column, kind in enumerate(self.types)}
        float_cells = (
            cell for cells, kind in zip(samples, self.types) if kind == _FLOATS for cell in cells
        )
        has_decimal_commas = any(
            "," in cell and not re.fullmatch(THOUSANDS, cell) for cell in float_cells
        )
        self.read_options = pyarrow.csv.ReadOptions(
            column_names=list(type_by_name), use_threads=False, block_size=2**30
        )
        self.parse_options = pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False)
        self.convert_options = pyarrow.csv.ConvertOptions(
            column_types=type_by_name,
            null_values=BLANKS,
            decimal_point="," if has_decimal_commas else ".",
            check_utf8=False,
        )

    def parse(self, blocks: list[Block]) -> list[Column] | None:
        """Parses each block straight into its rows of the result. Returns None if Arrow fails."""
        line_counts = on_all_cores(lambda block: np.count_nonzero(block == ord("\n")), blocks)
        bounds = np.cumsum([0, *line_counts])
        block_rows = [slice(start, end) for start, end in pairwise(bounds)]
        columns = [
            np.empty(bounds[-1], float if kind == _FLOATS else np.int32) for kind in self.types
        ]

        def parse_block(index: int) -> list[_Spellings]:
            return self._fill([values[block_rows[index]] for values in columns], blocks[index])

        try:
            spellings_by_block = on_all_cores(parse_block, range(len(blocks)))
        except pa.ArrowInvalid:
            return None
        return [
            Column(values, None) if kind == _FLOATS else _unify_codes(values, block_rows, spellings)
            for values, kind, spellings in zip(columns, self.types, zip(*spellings_by_block))
        ]

    def _fill(self, targets: list[Real[np.ndarray, " rows"]], block: Block) -> list[_Spellings]:
        """Parses one block into `targets`, which has an array for each column."""
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block),
            read_options=self.read_options,
            parse_options=self.parse_options,
            convert_options=self.convert_options,
        )
        if table.num_rows != len(targets[0]):
            raise pa.ArrowInvalid("a quoted cell runs over several lines")
        return [
            _fill_column(target, column.chunk(0)) for target, column in zip(targets, table.columns)
        ]


def _fill_column(target: Real[np.ndarray, " rows"], cells: pa.Array) -> _Spellings:
    """Copies floats or codes into `target`, and returns the spelling of each code."""
    if cells.type == _SMALL_IDS and not cells.null_count:  # each id is its own code
        target[:] = _as_numpy(cells, np.dtype(np.uint16))
        return {code: str(code) for code in np.flatnonzero(np.bincount(target)).tolist()}
    if cells.type == _FLOATS:
        target[:] = _as_numpy(cells, target.dtype)
        return {}
    if cells.type == _SMALL_IDS:
        cells = cells.cast(pa.string()).fill_null("").dictionary_encode()
    target[:] = _as_numpy(cells.indices, target.dtype)
    return dict(enumerate(cells.dictionary.to_pylist()))


def _as_numpy(cells: pa.Array, dtype: np.dtype) -> Shaped[np.ndarray, " rows"]:
    """Avoids `to_numpy` if it can: that imports pandas, which is as slow as millions of rows."""
    if cells.null_count:
        return cells.to_numpy(zero_copy_only=False)
    _, data_buffer = cells.buffers()
    return np.frombuffer(data_buffer, dtype, len(cells))


def _unify_codes(
    codes: Int[np.ndarray, " rows"], block_rows: list[slice], by_block: Sequence[_Spellings]
) -> Column:
    """Overwrites the codes, which are each block's own, with codes that all blocks share."""
    distinct = list(set().union(*(spellings.values() for spellings in by_block)))
    if len(distinct) <= MOST_TRAINS:  # in this order, `Ids` need not number them again
        distinct = in_natural_order(distinct)
    shared_code = {spelling: code for code, spelling in enumerate(distinct)}
    for rows, spellings in zip(block_rows, by_block):
        if all(shared_code[spelling] == code for code, spelling in spellings.items()):
            continue
        translation = np.zeros(max(spellings) + 1, np.int32)
        translation[list(spellings)] = [shared_code[spelling] for spelling in spellings.values()]
        codes[rows] = translation.take(codes[rows])
    return Column(codes, [spelling.strip() for spelling in distinct])


def _quickest_type(cells: list[str]) -> pa.DataType:
    """The type for a column that begins with these cells. Any that parses gives right values."""
    if not all(map(is_number, cells)):
        return _LABELS
    values = np.array([cell.replace(",", ".") for cell in cells], float)
    is_rising = len(values) > 100 and np.mean(values[1:] > values[:-1]) > 0.7
    if is_rising or not is_whole(values):
        return _FLOATS
    # Ids that come in order, as in a file sorted by neuron, may grow to any size further down.
    is_small = all(re.fullmatch(r"0|[1-9]\d{0,3}", cell) for cell in cells)
    return _SMALL_IDS if is_small and (values[1:] < values[:-1]).any() else _LABELS


def _with_single_spaces(block: Block) -> Block:
    """Turns each run of spaces and tabs into one space, and drops those at the ends of a line."""
    is_blank = (block == ord(" ")) | (block == ord("\t"))
    is_kept = np.append(~is_blank[:-1] | (block[1:] > ord(" ")), True)
    block, is_blank = block[is_kept], is_blank[is_kept]
    is_indent = is_blank & np.append(True, block[:-1] == ord("\n"))
    block[is_blank] = ord(" ")
    return block[~is_indent] if is_indent.any() else block

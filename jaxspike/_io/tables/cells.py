"""Divides lines into cells, and reads cells as numbers.

Throughout `tables/`, a separator of None stands for any white space. Many cells at once are held in
an Arrow array of strings.
"""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from .text import Bytes

BLANKS = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "NaT"]
THOUSANDS = r"-?[1-9]\d{0,2},\d{3}"  # a number whose comma may mark thousands

_NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf"
_WITH_UNIT = rf"({_NUMBER}) ?([muμn]?s|m?secs?|seconds?)"
_TIME_OF_DAY = r"(\d+ days? |[\d-]{10}[ T])?\d+:\d\d[\d:.,]*"


class RaggedCells(NamedTuple):
    """The cells of many rows, which may differ in length."""

    strings: pa.Array  # row after row
    row_lengths: Int[np.ndarray, " rows"]

    @property
    def row_starts(self) -> Int[np.ndarray, " rows"]:
        """The index in `strings` of the first cell of each row."""
        return self.row_lengths.cumsum() - self.row_lengths


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or a decimal comma."""
    return bool(re.fullmatch(_NUMBER, cell.strip(), re.IGNORECASE))


def is_like_a_time(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a unit, or a time of day."""
    return bool(re.fullmatch(f"{_NUMBER}|{_WITH_UNIT}|{_TIME_OF_DAY}", cell.strip(), re.IGNORECASE))


def split_line(line: str, separator: str | None) -> list[str]:
    """The cells of one line, without their quotes."""
    if separator is None:
        # A unit in brackets belongs to the heading before it.
        matches = re.findall(r'"([^"]*)"|(\S+(?:\s+[(\[]\w+[)\]])?)', line)
        return [quoted or bare for quoted, bare in matches]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:  # a quote that is left open swallows the empty second line
        rows = list(csv.reader([line, ""], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"a quoted cell cannot be read: {error}") from error
    if len(rows) < 2:
        raise ValueError("a quoted cell runs over several lines")
    return [cell.strip() for cell in rows[0]]


def split_all_lines(data: Bytes, start: int, separator: str | None) -> RaggedCells:
    """The cells of all lines from the byte `start` on. Arrow splits them unless some are quoted."""
    if data.find(b'"', start) >= 0:
        lines = data[start:].decode().replace("\r", "").split("\n")[:-1]
        rows = pa.array([split_line(line, separator) for line in lines], pa.list_(pa.string()))
    else:
        text = pa.array([data[start:]], pa.binary()).view(pa.string())
        lines = pc.split_pattern(text, "\n").values[:-1]
        if separator is None:
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, separator)
    return RaggedCells(pc.ascii_trim_whitespace(rows.values), np.diff(rows.offsets.to_numpy()))


def are_filled(cells: pa.Array) -> Bool[np.ndarray, " cells"]:
    """For each cell, whether it is none of the `BLANKS`."""
    return ~np.asarray(pc.is_in(cells, pa.array(BLANKS)))


def to_numbers(cells: pa.Array, line_of: Callable[[int], int]) -> Float[np.ndarray, " cells"]:
    """Reads cells as floats, with NaN for blanks. It tries three ways, the quickest first.

    `line_of` gives the line of the file for the index of a cell, so that an error can name it.
    """
    try:
        cells[:100].cast(pa.float64())  # Arrow goes through a whole array before it fails
        return np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        cleaned = _with_decimal_points(cells, line_of)
    cleaned = pc.if_else(pc.is_in(cleaned, pa.array(BLANKS)), "nan", cleaned)
    try:
        return np.asarray(cleaned.cast(pa.float64()))
    except pa.ArrowInvalid:
        values = np.empty(len(cells))
    # Python knows the digits of more scripts, and finds the cell that is at fault.
    for index, cell in enumerate(cleaned.to_pylist()):
        try:
            values[index] = float(cell.replace("_", "?"))  # Python would accept 1_000
        except ValueError:
            reason = _why_no_number(cells[index].as_py())
            raise ValueError(f"line {line_of(index)}: {reason}") from None
    return values


def _with_decimal_points(cells: pa.Array, line_of: Callable[[int], int]) -> pa.Array:
    """Replaces decimal commas by points. It refuses commas that could mark thousands."""
    has_comma = pc.match_substring(cells, ",")
    first = pc.index(has_comma, True).as_py()
    if first < 0 or not is_number(cells[first].as_py()):
        return cells
    with_commas = cells.filter(has_comma)
    may_be_thousands = all(
        pc.all(pc.match_substring_regex(part, f"^{THOUSANDS}$")).as_py()
        for part in (with_commas[:100], with_commas)  # the first few mostly settle it
    )
    if may_be_thousands or pc.any(pc.match_substring(cells, ".")).as_py():
        raise ValueError(
            f"line {line_of(first)}: the comma in {cells[first].as_py()[:40]!r} may mark decimals "
            "or thousands: save the numbers with a decimal point only"
        )
    return pc.replace_substring(cells, ",", ".")


def _why_no_number(cell: str) -> str:
    if re.fullmatch(_WITH_UNIT, cell, re.IGNORECASE):
        return f"{cell!r} has a unit: keep the number, and put the unit in a heading, as in time_ms"
    if re.fullmatch(_TIME_OF_DAY, cell):
        return f"{cell!r} is a time of day or a date: convert it to s or ms from the start"
    return f"{cell[:40]!r} is not a number"

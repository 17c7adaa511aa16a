"""Divides lines into cells, and reads cells as numbers."""

import csv
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .text import Bytes

Cells = Any  # an Arrow array of strings

BLANKS = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "NaT"]
GROUPED = r"-?[1-9]\d{0,2},\d{3}"  # a comma that may mark thousands

_NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf"
_WITH_UNIT = rf"({_NUMBER}) ?([muμn]?s|m?secs?|seconds?)"
_CLOCK = r"(\d+ days? |[\d-]{10}[ T])?\d+:\d\d[\d:.,]*"


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, cell.strip(), re.IGNORECASE))


def is_like_a_time(cell: str) -> bool:
    """A number, perhaps with a unit, or a time of day."""
    return bool(re.fullmatch(f"{_NUMBER}|{_WITH_UNIT}|{_CLOCK}", cell.strip(), re.IGNORECASE))


def split(line: str, separator: str | None) -> list[str]:
    """None stands for white space."""
    if separator is None:
        # A unit in brackets belongs to the heading before it.
        found = re.findall(r'"([^"]*)"|(\S+(?:\s+[(\[]\w+[)\]])?)', line)
        return [quoted or bare for quoted, bare in found]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        rows = list(csv.reader([line, ""], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"a quoted cell cannot be read: {error}") from error
    if len(rows) < 2:
        raise ValueError("a quoted cell runs over several lines")
    return [cell.strip() for cell in rows[0]]


def split_all(data: Bytes, start: int, separator: str | None) -> tuple[Cells, NDArray]:
    """All cells of the lines from `start`, and how many each line has."""
    if data.find(b'"', start) >= 0:
        lines = data[start:].decode().replace("\r", "").split("\n")[:-1]
        rows = pa.array([split(line, separator) for line in lines], pa.list_(pa.string()))
    else:
        text = pa.array([data[start:]], pa.binary()).view(pa.string())
        lines = pc.split_pattern(text, "\n").values[:-1]
        if separator is None:
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, separator)
    return pc.ascii_trim_whitespace(rows.values), np.diff(rows.offsets.to_numpy())


def is_among(cells: Cells, spellings: list[str]) -> NDArray:
    return np.asarray(pc.is_in(cells, pa.array(spellings)))


def to_numbers(cells: Cells, line_of: Callable[[int], int]) -> NDArray:
    """Floats, with NaN for blank cells. `line_of` says where a cell stands."""
    try:
        cells[:100].cast(pa.float64())  # Arrow goes through a whole array before it fails
        return np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        spelt = _with_points(cells, line_of)
    spelt = pc.if_else(pc.is_in(spelt, pa.array(BLANKS)), "nan", spelt)
    try:
        return np.asarray(spelt.cast(pa.float64()))
    except pa.ArrowInvalid:
        values = np.empty(len(cells))
    # Python knows more digits, and finds the fault.
    for index, cell in enumerate(spelt.to_pylist()):
        try:
            values[index] = float(cell.replace("_", "?"))
        except ValueError:
            raise ValueError(f"line {line_of(index)}: {_fault(cells[index].as_py())}") from None
    return values


def _with_points(cells: Cells, line_of: Callable[[int], int]) -> Cells:
    """In place of decimal commas."""
    has_comma = pc.match_substring(cells, ",")
    first = pc.index(has_comma, True).as_py()
    if first < 0 or not is_number(cells[first].as_py()):
        return cells
    commas = cells.filter(has_comma)
    is_grouped = all(
        pc.all(pc.match_substring_regex(x, f"^{GROUPED}$")).as_py() for x in (commas[:100], commas)
    )
    if is_grouped or pc.any(pc.match_substring(cells, ".")).as_py():
        raise ValueError(
            f"line {line_of(first)}: the comma in {cells[first].as_py()[:40]!r} may mark decimals "
            "or thousands: save the numbers with a decimal point only"
        )
    return pc.replace_substring(cells, ",", ".")


def _fault(cell: str) -> str:
    if re.fullmatch(_WITH_UNIT, cell, re.IGNORECASE):
        return f"{cell!r} has a unit: keep the number, and put the unit in a heading, as in time_ms"
    if re.fullmatch(_CLOCK, cell):
        return f"{cell!r} is a time of day or a date: convert it to s or ms from the start"
    return f"{cell[:40]!r} is not a number"

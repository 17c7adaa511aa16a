"""Turns the bytes of a text table into rows of cells, however it was saved."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.units import unit_named

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf", re.IGNORECASE)
_NOT_A_COMMENT = re.compile(r'#N/A|#[A-Z/0]+[!?]|#\d+"?[,;\t]')  # a spreadsheet's error, or an id
_BLANKS = frozenset(["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL"])


class Text(NamedTuple):
    """The cells of a table, in reading order."""

    cells: list[str]
    widths: NDArray  # cells in each row; a blank line has none
    numbers: NDArray  # each row's line in the file, from 1
    header: list[str] | None
    separator: str | None  # None for white space
    comment: str  # the last comment above the table, which may be its header


def parse(data: bytes, is_header: Callable[[list[str]], bool]) -> Text:
    text, is_unicode = _decode(data)
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if not lines[-1]:
        lines.pop()
    kept, comment = _without_comments(lines)
    if len(kept) < len(lines):
        lines = [lines[index] for index in kept]
    filled = [line for line in lines[:200] + lines[-20:] if line.strip()]
    separator = _separator(filled or [line for line in lines if line.strip()][:200])

    first = next((i for i, line in enumerate(lines) if _is_data(split(line, separator))), None)
    start = len(lines) if first is None else first
    above = {i: row for i, line in enumerate(lines[:start]) if any(row := split(line, separator))}
    if first is None and len(above) > 3 and not any(map(is_header, above.values())):
        raise ValueError("no line of it holds a spike time")
    header, start = _header(above, start, is_header) if above else (None, 0)
    cells, widths = _cells(lines[start:], separator)
    if not is_unicode and not "".join(cells).isascii():
        warnings.warn(
            "the table is not UTF-8, so its labels are read as Windows-1252", stacklevel=2
        )
    return Text(cells, widths, kept[start:] + 1, header, separator, comment)


def _header(
    above: dict[int, list[str]], start: int, is_header: Callable[[list[str]], bool]
) -> tuple[list[str], int]:
    """The headings, and where the data begin. A spoilt first row must not pass for a heading."""
    rows = list(above.values())
    if len(rows) > 1 and len(rows[-1]) == len(rows[-2]) and any(map(unit_named, rows[-1])):
        units = (f" ({cell})" if unit_named(cell) else "" for cell in rows[-1])
        return [heading + unit for heading, unit in zip(rows[-2], units)], start
    certain = [place for place, row in above.items() if is_header(row)]
    return (above[certain[-1]], certain[-1] + 1) if certain else (rows[-1], start)


def split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        # A unit in brackets belongs to the heading before it.
        found = re.findall(r'"([^"]*)"|(\S+(?:\s+[(\[]\w+[)\]])?)', line)
        return [quoted or bare for quoted, bare in found]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [cell.strip() for cell in _quoted([line], separator)[0]]


def _quoted(lines: list[str], separator: str) -> list[tuple[str, ...]]:
    try:
        rows = list(map(tuple, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    except csv.Error as error:
        raise ValueError(f"a quoted cell cannot be read: {error}") from error
    if len(rows) < len(lines):
        raise ValueError("a quoted cell runs over several lines")
    return rows


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def to_numbers(cells: list[str], lines: NDArray) -> NDArray:
    """Floats, with NaN for blank cells. `lines` says where each cell stands."""
    joined = "\n".join(cells)
    spelt = cells
    if "," in joined:
        commas = [index for index, cell in enumerate(cells) if "," in cell]
        grouped = all(re.fullmatch(r"\s*-?[1-9]\d{0,2},\d{3}\s*", cells[i]) for i in commas)
        if "." in joined or grouped:
            raise ValueError(
                f"line {lines[commas[0]]}: the comma in {cells[commas[0]].strip()[:40]!r} may "
                "mark decimals or thousands: save the numbers with a decimal point only"
            )
        spelt = joined.replace(",", ".").split("\n")
    try:
        return np.array(spelt, float)
    except ValueError:
        values = np.full(len(cells), np.nan)
    for index, cell in enumerate(map(str.strip, spelt)):
        try:
            values[index] = np.nan if cell in _BLANKS else float(cell)
        except ValueError:
            shown = cells[index].strip()[:40]
            raise ValueError(f"line {lines[index]}: {shown!r} is not a number") from None
    return values


def _decode(data: bytes) -> tuple[str, bool]:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    start = data[:400]
    if encoding == "utf-8-sig" and start.count(0) > len(start) / 3:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise ValueError(f"it is cut off, or is not {encoding} text") from error
        text, encoding = data.decode("cp1252", errors="replace"), "cp1252"
    text = text.rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("it is neither text nor a known format of spike file")
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u2212", "-")
    return text, encoding != "cp1252"


def _without_comments(lines: list[str]) -> tuple[NDArray, str]:
    """The indices of the other lines. Blank lines beside a comment go with it."""
    keep, comment = np.ones(len(lines), bool), ""
    for index in [i for i, line in enumerate(lines) if "#" in line or "sep=" in line]:
        line = lines[index].lstrip(' \t"')
        if not line.startswith(("#", "sep=")) or _NOT_A_COMMENT.match(line):
            lines[index] = re.sub(r'\s+#\s[^"]*$', "", lines[index])
            continue
        keep[index] = False
        for step in (-1, 1):
            beside = index + step
            while 0 <= beside < len(lines) and keep[beside] and not lines[beside].strip():
                keep[beside] = False
                beside += step
        if index < 1000 and not keep[:index].any():
            comment = line.lstrip("# ")
    return np.flatnonzero(keep), comment


def _separator(lines: list[str]) -> str | None:
    """The mark that divides the most lines into numbers."""
    bare = [re.sub(r'"[^"]*"', "0", line[:2000]) for line in lines]
    numeric = [line for line in bare if any(map(is_number, re.split(r"[\s;|,]", line)))] or bare
    wordless = [line for line in numeric if not re.search(r"[a-df-zA-DF-Z]", line)]
    sample = wordless if 2 * len(wordless) >= len(numeric) else numeric[len(numeric) // 4 :]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in sample) > sum("," in line for line in sample):
            return mark
    spaced_decimals = any(re.search(r"\d +-?\d", line) for line in wordless)
    return "," if any("," in line for line in sample) and not spaced_decimals else None


def _is_data(row: list[str]) -> bool:
    """Numbers alone, or beside names. A title may hold a number too, but among more words."""
    filled = [cell for cell in row if cell not in _BLANKS]
    numbers = [cell for cell in filled if is_number(cell)]
    words = len(filled) - len(numbers)
    return bool(numbers) and (words <= len(numbers) or not all(map(str.isdigit, numbers)))


def _cells(lines: list[str], separator: str | None) -> tuple[list[str], NDArray]:
    joined = (separator or " ").join(lines)
    if '"' in joined:
        rows = [split(x, None) for x in lines] if separator is None else _quoted(lines, separator)
        return list(chain.from_iterable(rows)), np.array([len(row) for row in rows], int)
    if separator is None:
        return joined.split(), np.array([len(line.split()) for line in lines], int)
    widths = np.array([line.count(separator) + 1 for line in lines], int)
    return joined.split(separator) if lines else [], widths

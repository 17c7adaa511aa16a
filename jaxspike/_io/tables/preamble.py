"""Finds a text's separator, and its *preamble*: any titles, the header, and a row of units."""

import csv
import re
from contextlib import suppress
from itertools import islice
from mmap import mmap
from typing import NamedTuple

import numpy as np

from ..._common.units import unit_named
from ..context import ReadContext, option_hint
from .headings import Kind, is_neuron, is_time, kind_of
from .table import is_number, is_word

_TOP_LINES = 300  # how many lines are looked at, not counting blank ones
_LONGEST = 2**16  # characters of a line of data that are looked at
_FACTS = 30  # lines such as `rate,30000` look like data, and so many may stand above a header

Text = bytes | mmap  # a large file is mapped into memory, which is faster than reading it
_Row = list[str]


class Preamble(NamedTuple):
    separator: str | None  # None stands for any white space
    lines: int  # how many lines come before the data
    start: int  # and how many bytes
    header: _Row  # empty if there is none
    rows: list[_Row]  # the first of the data


def find_preamble(data: Text, comments: dict[int, str], context: ReadContext) -> Preamble:
    """Looks at the top lines. The header may be the last comment above them, as NumPy writes it."""
    numbered = enumerate(re.finditer(rb"[^\n]*\n?", data))
    top = list(islice(((n, x) for n, x in numbered if x[0].strip(b' \t\r\n,;|"')), _TOP_LINES))
    lines = [line[0].decode().rstrip("\r\n") for _, line in top]
    separator = _sniff([line[:_LONGEST] for line in lines])
    rows = [split_line(line[:_LONGEST], separator) for line in lines]
    first, has_header = _end_of_preamble(rows, separator, context)
    header = split_line(lines[first - 1], separator) if has_header else []
    for (number, _), row in zip(top, rows[: first - has_header]):
        if len(row) == len(header) and all(map(is_number, row)):
            raise ValueError(f"line {number + 1} has numbers above the header: put # before it")
    above = [text for number, text in comments.items() if not top or number <= top[0][0]]
    if not header and above and any(map(is_time, candidate := split_line(above[-1], separator))):
        header = candidate if not rows or len(candidate) == _width(rows[first:]) else []
    if first < len(rows) and _is_row_of_units(header, rows[first]):
        header = [f"{x} ({y})" if unit_named(y) else x for x, y in zip(header, rows[first])]
        first += 1
    titles, lines, rows = rows[:first], lines[first:], rows[first:]

    if len(header) == 1 and is_time(header[0]) and separator == ",":
        if is_neuron(header[0].split(";")[-1]):
            raise ValueError("its header is divided by semicolons, but its rows by commas")
        if all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines):  # decimal commas
            separator, rows = ";", [[line] for line in lines]
    has_quotes = all(line.startswith('"') for line in lines)
    header = _fitted(header, rows, separator, may_have_row_names=has_quotes or separator != ",")
    if len(titles) > bool(header):
        context.note(f"not used, as a title: {' '.join(titles[0])[:40]!r}")
    if titles and rows and not header and _are_alike(name := titles[-1][0], rows[0][0]):
        raise ValueError(f"if {name!r} is a title, put # before it; if a neuron, NaN after it")
    if not (titles and rows):
        return Preamble(separator, 0, 0, header, rows)
    return Preamble(separator, top[first][0], top[first][1].start(), header, rows)


def _end_of_preamble(
    rows: list[_Row], separator: str | None, context: ReadContext
) -> tuple[int, bool]:
    """The index of the row after the titles and the header, and whether there is a header."""
    first = _first_data(rows, separator)
    if (named := _named_header(rows, first)) is not None:
        return named + 1, True
    if first == len(rows) > 3:
        raise ValueError("no line of it holds a spike time")
    if _is_numbered_header(rows[first:], context):
        return first + 1, True
    if not first or any(map(is_number, rows[first - 1])):
        return first, False
    has_units = first > 1 and _is_row_of_units(rows[first - 2], rows[first - 1])
    return first - has_units, True


def split_line(line: str, separator: str | None) -> _Row:
    """The cells of one line, without their quotes."""
    if separator is None:  # a unit in brackets belongs to the heading before it
        matches = re.findall(r'"([^"]*)"|(\S+(?:\s+[(\[]\w+[)\]])?)', line)
        return [quoted or bare for quoted, bare in matches] or [""]
    cells = next(csv.reader([line.replace("\r", "")], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells] or [""]


def _sniff(lines: list[str]) -> str | None:
    """The separator of the line that looks most like data. Titles have their own punctuation."""
    lines = [re.sub(r'"[^"]*"', "0", line.replace("'", "")) for line in lines] or [""]
    cells = {line: re.findall(r"[^\s;|,]+", line)[:50] for line in lines}
    score = {line: sum(1 if is_number(x) else -1 for x in cells[line]) for line in lines}
    plain = [line for line in lines if score[line] == len(cells[line])]
    line = max(reversed(plain + lines[len(lines) // 2 :]), key=score.__getitem__)
    # Between plain numbers, spaces divide and commas mark decimals. A label may hold any sign, so
    # there the separator is the one that a line of headings has as often.
    has_words = score[line] < len(cells[line])
    headings = [other for other in lines if has_words and score[other] == -len(cells[other])]
    sniffer = csv.Sniffer()
    sniffer.preferred = list("\t;|" if not has_words and re.search(r"\d +-?\d", line) else "\t;|,")
    for text in (*(f"{other}\n{line}" for other in headings[-1:]), line):
        with suppress(csv.Error):
            return sniffer.sniff(text, "".join(sniffer.preferred)).delimiter
    return None


def _first_data(rows: list[_Row], separator: str | None) -> int:
    """The first row with a number. Spaces divide a title such as `Session 12` too."""
    for index, row in enumerate(rows):
        values, last = [cell for cell in row if cell and not is_word(cell)], rows[-1]
        has_fraction = any(is_number(cell) and not cell.isdigit() for cell in values)
        is_wordy = sum(map(is_word, row)) > sum(map(is_word, last))
        is_prose = row[0].count(" ") > 1 + last[0].count(" ")
        is_named = kind_of(row[0]) in (Kind.SESSION, Kind.TRIAL, Kind.SUBJECT) and row[0] != last[0]
        is_title = is_named or (is_wordy and (len(row) != len(last) or len(row) > 2 * len(values)))
        if has_fraction or (values and not (is_prose or (separator is None and is_title))):
            return index
    return len(rows)


def _named_header(rows: list[_Row], first_data: int) -> int | None:
    """The row whose names show it to be the header, if there is one."""

    def is_header(index: int) -> bool:
        row, below = rows[index], rows[min(index + 1, len(rows) - 1)]
        if len(row) == len(rows[-1]) == 1:
            return index < first_data and is_time(row[0]) and "_" in row[0]
        if not any(map(is_number, row)):
            has_ids = any(is_neuron(x) or kind_of(x) in (Kind.TRIAL, Kind.EXAMPLE) for x in row)
            return has_ids and any(map(is_time, row))
        # Ids may head columns, as in `time,3,7`.
        is_over_numbers = index == first_data and is_number(below[0]) and len(below) == len(row)
        is_named = is_time(row[0]) or is_neuron(row[0]) or row[0].casefold() == "bin"
        return is_named and is_over_numbers and "".join(row[1:]).isdecimal()

    found = list(filter(is_header, range(min(first_data + _FACTS, len(rows)))))
    return max((x for x in found if x <= first_data), default=found[0]) if found else None


def _is_numbered_header(rows: list[_Row], context: ReadContext) -> bool:
    """Whether the first row only numbers the columns, as pandas does. It looks like data."""
    if len(rows) < 2 or _width(rows) > len(rows[0]):
        return False
    first, *below = rows
    start = int(not first[0])  # pandas gives its index a blank heading
    numbers, cells = first[start:], [x for row in below for x in row[start:50] if x]
    have_points = [not cell.lstrip("-").isdecimal() for cell in cells]
    if not (numbers and all(map(str.isdecimal, numbers))) or set(cells) <= {"0", "1"}:
        return False
    is_counting = bool((np.diff(np.array(numbers, float)) == 1).all()) and numbers[0] in ("0", "1")
    is_from_zero = is_counting and numbers[0] == "0"
    if start:
        return is_from_zero or [row[0] for row in below[:2]] in (["0", "1"], ["1", "2"])
    if len(first) > 2:
        return (is_counting and any(have_points)) or (is_from_zero and len(first) > 3)
    if is_from_zero and len(first) == 2 and all(have_points):
        return True
    is_late = is_number(cells[0]) and float(numbers[0]) > float(cells[0].replace(",", "."))
    is_odd_one = len(first) == 1 and all(have_points) and (is_late or len(cells) >= 20)
    if (is_from_zero or is_odd_one) and context.time is None and context.neuron is None:
        raise ValueError(
            f"its first row, {','.join(first)}, may be a header such as pandas writes. If so, "
            "remove it or name the columns. If it is a spike, write its time with a decimal "
            f"point, or give the number of the time's column, as in {option_hint('time', '1')}"
        )
    return is_from_zero and "0" in (context.time, *(context.neuron or ()))


def _fitted(
    header: _Row, rows: list[_Row], separator: str | None, may_have_row_names: bool
) -> _Row:
    """Fits the cells of a line to the rows under it. The result is empty if they are a title."""
    width, has_time = _width(rows), any(map(is_time, header))
    header = header[: max(width, _width([header]))]
    # R gives its row names no heading. Between commas, only their quotes tell them from decimals.
    is_counting = [row[0] for row in rows] == [str(x + 1) for x in range(len(rows))]
    is_one_short = len(header) == width - 1 and (has_time or len(header) > 1)
    if is_one_short and is_counting and may_have_row_names:
        return ["", *header]
    if separator is None and len(header) > width > 0:  # prose
        return [" ".join(header)] if width == 1 and has_time else []
    if width > 1 and not any(header[1:]):  # a spreadsheet pads a title with blank cells
        return header if has_time and len(header) == width else []
    return header if len(header) >= width or (has_time and any(map(is_neuron, header))) else []


def _width(rows: list[_Row]) -> int:
    """The number of columns, without blank ones at the right."""
    return max((len(np.trim_zeros(list(map(bool, row)), "b")) for row in rows), default=0)


def _is_row_of_units(header: _Row, row: _Row) -> bool:
    return len(row) == len(header) and not any(map(is_number, row)) and any(map(unit_named, row))


def _are_alike(name: str, other: str) -> bool:
    return name.rstrip("0123456789") == other.rstrip("0123456789") != ""

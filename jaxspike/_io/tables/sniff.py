"""Finds a table's separator, its header and any title, from the lines at its top."""

import re
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from ..._common.units import unit_named
from .cells import BLANKS, is_like_a_time, is_number, split
from .text import Bytes, lines_of

IsHeader = Callable[[list[str]], bool]

_TOP = 300  # lines that are not blank
_SEEN = 5000  # characters of a line


class Line(NamedTuple):
    number: int  # from 0, without comments
    end: int  # the place of the byte after it
    text: str


class Form(NamedTuple):
    separator: str | None  # None for white space
    above: list[Line]  # the title and the header, which is last
    header: list[str] | None


def top_lines(data: Bytes) -> list[Line]:
    lines = (Line(number, end, text) for number, (text, end) in enumerate(lines_of(data)))
    return list(islice((line for line in lines if line.text.strip()), _TOP))


def sniff(data: Bytes, is_header: IsHeader) -> Form:
    """`is_header` tells headings that are certain. Without those, the last line of words counts."""
    lines = top_lines(data)
    bottom = data[-_SEEN:].decode(errors="ignore").split("\n")[1:][-20:] * (len(lines) == _TOP)
    separator = _separator([x.text for x in lines] + [x for x in bottom if x.strip()])

    def cells(line: Line) -> list[str]:
        return split(line.text, separator)

    is_data = (_is_data(cells(line)[:200]) for line in lines)
    count = next((place for place, holds in enumerate(is_data) if holds), len(lines))
    if count == 0 and separator is None and _heads_one_column([x.text for x in lines]):
        count = 1
    # Facts such as `rate,30000` may stand above the header.
    short = (x for x, line in enumerate(lines[: count + 30]) if len(line.text) < _SEEN)
    certain = [x for x in short if is_header(cells(lines[x])) and not _is_data(cells(lines[x]))]
    certain = [x for x in certain if x < count] or certain[:1]
    above = [line for line in lines[: certain[-1] + 1 if certain else count] if any(cells(line))]
    if not certain and count == len(lines) and len(above) > 3:
        raise ValueError("no line of it holds a spike time")
    if not certain and separator is not None:
        above = _without_wordy_rows(above, cells)
    if not above:
        return Form(separator, [], None)
    if certain:
        above += [x for x in lines[certain[-1] + 1 :][:1] if _is_units(cells(x), cells(above[-1]))]
    rows = [cells(line) for line in above[-2:]]
    if len(rows) == 2 and _is_units(rows[1], rows[0]):
        rows.append([x + (f" ({unit})" if unit_named(unit) else "") for x, unit in zip(*rows)])
    return Form(separator, above, rows[-1])


def _heads_one_column(lines: list[str]) -> bool:
    """As `cell 3` does, which would otherwise be a name and a time."""
    return len(lines) > 2 and lines[0][0].isalpha() and all(map(is_number, lines[1:]))


def _is_units(row: list[str], header: list[str]) -> bool:
    is_words = not any(map(is_like_a_time, row))
    return len(row) == len(header) and is_words and any(map(unit_named, row))


def _without_wordy_rows(above: list[Line], cells: Callable[[Line], list[str]]) -> list[Line]:
    """A row with more words than numbers is data too, under a header with as many cells."""
    rows = list(map(cells, above))
    for place, row in enumerate(rows[:-1]):
        is_data = (len(x) == len(row) and any(map(is_number, x)) for x in rows[place + 1 :])
        if all(row[1:]) and len(row) > 1 and not any(map(is_number, row)) and all(is_data):
            return above[: place + 1]
    return above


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
    filled = [cell for cell in row if cell not in BLANKS]
    numbers = [cell for cell in filled if is_like_a_time(cell)]
    words = len(filled) - len(numbers)
    return bool(numbers) and (words <= len(numbers) or not all(map(str.isdigit, numbers)))

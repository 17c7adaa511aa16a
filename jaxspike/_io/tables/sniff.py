"""Finds a table's separator, its header and any title, from the lines at its top."""

import re
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from ..._common.units import unit_named
from ..headings import is_trial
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
    last_above: Line | None  # with the text of the header, and the place of any blank line under it


def top_lines(data: Bytes) -> list[Line]:
    lines = (Line(number, end, text) for number, (text, end) in enumerate(lines_of(data)))
    return list(islice((line for line in lines if line.text.strip()), _TOP))


def sniff(data: Bytes, is_header: IsHeader) -> Form:
    """`is_header` tells headings that are certain. Without those, the last line of words counts."""
    lines = top_lines(data)
    bottom = data[-_SEEN:].decode(errors="ignore").split("\n")[1:][-20:] * (len(lines) == _TOP)
    separator = _separator([x.text for x in lines] + [x for x in bottom if x.strip()])

    rows = _Rows(lines, separator)
    has_title = separator is None and _begins_with_title([rows[x] for x in range(len(lines[:5]))])
    count = _count_above(rows, has_title, is_header)
    above = [place for place in range(count) if any(rows[place])]
    if not above:
        return Form(separator, [], None, None)
    header: list[str] | None = rows[above[-1]]
    if len(above) > 1 and _is_units(rows[above[-1]], rows[above[-2]]):
        units = (f" ({cell})" if unit_named(cell) else "" for cell in rows[above[-1]])
        header = [heading + unit for heading, unit in zip(rows[above[-2]], units)]
    elif has_title and above == [0]:
        header = None
    last = lines[above[-1]]
    below = next((lines[x] for x in range(above[-1] + 1, len(lines)) if any(rows[x])), None)
    if below is not None:  # blank lines go with the title, and are no silent neurons
        last = last._replace(number=below.number - 1, end=data.rfind(b"\n", 0, below.end - 1) + 1)
    return Form(separator, [lines[place] for place in above], header, last)


class _Rows:
    """The cells of the top lines. A line may be a whole train, so it is split only if needed."""

    def __init__(self, lines: list[Line], separator: str | None) -> None:
        self.lines, self.separator = lines, separator

    def __getitem__(self, place: int) -> list[str]:
        return split(self.lines[place].text, self.separator)


def _count_above(rows: _Rows, has_title: bool, is_header: IsHeader) -> int:
    """How many of the lines are a title, a header or a row of units."""
    total = len(rows.lines)
    count = next((x for x in range(has_title, total) if _is_data(rows[x][:200])), total)
    # Facts such as `rate,30000` may stand above the header.
    short = (x for x in range(min(count + 30, total)) if len(rows.lines[x].text) < _SEEN)
    certain = [x for x in short if is_header(rows[x]) and not _is_data(rows[x])]
    if certain:
        place = max((x for x in certain if x < count), default=certain[0])
        return place + 1 + (place + 1 < total and _is_units(rows[place + 1], rows[place]))
    words = [x for x in range(count) if any(rows[x])]
    if count == total and len(words) > 3:
        raise ValueError("no line of it holds a spike time")
    if rows.separator is not None:
        for index, place in enumerate(words[:-1]):
            if _heads_wordy_rows(rows[place], [rows[x] for x in words[index + 1 :]]):
                return place + 1
    return count


def _begins_with_title(rows: list[list[str]]) -> bool:
    """Such as `Session 12`, which would otherwise be a neuron's name and a time."""
    if len(rows) < 2 or not _is_data(rows[0]):
        return False
    (word, *numbers), *others = rows
    has_no_names = len(others) > 1 and all(is_like_a_time(row[0]) for row in others if row[0])
    is_above_header = not _is_data(others[0]) and "." not in "".join(numbers)
    is_word = word[:1].isalpha() and word not in BLANKS
    return is_word and (has_no_names or is_above_header or is_trial(word))


def _is_units(row: list[str], header: list[str]) -> bool:
    is_words = not any(map(is_like_a_time, row))
    return len(row) == len(header) and is_words and any(map(unit_named, row))


def _heads_wordy_rows(row: list[str], others: list[list[str]]) -> bool:
    """A row with more words than numbers is data too, under a header with as many cells."""
    is_headings = len(row) > 1 and all(row[1:]) and not any(map(is_number, row))
    return is_headings and all(len(x) == len(row) and any(map(is_number, x)) for x in others)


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
    if any(row) and all(re.fullmatch(r"#[A-Z/0]+[!?]", cell) for cell in filled):
        return True  # values that are missing, or a spreadsheet's errors
    numbers = [cell for cell in filled if is_like_a_time(cell)]
    words = len(filled) - len(numbers)
    has_fraction = any(is_number(cell) and not cell.isdigit() for cell in numbers)
    return bool(numbers) and (words <= len(numbers) or has_fraction)

"""Guesses a table's separator and header from the lines at its top.

The *preamble* is whatever stands above the data: any titles, then the header, and perhaps a row of
units. `opening.py` checks these guesses against the table below them.
"""

import re
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from ..._common.units import unit_named
from ..headings import is_trial
from .cells import BLANKS, is_like_a_time, is_number, split_line
from .text import Bytes, lines_of

IsHeader = Callable[[list[str]], bool]  # whether a row of cells is certain to be the header

_TOP_LINES = 300  # how many lines are looked at, not counting blank ones
_LONGEST_HEADER = 5000  # characters
_BOTTOM_BYTES, _BOTTOM_LINES = 5000, 20  # how much of the end helps to find the separator


class Line(NamedTuple):
    """One line of a `Text`."""

    number: int  # from 0, not counting comments
    end: int  # the offset of the byte after it
    text: str


class Structure(NamedTuple):
    """What the top of a table shows.

    Attributes:
        separator: The character between cells, or None for white space.
        preamble: The lines above the data, without blank ones.
        header: The headings, with any units in brackets; None if the preamble has none.
        last_above: Where the data begin. It has the text of the preamble's last line, but the
            number and the end of the last blank line under that, if there is one.
    """

    separator: str | None
    preamble: list[Line]
    header: list[str] | None
    last_above: Line | None


def top_lines(data: Bytes) -> list[Line]:
    """The first lines that are not blank."""
    lines = (Line(number, end, text) for number, (text, end) in enumerate(lines_of(data)))
    return list(islice((line for line in lines if line.text.strip()), _TOP_LINES))


def sniff(data: Bytes, is_header: IsHeader) -> Structure:
    """Finds the structure. If no row passes `is_header`, the last line of words is the header."""
    lines = top_lines(data)
    bottom = _bottom_lines(data) if len(lines) == _TOP_LINES else []
    separator = _find_separator([line.text for line in lines] + bottom)

    rows = _LazyRows(lines, separator)
    has_title = separator is None and _begins_with_title(rows)
    preamble_length = _preamble_length(rows, is_header, has_title=has_title)
    preamble = [index for index in range(preamble_length) if any(rows[index])]
    if not preamble:
        return Structure(separator, preamble=[], header=None, last_above=None)

    last = preamble[-1]
    header: list[str] | None = rows[last]
    if len(preamble) > 1 and _is_row_of_units(rows[last], rows[preamble[-2]]):
        units = (f" ({cell})" if unit_named(cell) else "" for cell in rows[last])
        header = [heading + unit for heading, unit in zip(rows[preamble[-2]], units)]
    elif has_title and preamble == [0]:
        header = None

    last_above = lines[last]
    first_data = next((lines[x] for x in range(last + 1, len(lines)) if any(rows[x])), None)
    if first_data is not None:  # blank lines go with the preamble, and are no silent neurons
        data_start = data.rfind(b"\n", 0, first_data.end - 1) + 1
        last_above = last_above._replace(number=first_data.number - 1, end=data_start)
    return Structure(separator, [lines[index] for index in preamble], header, last_above)


class _LazyRows:
    """The cells of the top lines. A line may be a whole train, so it is split only if needed."""

    def __init__(self, lines: list[Line], separator: str | None) -> None:
        self.lines, self.separator = lines, separator

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: int) -> list[str]:
        return split_line(self.lines[index].text, self.separator)


def _bottom_lines(data: Bytes) -> list[str]:
    _, *whole_lines = data[-_BOTTOM_BYTES:].decode(errors="ignore").split("\n")
    return [line for line in whole_lines[-_BOTTOM_LINES:] if line.strip()]


def _preamble_length(rows: _LazyRows, is_header: IsHeader, *, has_title: bool) -> int:
    """How many of the top lines are a title, a header or a row of units."""
    total = len(rows)
    candidates = range(1 if has_title else 0, total)
    first_data = next((index for index in candidates if _is_data(rows[index][:200])), total)

    # Facts such as `rate,30000` look like data and may stand above the header, so look further.
    sure_headers = [
        index
        for index in range(min(first_data + 30, total))
        if len(rows.lines[index].text) < _LONGEST_HEADER
        and is_header(rows[index])
        and not _is_data(rows[index])
    ]
    if sure_headers:
        header = max((x for x in sure_headers if x < first_data), default=sure_headers[0])
        has_units = header + 1 < total and _is_row_of_units(rows[header + 1], rows[header])
        return header + (2 if has_units else 1)

    wordy = [index for index in range(first_data) if any(rows[index])]
    if first_data == total and len(wordy) > 3:
        raise ValueError("no line of it holds a spike time")
    if rows.separator is not None:
        for index in wordy[:-1]:
            if _heads_wordy_data(rows[index], [rows[below] for below in wordy if below > index]):
                return index + 1
    return first_data


def _begins_with_title(rows: _LazyRows) -> bool:
    """Whether the first line is a title like `Session 12`, and not a neuron's name and a time."""
    top = [rows[index] for index in range(min(len(rows), 5))]
    if len(top) < 2 or not _is_data(top[0]):
        return False
    (word, *numbers), *below = top
    has_no_names = len(below) > 1 and all(is_like_a_time(row[0]) for row in below if row[0])
    is_above_header = not _is_data(below[0]) and "." not in "".join(numbers)
    is_word = word[:1].isalpha() and word not in BLANKS
    return is_word and (has_no_names or is_above_header or is_trial(word))


def _is_row_of_units(row: list[str], header: list[str]) -> bool:
    is_words = not any(map(is_like_a_time, row))
    return len(row) == len(header) and is_words and any(map(unit_named, row))


def _heads_wordy_data(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` is the header of rows that have more words than numbers, yet are data."""
    is_headings = len(row) > 1 and all(row[1:]) and not any(map(is_number, row))
    return is_headings and all(
        len(other) == len(row) and any(map(is_number, other)) for other in below
    )


def _find_separator(lines: list[str]) -> str | None:
    """The character that divides the most lines into numbers, or None for white space."""
    unquoted = [re.sub(r'"[^"]*"', "0", line[:2000]) for line in lines]
    numeric = [line for line in unquoted if any(map(is_number, re.split(r"[\s;|,]", line)))]
    numeric = numeric or unquoted
    wordless = [line for line in numeric if not re.search(r"[a-df-zA-DF-Z]", line)]  # e, as in 1e3
    # Titles have punctuation of their own. They hold words, and stand at the top.
    sample = wordless if 2 * len(wordless) >= len(numeric) else numeric[len(numeric) // 4 :]
    # A comma may mark decimals, so any other separator goes before it.
    with_comma = sum("," in line for line in sample)
    for separator in "\t;|":
        if 2 * sum(separator in line for line in sample) > with_comma:
            return separator
    has_spaced_numbers = any(re.search(r"\d +-?\d", line) for line in wordless)
    return "," if with_comma and not has_spaced_numbers else None


def _is_data(row: list[str]) -> bool:
    """Whether a row is numbers, alone or beside names. A title has more words than numbers."""
    filled = [cell for cell in row if cell not in BLANKS]
    if any(row) and all(re.fullmatch(r"#[A-Z/0]+[!?]", cell) for cell in filled):
        return True  # values that are missing, or a spreadsheet's errors
    numbers = [cell for cell in filled if is_like_a_time(cell)]
    word_count = len(filled) - len(numbers)
    has_fraction = any(is_number(cell) and not cell.isdigit() for cell in numbers)
    return bool(numbers) and (word_count <= len(numbers) or has_fraction)

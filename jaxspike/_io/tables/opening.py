"""Opens a text as a table, and settles which of the lines above its numbers is a header."""

from mmap import ACCESS_READ, mmap
from pathlib import Path

from ..headings import is_time, unit_of_heading
from ..reading import Reading, listed
from .cells import is_like_a_time, split
from .sniff import Form, IsHeader, Line, sniff, top_lines
from .table import Table
from .text import Bytes, Text, as_text

_MAPPED, _LARGEST = 2**20, 2**30  # bytes; parsing takes several times the size of a file
_MARKS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", None: "spaces"}


def read_text(path: Path) -> Bytes:
    if (size := path.stat().st_size) > _LARGEST:
        raise ValueError("it is over the limit of 1 GiB for text: store it in a binary format")
    with path.open("rb") as file:
        return mmap(file.fileno(), 0, access=ACCESS_READ) if size > _MAPPED else file.read()


def open_table(data: Bytes, is_header: IsHeader, reading: Reading) -> Table:
    """Its `header` has a heading, perhaps blank, for each column; or is empty."""
    text = as_text(data)
    form = sniff(text.data, is_header)
    header = form.header or split(text.comment, form.separator)
    if form.separator == "," and _has_decimal_commas(text, form, header):
        form = form._replace(separator=";")
    table = Table(text, form.separator, form.last_above)
    table.header = _header(table, header, form.header is None, is_header)

    marks = f", divided by {_MARKS[form.separator]}" if table.width > 1 else ""
    reading.note(f"it is a text table in {text.encoding}{marks}")
    if text.gaps:
        reading.note(f"{text.gaps[-1][1]} lines are comments, or blank beside one")
    is_used = table.header and form.header
    titles = [x for x in form.above if not is_used or x is not form.above[-1]]
    if is_used and form.header != split(form.above[-1].text, form.separator):
        titles.pop()  # the header, which a row of units follows
    _account_for(titles, table, reading)
    return table


def _has_decimal_commas(text: Text, form: Form, header: list[str]) -> bool:
    """As they must be under a single heading."""
    if len(header) != 1 or not is_time(header[0]):
        return False
    rows = [x.text for x in top_lines(text.data) if x not in form.above]
    return all(x.count(",") <= 1 and "." not in x and x[-1] != "," for x in rows)


def _header(table: Table, cells: list[str], is_comment: bool, is_header: IsHeader) -> list[str]:
    header = list(cells)
    while len(header) > max(table.width, 1) and not header[-1]:
        header.pop()
    has_time = any(map(is_time, header))
    if is_comment:
        return header if has_time and table.width in (0, len(header)) else []
    # R gives the column of its row names no heading.
    if len(header) == table.width - 1 and (has_time or len(header) > 1) and _has_row_names(table):
        return ["", *header]
    if len(header) < table.width and is_header(header):
        line = table.line_of(int(table.is_filled(table.width - 1).argmax()))
        raise ValueError(f"line {line} has more cells than the header")
    if len(header) > 1 and not any(header[1:]) and not has_time and table.width > 1:
        return []  # a title, which a spreadsheet has padded with blank cells
    # Fewer headings than columns make a title, and so does prose above plain numbers.
    if len(header) < table.width or (table.separator is None and len(header) > table.width > 0):
        return [" ".join(header)] if table.width == 1 and has_time else []
    return header


def _has_row_names(table: Table) -> bool:
    """Where commas divide the cells, only R's quotes tell these from decimal commas."""
    start = table.last_above.end if table.last_above else 0
    is_sure = table.separator != "," or table.text.data[start : start + 1] == b'"'
    return is_sure and table.sample(0)[:1] == ["1"] and table.counts_rows(0)


def _account_for(titles: list[Line], table: Table, reading: Reading) -> None:
    """A title as wide as the table may be a row that is spoilt, or the heading above one."""

    def is_like_a_row(line: Line) -> bool:
        cells = list(filter(None, split(line.text, table.separator)))
        is_heading = len(cells) == 1 and unit_of_heading(cells[0]) is not None
        return len(cells) == table.width and (is_heading or any(map(is_like_a_time, cells)))

    if titles:
        shown = listed((f"{table.text.line_number(x.number)} ({x.text[:40]!r})" for x in titles), 5)
        say = reading.warn if any(map(is_like_a_row, titles)) else reading.note
        say(f"not used, as a title: line {shown}")

"""Opens a text as a `Table`, and settles its header.

`sniff.py` guesses the header from the top lines alone. Here that guess is set against the columns
below it, and whatever turns out to be a title is reported.
"""

from ..context import ReadContext, listed
from ..headings import is_time, unit_of_heading
from .cells import is_like_a_time, split_line
from .sniff import IsHeader, Line, Structure, sniff, top_lines
from .table import Table
from .text import Bytes, Text, as_text

_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", None: "spaces"}


def open_table(data: Bytes, is_header: IsHeader, context: ReadContext) -> Table:
    """Returns a table whose `header` has a heading, perhaps blank, for each column; or is empty."""
    text = as_text(data)
    structure = sniff(text.data, is_header)
    candidate = structure.header or split_line(text.comment, structure.separator)
    if structure.separator == "," and _has_decimal_commas(text, structure, candidate):
        if structure.header and ";" in candidate[0] and is_header(candidate[0].split(";")):
            raise ValueError("its header is divided by semicolons, but its rows by commas")
        structure = structure._replace(separator=";")  # any other leaves each line one cell
    table = Table(text, structure.separator, structure.last_above)
    table.header = _fit_header(table, candidate, is_header, is_comment=structure.header is None)

    divided = f", divided by {_SEPARATOR_NAMES[structure.separator]}" if table.width > 1 else ""
    context.note(f"it is a text table in {text.encoding}{divided}")
    if text.gaps:
        context.note(f"{text.gaps[-1].lines_dropped} lines are comments, or blank beside one")
    _report_titles(_titles(structure, table), table, context)
    return table


def _has_decimal_commas(text: Text, structure: Structure, header: list[str]) -> bool:
    """Whether the commas mark decimals, as they must under a single heading of time."""
    if len(header) != 1 or not is_time(header[0]):
        return False
    rows = [line.text for line in top_lines(text.data) if line not in structure.preamble]
    return all(row.count(",") <= 1 and "." not in row and row[-1] != "," for row in rows)


def _fit_header(
    table: Table, candidate: list[str], is_header: IsHeader, *, is_comment: bool
) -> list[str]:
    """Fits the cells of a line to the table's columns. The result is empty if they are a title."""
    header = list(candidate)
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
    """Whether the first column is R's row names, which count from 1.

    Where commas divide the cells, only R's quotes tell these from numbers with decimal commas.
    """
    is_sure = table.separator != "," or table.text.data[table.start : table.start + 1] == b'"'
    return is_sure and table.sample(0)[:1] == ["1"] and table.counts_rows(0)


def _titles(structure: Structure, table: Table) -> list[Line]:
    """The lines of the preamble that the table's header does not come from."""
    if not (table.header and structure.header):
        return structure.preamble
    has_row_of_units = structure.header != split_line(structure.preamble[-1].text, table.separator)
    return structure.preamble[: -2 if has_row_of_units else -1]


def _report_titles(titles: list[Line], table: Table, context: ReadContext) -> None:
    """Notes the titles, or warns if one may be a spoilt row or the heading above such a row."""

    def is_like_a_row(line: Line) -> bool:
        cells = list(filter(None, split_line(line.text, table.separator)))
        is_heading = len(cells) == 1 and unit_of_heading(cells[0]) is not None
        return len(cells) == table.width and (is_heading or any(map(is_like_a_time, cells)))

    if titles:
        shown = (f"{table.text.line_number(line.number)} ({line.text[:40]!r})" for line in titles)
        report = context.warn if any(map(is_like_a_row, titles)) else context.note
        report(f"not used, as a title: line {listed(shown, 5)}")

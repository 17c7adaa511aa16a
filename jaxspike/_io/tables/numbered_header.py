"""Recognises a header such as `0,1,2`, which pandas writes and which looks like a row of data."""

import numpy as np

from ..context import ReadContext
from ..heuristics import counts_up
from .sniff import top_lines
from .table import Table


def below_numbered_header(table: Table, context: ReadContext) -> Table | None:
    """Returns the rest of the table if its first row only numbers the columns, or else None."""
    first_row = int(table.is_row_filled.argmax())
    cells = table.top_rows[first_row][: table.width] if first_row < len(table.top_rows) else []
    has_index = len(cells) > 1 and not cells[0]  # pandas gives its index a blank heading
    numbers = cells[1:] if has_index else cells
    has_more_rows = table.is_row_filled.sum() > 1
    if len(cells) < table.width or not all(map(str.isdecimal, numbers)) or not has_more_rows:
        return None
    is_counting = counts_up(np.array(numbers, float))
    counts_from_zero = is_counting and numbers[0] == "0"
    if not (has_index or counts_from_zero or (is_counting and len(numbers) > 2)):
        return None

    rest, line = _table_below(table, first_row), table.line_of(first_row)
    rest.header = cells
    is_sure = _begins_with_index(rest) if has_index else _has_floats(rest)
    if is_sure:
        context.note(f"line {line} is a header, as it numbers the columns")
        return rest
    if counts_from_zero and len(cells) > 3 and table.separator and not has_index:
        context.warn(f"line {line} counts as a header, not as spike times")
        return rest
    if counts_from_zero:
        context.warn(
            f"line {line} counts as data, though pandas writes such a header. If it is one, "
            "remove it or name the columns"
        )
    return None


def _table_below(table: Table, row: int) -> Table:
    number = table.lines_above + row
    last_above = next(line for line in top_lines(table.text.data) if line.number == number)
    return Table(table.text, table.separator, last_above)


def _begins_with_index(table: Table) -> bool:
    return table.sample(0)[:1] in (["0"], ["1"]) and table.counts_rows(0)


def _has_floats(table: Table) -> bool:
    """Whether the cells have decimal points, as pandas gives every float.

    Of two columns all cells must, since a row `0,1` above times and plain ids may be a spike.
    """
    width = len(table.header)
    cells = [cell for column in range(min(width, 20)) for cell in table.sample(column)]
    has_point = [not cell.lstrip("-").isdecimal() for cell in cells]
    return any(has_point) if width > 2 else width == 2 and all(has_point)

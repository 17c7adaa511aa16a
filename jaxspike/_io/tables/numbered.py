"""A first row that numbers the columns, as pandas writes it, looks like data but is a header."""

import numpy as np

from ..impostors import counts_up
from ..reading import Reading
from .sniff import top_lines
from .table import Table


def below_numbered_header(table: Table, reading: Reading) -> Table | None:
    """The rest of the table, if it has such a header."""
    first = int(table.has_row.argmax())
    cells = table.top[first][: table.width] if first < len(table.top) else []
    has_index = len(cells) > 1 and not cells[0]
    numbers = cells[has_index:]
    if len(cells) < table.width or not all(map(str.isdecimal, numbers)) or table.has_row.sum() < 2:
        return None
    counts = counts_up(np.array(numbers, float))
    from_zero = counts and numbers[0] == "0"
    if not (has_index or from_zero or (counts and len(numbers) > 2)):
        return None

    rest, line = _below(table, first), table.line_of(first)
    rest.header = cells
    if _begins_with_index(rest) if has_index else _has_floats(rest):
        reading.note(f"line {line} is a header, as it numbers the columns")
        return rest
    if from_zero and len(cells) > 3 and table.separator and not has_index:
        reading.warn(f"line {line} counts as a header, not as spike times")
        return rest
    if from_zero:
        reading.warn(
            f"line {line} counts as data, though pandas writes such a header. If it is one, "
            "remove it or name the columns"
        )
    return None


def _below(table: Table, row: int) -> Table:
    number = row + (table.last_above.number + 1 if table.last_above else 0)
    line = next(x for x in top_lines(table.text.data) if x.number == number)
    return Table(table.text, table.separator, line)


def _begins_with_index(table: Table) -> bool:
    return table.sample(0)[:1] in (["0"], ["1"]) and table.counts_rows(0)


def _has_floats(table: Table) -> bool:
    """pandas writes each with a point. A row `0,1` above times and plain ids may be a spike."""
    width = len(table.header)
    cells = [cell for column in range(min(width, 20)) for cell in table.sample(column)]
    has_point = [not cell.lstrip("-").isdecimal() for cell in cells]
    return any(has_point) if width > 2 else width == 2 and all(has_point)

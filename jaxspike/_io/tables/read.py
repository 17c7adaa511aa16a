"""Reads a text table: one spike a row, one train a column, or one train a line."""

import re
from pathlib import Path

from .. import headings
from ..event_list import checked_ids, is_event_list, read_event_list
from ..grouping import group_by_neuron
from ..impostors import is_whole
from ..layouts import EVENT_LAYOUTS, ambiguous, detect
from ..reading import Found, Reading, listed, select
from .cells import is_like_a_time, is_number
from .opening import open_table, read_text
from .table import Table
from .trains import of_columns, of_numbers, with_numbered_header


def read_table(path: Path, reading: Reading) -> Found:
    table = open_table(read_text(path), _names_time_and_neuron, reading)
    if not table.header and not table.width:
        raise ValueError("it is empty")
    found = _with_header(table, reading) if table.header else _without_header(table, reading)
    if table.text.encoding == "cp1252" and not "".join(found.labels or ()).isascii():
        reading.warn("it is not UTF-8, so its labels are read as Windows-1252")
    return select(found, reading.name)


def _names_time_and_neuron(row: list[str]) -> bool:
    return any(map(headings.is_time, row)) and headings.neuron_column(row) is not None


def _with_header(table: Table, reading: Reading) -> Found:
    header = table.header
    if reading.layout in EVENT_LAYOUTS and sum(map(headings.is_time, header)) != 1:
        return read_event_list(table, _by_layout(table, reading))
    if is_event_list(header, reading):
        return read_event_list(table, reading)
    if reading.layout == "rows":
        reading.note(f"not used, as the trains are rows: the headings {listed(header, 5)}")
        return of_numbers(table, reading)
    return of_columns(table, reading)


def _without_header(table: Table, reading: Reading) -> Found:
    table.header = [""] * table.width
    is_ids_first = reading.time is None and reading.neuron is not None and table.width > 2
    if is_event_list([], reading) and not is_ids_first:
        return read_event_list(table, reading)
    if (numbered := with_numbered_header(table, reading)) is not None:
        return of_numbers(numbered, reading)
    layout = reading.layout or (_event_layout(table, reading) if table.width == 2 else None)
    if layout not in EVENT_LAYOUTS or table.width != 2:
        return of_numbers(table, reading)
    if reading.layout is not None:
        reading.note(f"one spike a row, in the order {layout}: as asked")
    time = EVENT_LAYOUTS.index(layout)
    ids = checked_ids(table, 1 - time)
    words = [label for label in ids.labels if not is_number(label)]
    if 0 < 2 * len(words) < len(ids.labels):
        reading.warn(f"{listed(words, 5)} counts as a neuron, though most ids are numbers")
    return group_by_neuron(table.times(time), ids)


def _by_layout(table: Table, reading: Reading) -> Reading:
    """With the columns that the layout names, after any index."""
    first = int(len(table.header) == 3 and headings.is_unnamed(table.header[0]))
    if len(table.header) - first != 2:
        raise ValueError(f"the layout {reading.layout} needs two values in every row")
    names = [x or str(place + 1) for place, x in enumerate(table.header)][first:]
    time, neuron = names if reading.layout == EVENT_LAYOUTS[0] else names[::-1]
    return reading.asking(time=time, neuron=(neuron,))


def _event_layout(table: Table, reading: Reading) -> str | None:
    """Of two columns, where names or the spelling of the numbers tell."""
    samples = [table.sample(column) for column in (0, 1)]
    has_names = [_are_names(cells) for cells in samples]
    if has_names[0] != has_names[1]:
        layout, why = EVENT_LAYOUTS[has_names[0]], "only one column holds names"
    elif any(has_names) or not (grid := table.grid((0, 1)).head(2000)).is_pairs:
        return None
    else:
        is_plain = [all(map(str.isdecimal, cells)) for cells in samples]
        if not (len(grid.values) and is_whole(grid.values)):
            return None
        if is_plain[0] == is_plain[1] or not re.search(r"\.", samples[is_plain[0]][0]):
            if table.separator == "," and is_plain[1] and detect(grid)[0] == "time,neuron":
                raise ambiguous(["time,neuron"])  # or one column with decimal commas
            return None
        layout, why = EVENT_LAYOUTS[is_plain[0]], "only one column is written with decimals"
    reading.note(f"one spike a row, in the order {layout}: {why}")
    return layout


def _are_names(cells: list[str]) -> bool:
    words = [not is_like_a_time(cell) for cell in cells]
    return 2 * sum(words) > len(words) or any(words[:1])

"""Reads a text table: one spike a row, one train a column, or one train a line."""

from pathlib import Path

import numpy as np

from .. import headings
from ..event_list import checked_ids, is_event_list, read_event_list
from ..grid import Grid
from ..grouping import group_by_neuron
from ..impostors import is_whole
from ..layouts import EVENT_LAYOUTS, LAYOUTS, ambiguous, detect, explain_pairs, is_raster
from ..reading import Found, Reading, listed, select
from .cells import is_like_a_time, is_number
from .numbered import below_numbered_header
from .opening import open_table, read_text
from .table import Table
from .trains import of_columns, of_numbers

_SAMPLE = 5000  # rows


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
    numbered = below_numbered_header(table, reading)
    are_rows_named = reading.time is None and reading.neuron is not None and table.width > 2
    if is_event_list([], reading) and not are_rows_named:
        return read_event_list(numbered or table, reading)
    if numbered is not None:
        return of_numbers(numbered, reading)
    if table.width != 2 or (layout := _event_layout(table, reading)) is None:
        return of_numbers(table, reading)
    time = EVENT_LAYOUTS.index(layout)
    ids = checked_ids(table, 1 - time)
    words = [label for label in ids.labels if not is_number(label)]
    if 0 < 2 * len(words) < len(ids.labels):
        reading.warn(f"{listed(words, 5)} counts as a neuron, though most ids are numbers")
    if reading.layout is None and not words and any("." in x for x in ids.labels):
        raise ambiguous(LAYOUTS)  # its ids are whole only at the top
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
    """Of two columns, if their first rows are times and ids."""
    samples = [table.sample(column) for column in (0, 1)]
    has_names = [_are_names(cells) for cells in samples]
    if reading.layout is not None or any(has_names):
        layout = reading.layout or (None if all(has_names) else EVENT_LAYOUTS[has_names[0]])
        if layout not in EVENT_LAYOUTS:
            return None
        why = "as asked" if reading.layout else "only one column holds names"
        reading.note(f"one spike a row, in the order {layout}: {why}")
        return layout
    top = Grid.of_matrix(np.column_stack([table.numbers(x, _SAMPLE) for x in (0, 1)]))
    if not (len(top.values) and top.is_pairs) or is_raster(top):
        return None
    is_plain = [all(map(str.isdecimal, cells)) for cells in samples]
    if is_whole(top.values) and is_plain[0] != is_plain[1] and "." in samples[is_plain[0]][0]:
        layout, why = EVENT_LAYOUTS[is_plain[0]], "only one column is written with decimals"
    else:
        layout, why = detect(top)
    has_no_point = is_whole(top.values) and is_plain[1] and "." not in samples[0][0]
    if layout == "time,neuron" and has_no_point and table.separator == ",":
        raise ambiguous(["time,neuron"])  # or one column with decimal commas
    if layout not in EVENT_LAYOUTS:
        return None
    explain_pairs(top, layout, why, reading)
    return layout


def _are_names(cells: list[str]) -> bool:
    """Ids may be names and whole numbers mixed. A word among fractions is a time that is spoilt."""
    words = [not is_like_a_time(cell) for cell in cells]
    are_ids = all(is_word or cell.isdecimal() for is_word, cell in zip(words, cells))
    return 2 * sum(words) > len(words) or (any(words[:1]) and are_ids)

"""The reader of text tables. It decides whether a table has one spike a row, or whole trains.

The first kind goes to `event_list.py`, and the second to `trains.py`. Two columns without headings
could be either, and are judged here by how their cells are written.
"""

import dataclasses
from pathlib import Path

import numpy as np

from .. import headings
from ..context import ReadContext, listed
from ..event_list import checked_ids, is_event_list, read_event_list
from ..grid import Grid
from ..grouping import group_by_neuron
from ..heuristics import is_whole
from ..layouts import (
    EVENT_LAYOUTS,
    LAYOUTS,
    ambiguity_error,
    detect_layout,
    is_raster,
    note_event_layout,
)
from ..raw import RawTrains, select_trains
from .cells import is_like_a_time, is_number
from .numbered_header import below_numbered_header
from .opening import open_table
from .table import Table
from .text import load_bytes
from .trains import read_headed_columns, read_rows_or_columns

_SAMPLE_ROWS = 5000  # the layout is judged by this many


def read_table(path: Path, context: ReadContext) -> RawTrains:
    """Reads a text file in any layout. `FILE:NAME` picks trains by their labels."""
    table = open_table(load_bytes(path), _names_time_and_neuron, context)
    if not table.header and not table.width:
        raise ValueError("it is empty")
    raw = _read_with_header(table, context) if table.header else _read_headless(table, context)
    if table.text.encoding == "cp1252" and not "".join(raw.labels or ()).isascii():
        context.warn("it is not UTF-8, so its labels are read as Windows-1252")
    return select_trains(raw, context.name)


def _names_time_and_neuron(row: list[str]) -> bool:
    return any(map(headings.is_time, row)) and headings.neuron_column(row) is not None


def _read_with_header(table: Table, context: ReadContext) -> RawTrains:
    header = table.header
    if context.layout in EVENT_LAYOUTS and sum(map(headings.is_time, header)) != 1:
        return read_event_list(table, _with_columns_from_layout(header, context))
    if is_event_list(header, context):
        return read_event_list(table, context)
    if context.layout == "rows":
        context.note(f"not used, as the trains are rows: the headings {listed(header, 5)}")
        return read_rows_or_columns(table, context)
    return read_headed_columns(table, context)


def _read_headless(table: Table, context: ReadContext) -> RawTrains:
    table.header = [""] * table.width
    numbered = below_numbered_header(table, context)
    # In a wide table, `neuron` without `time` is the column that labels each row's train.
    are_rows_named = context.time is None and context.neuron is not None and table.width > 2
    if is_event_list([], context) and not are_rows_named:
        return read_event_list(numbered or table, context)
    if numbered is not None:
        return read_rows_or_columns(numbered, context)
    if table.width == 2 and (layout := _find_event_layout(table, context)) is not None:
        return _read_times_and_ids(table, layout, context)
    return read_rows_or_columns(table, context)


def _read_times_and_ids(table: Table, layout: str, context: ReadContext) -> RawTrains:
    """Reads two columns without headings, in one of the `EVENT_LAYOUTS`."""
    time_column, id_column = (0, 1) if layout == "time,neuron" else (1, 0)
    ids = checked_ids(table, id_column)
    words = [label for label in ids.labels if not is_number(label)]
    if 0 < 2 * len(words) < len(ids.labels):
        context.warn(f"{listed(words, 5)} counts as a neuron, though most ids are numbers")
    if context.layout is None and not words and any("." in label for label in ids.labels):
        raise ambiguity_error(LAYOUTS)  # its ids were whole only in the rows that were sampled
    return group_by_neuron(table.times(time_column), ids)


def _with_columns_from_layout(header: list[str], context: ReadContext) -> ReadContext:
    """Turns the option `layout` into `time` and `neuron`, for two columns after any index."""
    names = [heading or str(column + 1) for column, heading in enumerate(header)]
    if len(header) == 3 and headings.is_unnamed(header[0]):
        names = names[1:]
    if len(names) != 2:
        raise ValueError(f"the layout {context.layout} needs two values in every row")
    time, neuron = names if context.layout == "time,neuron" else reversed(names)
    return dataclasses.replace(context, time=time, neuron=(neuron,))


def _find_event_layout(table: Table, context: ReadContext) -> str | None:
    """The order of two columns if they are times and ids, or None if they hold trains."""
    left, right = table.sample(0), table.sample(1)
    is_left_names, is_right_names = _are_names(left), _are_names(right)
    if context.layout is not None:
        layout, why = context.layout, "as asked"
    elif is_left_names and is_right_names:
        return None
    elif is_left_names or is_right_names:
        layout = "neuron,time" if is_left_names else "time,neuron"
        why = "only one column holds names"
    else:
        return _event_layout_of_numbers(table, left, right, context)
    if layout not in EVENT_LAYOUTS:
        return None
    context.note(f"one spike a row, in the order {layout}: {why}")
    return layout


def _event_layout_of_numbers(
    table: Table, left: list[str], right: list[str], context: ReadContext
) -> str | None:
    """Finds the event layout, if any, of two columns of numbers that begin `left` and `right`."""
    top = Grid.from_matrix(np.column_stack([table.numbers(x, _SAMPLE_ROWS) for x in (0, 1)]))
    if not (len(top.values) and top.is_pairs) or is_raster(top):
        return None
    are_whole = is_whole(top.values)
    is_left_digits, is_right_digits = all(map(str.isdecimal, left)), all(map(str.isdecimal, right))
    # Where all values are whole, the times may still be written as 12.0 and the ids as 12.
    if are_whole and is_left_digits and not is_right_digits and "." in right[0]:
        layout, why = "neuron,time", "only one column is written with decimals"
    elif are_whole and is_right_digits and not is_left_digits and "." in left[0]:
        layout, why = "time,neuron", "only one column is written with decimals"
    else:
        layout, why = detect_layout(top)
    has_no_point = are_whole and is_right_digits and "." not in left[0]
    if layout == "time,neuron" and has_no_point and table.separator == ",":
        raise ambiguity_error(["time,neuron"])  # 12,5 may also be one time with a decimal comma
    if layout not in EVENT_LAYOUTS:
        return None
    note_event_layout(top, layout, why, context)
    return layout


def _are_names(cells: list[str]) -> bool:
    """Whether cells name neurons: most are words, or the first is and the rest could be ids.

    A word among fractions is more likely a spoilt time.
    """
    are_words = [not is_like_a_time(cell) for cell in cells]
    are_ids = all(is_word or cell.isdecimal() for is_word, cell in zip(are_words, cells))
    return 2 * sum(are_words) > len(cells) or (any(are_words[:1]) and are_ids)

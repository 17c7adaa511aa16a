"""Decides the layout of a table, and passes it to the reader of that layout.

The options decide first, then the headings, and then the values.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..context import EVENT_LAYOUTS, TRAIN_LAYOUTS, RawTrains, ReadContext, Values, option_hint
from .bins import are_bin_times, are_counts, read_timed_counts
from .event_list import joined_ids, read_event_list, refuse_odd_labels, report_unused
from .headings import (
    NEURON_KINDS,
    Kind,
    columns_of,
    is_neuron,
    kind_of,
    time_columns,
    unit_of_heading,
)
from .lines import read_lines, refuse_ids
from .orientation import ambiguity, detect_layout, is_two_rows
from .table import Column, Table, counts_rows, is_word, numbers, sample


def read_table(table: Table, context: ReadContext) -> RawTrains:
    """Reads the trains of a table in any layout."""
    columns, layout = list(table.cells), context.layout
    headings = [column for column in columns if isinstance(column, str)]
    index_kinds = (Kind.ROW,) if layout == "rows" else (Kind.ROW, Kind.INDEX, Kind.ID)
    may_be_index = headings and len(columns) > 1 and kind_of(columns[0]) in index_kinds
    if may_be_index and counts_rows(table.cells[columns[0]]):
        columns = columns[1:]
    if layout in (None, "columns") and _may_have_bin_times(table, columns, context):
        lines = list(numbers(table.cells[columns]).T)
        if raw := read_timed_counts(lines, columns, context):
            return raw
    has_words, has_time = not all(map(str.isdecimal, headings)), len(time_columns(headings)) == 1
    if layout in EVENT_LAYOUTS and not has_time:
        return _read_pairs(table, columns, layout, context)
    is_asked = context.time is not None or (context.neuron and (has_words or len(columns) == 2))
    is_named = has_time or any(is_neuron(x) for x in headings if x in columns)
    if layout not in TRAIN_LAYOUTS and (is_asked or is_named):
        return read_event_list(table, context)

    text = [x for x in (columns if has_words else (columns[0], columns[-1])) if _is_text(table, x)]
    if has_words and layout != "rows":
        return _read_headed_columns(table, [x for x in columns if x not in text], text, context)
    names = list(map(table.column, context.neuron or ())) or list(filter(is_neuron, columns[:1]))
    if layout is None and not context.neuron and (len(columns) == 2 or not text):
        layout = detect_layout(table, columns)
    if layout in EVENT_LAYOUTS:
        return _read_pairs(table, columns, layout, context)
    if layout != "columns" and (names or text) and len(columns) > 1:
        return _read_named_rows(table, columns, names or text[:1], context)
    return _read_lines(table, [x for x in columns if x not in text] or columns, layout, context)


def _may_have_bin_times(table: Table, columns: list[Column], context: ReadContext) -> bool:
    """Whether the top of a table is numbers without ids, of which some rise in equal steps."""
    outer, top = {*columns[:20], columns[-1]}, table.cells.iloc[:100]
    has_ids = context.neuron or columns_of(outer, set(NEURON_KINDS) - {Kind.INDEX})
    if has_ids or table.tails or any(is_word(x) for column in outer for x in sample(top[column])):
        return False
    return any(are_bin_times(numbers(top[column])) for column in outer)


def _read_pairs(
    table: Table, columns: list[Column], layout: str, context: ReadContext
) -> RawTrains:
    """Reads two columns, or else two rows, as times and ids in this order."""
    if is_two_rows(table):
        is_exact = table.cells.dtypes.iloc[0].kind in "iu" and table.cells.index.name != "line"
        matrix = table.cells.to_numpy() if is_exact else np.array(table.rows(columns))
        table, columns = Table.from_matrix(matrix.T), [1, 2]
    if len(columns) != 2:
        raise ValueError(f"the layout {layout} needs two values in every row")
    time, neuron = columns if layout == "time,neuron" else columns[::-1]
    table = table._replace(cells=table.cells[columns].dropna(how="all"))  # which pads a matrix
    times, ids = numbers(table.cells[time]), joined_ids(table, [neuron])
    table.require(np.isfinite(times), "time")
    if context.neuron is None:
        refuse_odd_labels(ids.labels, neuron)
        words = list(filter(is_word, top := sample(table.cells[neuron])))
        if len(top) > 2 and words == top[:1]:
            raise ValueError(
                f"if {top[0]!r} is a title, put # before it; if not, give --neuron {neuron}"
            )
    if context.layout is None and any("." in x and not is_word(x) for x in ids.labels):
        raise ambiguity([layout, *TRAIN_LAYOUTS])  # its ids are whole only at the top
    context.note(f"one spike a row, in the order {layout}")
    return RawTrains(ids.split(times), ids.labels, unit_of_heading(time, is_label=True))


def _read_headed_columns(
    table: Table, columns: list[Column], text: list[Column], context: ReadContext
) -> RawTrains:
    """Reads one train from each column, and labels it by its heading."""
    for column in columns:
        if isinstance(column, int) and sample(table.cells[column]):
            raise ValueError(f"column {column} has times but no heading")
    labels: list[Column] = [column for column in columns if isinstance(column, str)]
    if not labels:
        raise ValueError("no column of it holds spike times")
    full = [x for x in text if table.cells[x].notna().all()]
    report_unused(table, full, context, has_ids=len(labels) > 1 or context.layout is not None)
    report_unused(table, [x for x in text if x not in full], context, has_ids=True)
    raw = _read_lines(table, labels, "columns", context)
    units = {unit_of_heading(label, is_label=True) for label in labels}
    if len(units - {None}) > 1:
        raise ValueError("its columns are in different units of time")
    return raw._replace(unit=raw.unit or (units.pop() if len(units) == 1 else None))


def _read_named_rows(
    table: Table, columns: list[Column], names: list[Column], context: ReadContext
) -> RawTrains:
    ids = joined_ids(table, names)
    if context.neuron is None:
        refuse_odd_labels(ids.labels, names[0])
    if len(ids.labels) < len(ids.codes):
        raise ValueError(
            f"column {names[0]} names a neuron on several lines. If each line is one spike, "
            f"give {option_hint('time', 'NUMBER')} and --neuron NUMBER"
        )
    context.note(f"one train a line, labelled by column {names[0]}")
    is_last_text = columns[-1] not in names and _is_text(table, columns[-1])
    rows = table.rows([x for x in columns[: -1 if is_last_text else None] if x not in names])
    return _checked(rows, "rows", context, [ids.labels[code] for code in ids.codes])


def _read_lines(
    table: Table, columns: list[Column], layout: str | None, context: ReadContext
) -> RawTrains:
    """Reads a train from each row, or from each column."""
    context.note(f"one train in each of its {layout or 'columns'}")
    if layout == "rows":
        by_line = dict(zip(table.cells.index, table.rows(columns)))
        by_line |= dict.fromkeys(table.blank_lines, np.empty(0))
        return _checked([by_line[line] for line in sorted(by_line)], layout, context, None)
    cells = pd.DataFrame(table.rows(columns)) if table.tails else table.cells[columns]
    labels = [x for x in columns if isinstance(x, str)] or None
    if context.neuron and not labels:  # its first row holds the ids
        ids = joined_ids(Table(cells.iloc[:1].astype(object).T.set_axis([1], axis=1)), [1])
        cells, labels = cells.iloc[1:], [ids.labels[code] for code in ids.codes]
    return _checked(list(numbers(cells).T), "columns", context, labels)


def _checked(
    lines: Sequence[Values], along: str, context: ReadContext, labels: list[str] | None
) -> RawTrains:
    if along == "rows" and (raw := read_timed_counts(lines, labels or range(len(lines)), context)):
        return raw
    if context.neuron is None and not are_counts(lines):
        refuse_ids(lines, along, is_labelled=bool(labels))
    return read_lines(lines, context, labels)


def _is_text(table: Table, column: Column) -> bool:
    """Whether a column is notes, or begins with words only. Among numbers, a word is a fault."""
    cells = sample(table.cells[column])
    is_words = bool(cells) and all(is_word(x) and any(map(str.isalpha, x)) for x in cells)
    return is_words or kind_of(column) is Kind.NOTE

"""Reads text tables that have one train in each column, or in each row.

Such a table may also have an index, a column of names or a column of notes, which are set aside.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .. import headings
from ..context import ReadContext, listed, option_hint
from ..event_list import checked_ids, find_column
from ..grid import Grid
from ..heuristics import ascends, counts_up, has_repeats, is_binned, is_whole, without_padding
from ..layouts import EVENT_LAYOUTS, ambiguity_error, read_grid, read_lines, read_vector
from ..raw import RawTrains
from .cells import is_like_a_time
from .table import Table


def read_headed_columns(table: Table, context: ReadContext) -> RawTrains:
    """Reads one train from each column, and labels it by its heading."""
    header = table.header
    text_columns = [column for column in range(len(header)) if _is_text(table, column)]
    train_columns = _train_columns(table, text_columns, context)
    labels = [header[column] for column in train_columns]
    lines = [table.numbers(column) for column in train_columns]
    if context.layout is None:
        _refuse_event_list(table, lines, text_columns)
    if text_columns:
        context.warn(f"not used, as text: {listed(repr(header[x]) for x in text_columns)}")
    if not table.width:
        context.warn(f"it has only the headings {listed(labels, 5)}, and no spikes")
    context.note("one train a column, labelled by its heading: none of those names a neuron id")
    raw = read_lines([line[table.is_row_filled] for line in lines], context, labels)
    if raw.unit is None and len(labels) > 1:
        counting = [
            label for label, train in zip(labels, raw.trains) if len(train) > 2 and counts_up(train)
        ]
        if counting:
            context.warn(f"{listed(counting)} only counts up, yet is read as spike times")
    return raw._replace(unit=raw.unit or _common_unit(labels))


def read_rows_or_columns(table: Table, context: ReadContext) -> RawTrains:
    """Reads a table whose headings, if it has any, do not say which way its trains run."""
    name_column = _find_name_column(table, context)
    columns = _number_columns(table, name_column, context)
    is_one_column = len(columns) == 1 and name_column is None
    if is_one_column and context.layout is None and table.sample(columns[0]):
        context.note("one train, as there is one column")
        times = table.numbers(columns[0])
        is_filled = table.is_row_filled
        return read_vector(times if is_filled.all() else times[is_filled], context)
    grid = table.grid(columns)
    if not len(grid.values):
        raise ValueError("it holds no spike times")
    if name_column is not None:
        return _read_named_rows(table, grid, name_column, context)
    labels = [table.header[column] for column in columns] if any(table.header) else None
    raw = read_grid(grid, context, labels)
    if raw.labels is None and len(raw.trains) == table.height > 1:
        _report_blank_lines(table, context)
    return raw


def _train_columns(table: Table, text_columns: list[int], context: ReadContext) -> list[int]:
    """The columns that have a heading, and are neither text nor an index."""
    columns = []
    for column, heading in enumerate(table.header):
        if column in text_columns:
            continue
        if column == 0 and _has_index(table):
            context.note("not used, as it only counts the rows: column 1")
        elif not headings.is_unnamed(heading):
            columns.append(column)
        elif table.sample(column):
            raise ValueError(f"column {column + 1} has times but no heading")
    if not columns:
        raise ValueError("no column of it holds spike times")
    return columns


def _number_columns(table: Table, name_column: int | None, context: ReadContext) -> list[int]:
    """All columns but that of the names, an index, and text in the first or the last column."""
    columns = [column for column in range(table.width) if column != name_column]
    if name_column is None and table.width > 1 and any(table.header) and _has_index(table):
        context.note("not used, as it only counts the rows: column 1")
        columns.remove(0)
    outer = sorted({0, table.width - 1}) if table.width else []
    text_columns = [column for column in outer if column != name_column and _is_text(table, column)]
    if not text_columns or len(text_columns) == table.width:
        return columns
    context.warn(
        f"column {listed(column + 1 for column in text_columns)} is text, and is not used. If it "
        f"names the neurons, give {option_hint('neuron', 'NUMBER')}"
    )
    return [column for column in columns if column not in text_columns]


def _find_name_column(table: Table, context: ReadContext) -> int | None:
    """The column that names the neuron of each row, if the trains are rows and have names."""
    may_be_rows = context.layout in (None, "rows")
    if context.neuron is not None:
        if len(context.neuron) != 1 or not may_be_rows:
            raise ValueError("neuron must be the one column that names the rows, or come with time")
        return find_column(context.neuron[0], table.header)
    if may_be_rows and table.width > 1:
        return 0 if headings.is_neuron(table.header[0]) or _is_text(table, 0) else None
    return None


def _read_named_rows(table: Table, grid: Grid, name_column: int, context: ReadContext) -> RawTrains:
    ids = checked_ids(table, name_column)
    lines = [line for line, is_filled in zip(grid.lines("rows"), table.is_row_filled) if is_filled]
    if len(ids.labels) < len(lines):
        raise ValueError(
            f"column {name_column + 1} names a neuron on several lines. If each line is one spike, "
            f"give {option_hint('time', 'NUMBER')} and --neuron NUMBER"
        )
    context.note(f"one train a line, labelled by column {name_column + 1}")
    if table.last_above and len(table.last_above.text.split(table.separator)) == 1:
        context.warn(f"{table.last_above.text!r} counts as a title, not as a silent neuron")
    return read_lines(lines, context, [ids.labels[code] for code in ids.codes])


def _has_index(table: Table) -> bool:
    """Whether the first column only numbers the rows."""
    return headings.may_count_rows(table.header[0]) and table.counts_rows(0)


def _is_text(table: Table, column: int) -> bool:
    """Whether a column holds only words, or holds some and is headed as notes.

    Otherwise one number makes it a column of times, so that its words are named as faults.
    """
    are_words = [
        any(map(str.isalpha, cell)) and not is_like_a_time(cell) for cell in table.sample(column)
    ]
    return any(are_words) and (all(are_words) or headings.is_note(table.header[column]))


def _refuse_event_list(
    table: Table, lines: Sequence[Float[np.ndarray, " rows"]], text_columns: list[int]
) -> None:
    """Refuses columns that may be ids and times under unknown headings, and not trains."""
    has_value = ~np.isnan(lines[0])
    if any((~np.isnan(line) != has_value).any() for line in lines) or not has_value.any():
        return  # an event list has columns of one length
    if len(lines) == 1:
        for column in text_columns:
            heading = table.header[column]
            if not headings.is_note(heading) and (table.is_filled(column) == has_value).all():
                raise ValueError(
                    f"{heading!r} may name the neurons: give {option_hint('neuron', 'NAME')}, "
                    "or --layout columns to leave it out"
                )
        return
    samples = [line[has_value][:10_000] for line in lines]
    if is_binned(np.concatenate(samples)):
        return
    for values in without_padding(samples):
        if is_whole(values) and has_repeats(values):
            if len(lines) == 2:
                raise ambiguity_error([*EVENT_LAYOUTS, "columns"])
            if not ascends(values) or 2 * len(np.unique(values)) <= len(values):
                raise ValueError(
                    f"a column of {table.header} holds ids rather than times: give "
                    f"{option_hint('time', 'NAME')} and --neuron NAME, or else --layout columns"
                )


def _common_unit(labels: list[str]) -> str | None:
    """The unit of time, if every label states the same one."""
    units = {headings.unit_of_heading(label, is_label=True) for label in labels}
    if len(units - {None}) > 1:
        raise ValueError("its columns are in different units of time")
    return units.pop() if len(units) == 1 else None


def _report_blank_lines(table: Table, context: ReadContext) -> None:
    """Notes that a blank line is a silent neuron, or warns if an editor may have added the line."""
    is_filled = table.is_row_filled
    blank_rows = np.flatnonzero(~is_filled)
    if not len(blank_rows):
        return
    lines = listed(map(table.line_of, blank_rows[:11]), 10)
    message = f"line {lines} is blank, and counts as a neuron without spikes"
    is_double_spaced = len(blank_rows) > 1 and not is_filled[1::2].any()
    if is_double_spaced or not (is_filled[0] and is_filled[-1]):
        context.warn(f"{message}: remove it if it is none")
    else:
        context.note(message)

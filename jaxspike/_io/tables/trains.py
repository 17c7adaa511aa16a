"""Tables with one train in each column, or in each row."""

import numpy as np

from .. import headings
from ..event_list import checked_ids, place_of
from ..grid import Grid
from ..impostors import ascends, counts_up, is_binned, is_whole, recurs, without_padding
from ..layouts import EVENT_LAYOUTS, ambiguous, arrange, of_lines, of_vector
from ..reading import Found, Reading, listed, option
from .cells import is_like_a_time
from .table import Table


def of_columns(table: Table, reading: Reading) -> Found:
    """The headings become the labels."""
    header, places = table.header, []
    texts = [x for x in range(len(header)) if _is_text(table, x)]
    for place in (x for x in range(len(header)) if x not in texts):
        if place == 0 and _is_index(table):
            reading.note("not used, as it only counts the rows: column 1")
        elif not headings.is_unnamed(header[place]):
            places.append(place)
        elif table.sample(place):
            raise ValueError(f"column {place + 1} has times but no heading")
    if not places:
        raise ValueError("no column of it holds spike times")
    labels, lines = [header[x] for x in places], [table.numbers(x) for x in places]
    if reading.layout is None:
        _refuse_event_list(table, lines, texts)
    if texts:
        reading.warn(f"not used, as text: {listed(repr(header[x]) for x in texts)}")
    if not table.width:
        reading.warn(f"it has only the headings {listed(labels, 5)}, and no spikes")
    reading.note("one train a column, labelled by its heading: none of those names a neuron id")
    found = of_lines([line[table.has_row] for line in lines], reading, labels)
    if found.unit is None and len(labels) > 1:
        indices = [x for x, y in zip(labels, found.trains) if len(y) > 2 and counts_up(y)]
        if indices:
            reading.warn(f"{listed(indices)} only counts up, yet is read as spike times")
    return found._replace(unit=found.unit or _common_unit(labels))


def of_numbers(table: Table, reading: Reading) -> Found:
    """Without headings that say anything about the layout."""
    places, names = list(range(table.width)), _column_of_names(table, reading)
    if names is None and table.width > 1 and any(table.header) and _is_index(table):
        reading.note("not used, as it only counts the rows: column 1")
        places.remove(0)
    texts = [x for x in {0, table.width - 1} - {names} if table.width and _is_text(table, x)]
    if texts and len(texts) < table.width:
        reading.warn(
            f"column {listed(x + 1 for x in texts)} is text, and is not used. If it names the "
            f"neurons, give {option('neuron', 'NUMBER')}"
        )
        places = [x for x in places if x not in texts]
    places = [x for x in places if x != names]
    if len(places) == 1 and names is None and reading.layout is None and table.sample(places[0]):
        reading.note("one train, as there is one column")
        times = table.numbers(places[0])
        return of_vector(times if table.has_row.all() else times[table.has_row], reading)
    grid = table.grid(places)
    if not len(grid.values):
        raise ValueError("it holds no spike times")
    if names is not None:
        return _of_named_rows(table, grid, names, reading)
    found = arrange(grid, reading, [table.header[x] for x in places] if any(table.header) else None)
    if found.labels is None and len(found.trains) == table.height > 1:
        _warn_of_stray_lines(table, reading)
    return found


def _column_of_names(table: Table, reading: Reading) -> int | None:
    """The one that names the neuron of each row, if the trains are rows."""
    may_be_rows = reading.layout in (None, "rows")
    if reading.neuron is not None:
        if len(reading.neuron) != 1 or not may_be_rows:
            raise ValueError("neuron must be the one column that names the rows, or come with time")
        return place_of(reading.neuron[0], table.header)
    is_headed_so = headings.neuron_column(table.header[:1]) is not None
    return 0 if may_be_rows and table.width > 1 and (is_headed_so or _is_text(table, 0)) else None


def _of_named_rows(table: Table, grid: Grid, names: int, reading: Reading) -> Found:
    ids = checked_ids(table, names)
    lines = [line for line, is_there in zip(grid.lines("rows"), table.has_row) if is_there]
    if len(ids.labels) < len(lines):
        raise ValueError(
            f"column {names + 1} names a neuron on several lines. If each line is one spike, "
            f"give {option('time', 'NUMBER')} and --neuron NUMBER"
        )
    reading.note(f"one train a line, labelled by column {names + 1}")
    if table.last_above and len(table.last_above.text.split(table.separator)) == 1:
        reading.warn(f"{table.last_above.text!r} counts as a title, not as a silent neuron")
    return of_lines(lines, reading, [ids.labels[code] for code in ids.codes])


def _is_index(table: Table) -> bool:
    return headings.may_count_rows(table.header[0]) and table.counts_rows(0)


def _is_text(table: Table, column: int) -> bool:
    """One number makes a column of times, whose faults are then named. A note may be a number."""
    are_words = [any(map(str.isalpha, x)) and not is_like_a_time(x) for x in table.sample(column)]
    return any(are_words) and (all(are_words) or headings.is_note(table.header[column]))


def _refuse_event_list(table: Table, lines: list[np.ndarray], texts: list[int]) -> None:
    """Unknown headings may stand over ids and times just as well."""
    has_value = ~np.isnan(lines[0])
    if any((~np.isnan(line) != has_value).any() for line in lines) or not has_value.any():
        return
    for place in (x for x in texts if not headings.is_note(table.header[x])):
        if len(lines) == 1 and (table.is_filled(place) == has_value).all():
            raise ValueError(
                f"{table.header[place]!r} may name the neurons: give {option('neuron', 'NAME')}, "
                "or --layout columns to leave it out"
            )
    starts = [line[has_value][:10_000] for line in lines]
    is_raster = is_binned(np.concatenate(starts))
    for ids in without_padding(starts)[0] * (len(lines) > 1):
        if is_whole(ids) and recurs(ids) and not is_raster:
            if len(lines) == 2:
                raise ambiguous([*EVENT_LAYOUTS, "columns"])
            if not ascends(ids) or 2 * len(np.unique(ids)) <= len(ids):
                raise ValueError(
                    f"a column of {table.header} holds ids rather than times: give "
                    f"{option('time', 'NAME')} and --neuron NAME, or else --layout columns"
                )


def _common_unit(labels: list[str]) -> str | None:
    units = {headings.unit_of_heading(label, is_label=True) for label in labels}
    if len(units - {None}) > 1:
        raise ValueError("its columns are in different units of time")
    return units.pop() if len(units) == 1 else None


def _warn_of_stray_lines(table: Table, reading: Reading) -> None:
    """A blank line is a neuron without spikes, but editors and exports add such lines too."""
    blank = np.flatnonzero(~table.has_row)
    if len(blank):
        is_double_spaced = len(blank) > 1 and not table.has_row[1::2].any()
        is_stray = is_double_spaced or not (table.has_row[0] and table.has_row[-1])
        (reading.warn if is_stray else reading.note)(
            f"line {listed(map(table.line_of, blank[:11]), 10)} is blank, and counts as a neuron "
            "without spikes" + ": remove it if it is none" * is_stray
        )

"""Reads an *event list*: one spike a row, with a column of times beside columns of ids.

Every column is either used or named in a message. `read_trials` picks its columns here too.
"""

from functools import reduce
from itertools import pairwise

import numpy as np

from ..._common.units import unit_named
from ..context import RawTrains, ReadContext, Values, listed, option_hint
from ..ids import Ids
from ..write import OBSERVED_HEADINGS
from .headings import NEURON_KINDS, Kind, columns_of, kind_of, time_columns, unit_of_heading
from .lines import read_lines
from .separation import groupings, separates
from .table import Column, Table, counts_rows, has_repeats, is_number, numbers, sample

# NEST can write each time as a whole number of steps, less an offset in ms.
_NEST_STEP, _NEST_OFFSET = "time_step", "time_offset"


def read_event_list(table: Table, context: ReadContext) -> RawTrains:
    """One train for each neuron that the columns tell apart."""
    times, unit, others = read_times(table, context)
    columns = neuron_columns(table, others, context)
    ids = joined_ids(table, columns)
    if columns and context.neuron is None and not table.is_verbatim:
        refuse_odd_labels(ids.labels, columns[0])
    if columns:
        why = "as asked" if context.neuron else "by its heading"
        context.note(f"the neuron is {listed(map(repr, columns))}, {why}")
    others = [column for column in others if column not in columns]
    if columns and set(others) <= set(OBSERVED_HEADINGS):
        return _read_as_written(table, times, ids, others)._replace(unit=unit)

    if others:
        table.require(~np.isnan(times), "time")
    if others and context.time is None:
        _refuse_sampled_signal(table, others, ids.split(times))
    prefixes: list[Column] = []
    # With `neuron` the user has chosen, but SpikeInterface's segments never share a clock.
    candidates = [x for x in others if context.neuron is None or x == "segment_index"]
    for column, groups in groupings(table, candidates):
        is_apart = separates(column, groups, ids, times)
        apart = option_hint("neuron", option([*prefixes, column, *columns]))
        together = f"--neuron {option([*prefixes, *columns])}"
        if is_apart and kind_of(column) is Kind.TRIAL:
            raise ValueError(
                f"its times may begin again for each {column!r}, and would be merged. Read it with "
                f"read_trials (fit --trials), or give {apart} for a train of each, or {together} "
                "if all are on one clock"
            )
        if is_apart is None and (columns or context.time is None):
            raise ValueError(
                f"its column {column!r} may tell trains apart, or only describe their spikes. Give "
                f"{apart} for the first, or {together} for the second"
            )
        if is_apart:
            context.note(f"{column!r} tells trains apart, as ids or the clock start again with it")
            prefixes.append(column)
            ids = (
                groups.joined(ids) if len(prefixes) == 1 else joined_ids(table, prefixes + columns)
            )
    columns = [*prefixes, *columns]
    report_unused(table, [x for x in others if x not in columns], context, has_ids=bool(columns))
    if not columns:
        raw = read_lines([times], context, is_named=True)
        return raw._replace(unit=raw.unit or unit)
    return RawTrains(ids.split(times), ids.labels, unit)


def read_times(table: Table, context: ReadContext) -> tuple[Values, str | None, list[Column]]:
    """The times, their unit if the heading states it, and the other columns that hold anything."""
    header = list(table.cells)
    columns = [table.column(context.time)] if context.time else time_columns(header)
    if {_NEST_STEP, _NEST_OFFSET} <= set(header) and context.time in (None, _NEST_STEP):
        columns = [_NEST_STEP, _NEST_OFFSET]
    elif not columns and len(header) == 2 and context.neuron:
        columns = [x for x in header if x != table.column(context.neuron[0])]
    elif len(columns) != 1:
        problem = "several columns" if columns else "no column"
        raise ValueError(
            f"{problem} of {header} could be the time: give {option_hint('time', 'NAME')}, or "
            "--layout if each row or column is a train"
        )
    times = numbers(table.cells[columns[0]])
    table.require(~np.isinf(times), "time, or an infinite one")
    if len(columns) > 1 and context.time_step is not None:
        times = times - numbers(table.cells[_NEST_OFFSET]) / context.time_step
    why = "as asked" if context.time else "by its heading"
    context.note(f"one spike a row: the time is {columns[0]!r}, {why}")
    others = [
        x for x in header if x not in columns and (isinstance(x, str) or sample(table.cells[x]))
    ]
    return times, unit_of_heading(columns[0]), others


def neuron_columns(table: Table, candidates: list[Column], context: ReadContext) -> list[Column]:
    """The columns that the option `neuron` names, or else the one with the surest heading."""
    if context.neuron is not None:
        columns = list(map(table.column, context.neuron))
        if not set(columns) <= set(candidates):
            raise ValueError(f"{option(columns)} cannot be the neuron and something else")
        return columns
    ranked = columns_of(candidates, NEURON_KINDS)
    if not ranked or kind_of(ranked[0]) not in (Kind.ID, Kind.INDEX) or ranked[0] == "ids":
        return ranked[:1]
    # Such a vague heading may stand over the numbers of the spikes instead.
    cells, top = table.cells[ranked[0]], sample(table.cells[ranked[0]])
    is_index = len(top) > 1 and counts_rows(cells)
    if is_index and len(ranked) > 1:
        return ranked[1:2]
    counts_anew = all(map(str.isdecimal, top)) and all(
        y == top[0] or int(y) == int(x) + 1 for x, y in pairwise(top)
    )
    if is_index or (counts_anew and len(set(top)) > 1 and len(ranked) > 1):
        raise ValueError(
            f"{ranked[0]!r} only counts the rows. If it holds ids, give "
            f"{option_hint('neuron', option(ranked[::-1]))}; if not, --neuron {option(ranked[1:2])}"
        )
    return ranked[:1]


def joined_ids(table: Table, columns: list[Column]) -> Ids:
    """The ids of these columns together, which each row must have."""
    parts = list(map(table.ids, columns))
    for column, ids in zip(columns, parts):
        table.require(ids.codes >= 0, column if isinstance(column, str) else "neuron")
    return reduce(Ids.joined, parts) if parts else Ids.constant(len(table.cells))


def report_unused(table: Table, unused: list[Column], context: ReadContext, has_ids: bool) -> None:
    """Warns of columns that the user has not left out, and refuses any that may be missing ids."""
    counters = [
        x for x in unused if kind_of(x) is Kind.ROW and not has_repeats(table.cells[x].to_numpy())
    ]
    if not (unused := [column for column in unused if column not in counters]):
        return
    may_hold_ids = any(kind_of(x) not in (Kind.NOTE, Kind.MEASURE) for x in unused)
    if may_hold_ids and not has_ids and context.neuron is None and context.time is None:
        raise ValueError(
            f"no column of {list(table.cells)} names the neuron: give "
            f"{option_hint('neuron', 'NAME')}, or --neuron '' if all spikes are one neuron's"
        )
    report = context.warn if context.neuron is None else context.note
    report(f"not used: {listed(map(repr, unused))}")


def option(columns: list[Column]) -> str:
    """Columns as an option names them."""
    return ",".join(map(str, columns)) or "''"


def refuse_odd_labels(labels: list[str], column: Column) -> None:
    """Refuses units, a row of totals, and two spellings of one name."""
    if labels and all(map(unit_named, labels)) and isinstance(column, int):
        raise ValueError(
            f"its times have a unit ({listed(labels)}) in each row: put it in a heading"
        )
    advice = f"or give {option_hint('neuron', str(column))} to take the labels as they are"
    seen: dict[str, str] = {}
    for label in labels:
        key = label.casefold().rstrip(".")
        if key in ("total", "sum", "mean", "average"):
            raise ValueError(f"its row {label!r} looks like a summary: remove it, {advice}")
        if seen.setdefault(key, label) != label and not label[:1].isdigit():
            raise ValueError(f"{seen[key]!r} and {label!r} may be one neuron: rename one, {advice}")


def _read_as_written(table: Table, times: Values, ids: Ids, spans: list[Column]) -> RawTrains:
    """Reads times and ids with what `write_spikes` adds: order, silent trains and observed time."""
    trains, observed, is_spike = ids.split(times), None, ~np.isnan(times)
    if not is_spike.all():
        trains = [train[~np.isnan(train)] for train in trains]
        may_be_silent = [table.is_verbatim or label.isdecimal() for label in ids.labels]
        is_silent = np.array(may_be_silent) & (np.bincount(ids.codes) == 1)
        has_span = table.cells[spans].notna().any(axis=1).to_numpy()
        table.require(is_spike | has_span | is_silent[ids.codes], "time")
        if spans:
            bounds, by_train = numbers(table.cells[spans]), ids.split(np.arange(len(times)))
            observed = [bounds[rows[has_span[rows]]] for rows in by_train]
    elif spans:
        observed = [np.empty((0, 2))] * len(trains)
    runs = ids.codes[np.diff(ids.codes, prepend=-1) != 0] if table.is_verbatim else ()
    raw = RawTrains(trains, ids.labels, observed=observed)
    return raw.picked(list(runs)) if len(runs) == len(trains) else raw


def _refuse_sampled_signal(table: Table, others: list[Column], trains: list[Values]) -> None:
    """Refuses a value beside each time if it is named as a signal, or sampled at even steps."""
    kinds = {x: kind_of(x) for x in others if any(map(is_number, sample(table.cells[x])))}
    values = [x for x, kind in kinds.items() if kind in (None, Kind.SIGNAL, Kind.MEASURE)]
    steps = [np.diff(train[:1000]) for train in trains[:100]]
    is_even = all(len(x) > 2 and np.allclose(x, steps[0][0], rtol=1e-2, atol=0) for x in steps)
    is_nest_multimeter = list(table.cells)[:2] in (["sender", "time_ms"], ["sender", _NEST_STEP])
    if values and (is_nest_multimeter or Kind.SIGNAL in kinds.values() or is_even):
        raise ValueError(
            f"it looks like samples of {listed(map(repr, values))}, not like spikes. If each row "
            f"is a spike after all, give {option_hint('time', 'NAME')}"
        )

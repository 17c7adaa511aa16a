"""Reads an *event list*: one spike a row, with a column of times beside columns of ids.

The columns may be those of a text table or the arrays of a binary file; see `Columns`. Every column
is either used or named in a message, so that nothing is dropped unseen.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Protocol

import numpy as np
from jaxtyping import Float

from .._common.units import unit_named
from . import headings
from .context import ReadContext, listed, option_hint
from .grouping import Ids, group_by_neuron
from .layouts import TRAIN_LAYOUTS, read_vector
from .raw import RawTrains

# NEST can write each time as a whole number of steps, less an offset in ms.
_NEST_STEP, _NEST_OFFSET = "time_step", "time_offset"


class Columns(Protocol):
    """Columns of equal length, each with a heading that may be blank."""

    header: list[str]

    def times(self, column: int) -> Float[np.ndarray, " spikes"]:
        """Reads a column as times. It refuses a missing value."""

    def ids(self, column: int) -> Ids:
        """Reads a column as ids. It refuses a missing value."""

    def counts_rows(self, column: int) -> bool:
        """Whether a column goes up by one in each row."""

    def has_numbers(self, column: int) -> bool:
        """Whether a column holds any number."""

    def is_blank(self, column: int) -> bool:
        """Whether a column holds nothing at all."""


def is_event_list(header: list[str], context: ReadContext) -> bool:
    """Whether the options or the headings say that each row is one spike."""
    if context.layout in TRAIN_LAYOUTS:
        return False
    has_one_time = sum(map(headings.is_time, header)) == 1
    is_asked = context.time is not None or context.neuron is not None
    return is_asked or has_one_time or headings.neuron_column(header) is not None


def read_event_list(columns: Columns, context: ReadContext) -> RawTrains:
    """Picks the columns of the time and of the ids, and accounts for all the others."""
    header = columns.header
    time_column, offset_column = _find_time_columns(header, context)
    times = _read_times(columns, time_column, offset_column, context)

    others = [
        column
        for column, heading in enumerate(header)
        if column not in (time_column, offset_column) and (heading or not columns.is_blank(column))
    ]
    if context.neuron is None:
        id_columns, ids = _find_id_columns(columns, others, context)
    else:
        id_columns = [find_column(name, header) for name in context.neuron]
        ids = _joined_ids(columns, id_columns) if id_columns else None
    if time_column in id_columns:
        raise ValueError(f"{_names(header, [time_column])} cannot be both the time and the neuron")
    unused = _without_row_numbers(columns, [x for x in others if x not in id_columns], context)

    if ids is None:
        _refuse_unknown_ids(header, unused, context)
        raw = read_vector(times, context)
    else:
        why = "as asked" if context.neuron else "by its heading"
        context.note(f"the neuron is {_names(header, id_columns)}, {why}")
        raw = group_by_neuron(times, ids)

    if context.time is None and (numeric := list(filter(columns.has_numbers, unused))):
        _refuse_sampled_signal(header, numeric, raw)
    if context.neuron is None:
        _refuse_merged_trials(columns, times, unused, id_columns)
    if unused:
        report = context.warn if context.neuron is None else context.note
        report(f"not used: {_names(header, unused)}")
    return raw._replace(unit=raw.unit or headings.unit_of_heading(header[time_column]))


def find_column(name: str, header: list[str]) -> int:
    """The index of the column with this heading, in any case, or else with this number from 1."""
    for normalise in (str.strip, lambda text: text.strip().casefold()):
        matches = [x for x, heading in enumerate(header) if normalise(heading) == normalise(name)]
        if len(matches) == 1:
            return matches[0]
    if name.isdecimal() and 1 <= int(name) <= len(header):
        return int(name) - 1
    known = listed(heading or str(column + 1) for column, heading in enumerate(header))
    raise ValueError(f"{name!r} is not one of its columns, which are {known}")


def checked_ids(columns: Columns, column: int) -> Ids:
    """Reads a column of ids, and refuses units, rows of totals, and two spellings of one name."""
    ids = columns.ids(column)
    may_be_a_name = ids.labels == ["s"] and columns.header[column]
    if ids.labels and all(map(unit_named, ids.labels)) and not may_be_a_name:
        raise ValueError(
            f"its times have a unit ({listed(ids.labels)}) in each row: keep the numbers alone, "
            "and put the unit in a heading such as time_ms"
        )
    seen: dict[str, str] = {}
    for label in ids.labels:
        key = label.casefold().rstrip(".")
        if key in ("total", "sum", "mean", "average"):
            raise ValueError(f"its row {label!r} looks like a summary, not a spike: remove it")
        if seen.setdefault(key, label) != label and not label[:1].isdigit():
            raise ValueError(f"{seen[key]!r} and {label!r} may be one neuron: rename one of them")
    return ids


def _find_time_columns(header: list[str], context: ReadContext) -> tuple[int, int | None]:
    """The column of the time, and that of NEST's offset from it if there is one."""
    if {_NEST_STEP, _NEST_OFFSET} <= set(header) and context.time in (None, _NEST_STEP):
        return header.index(_NEST_STEP), header.index(_NEST_OFFSET)
    if context.time is not None:
        return find_column(context.time, header), None
    candidates = [column for column, heading in enumerate(header) if headings.is_time(heading)]
    if not candidates and len(header) == 2 and context.neuron:
        candidates = [1 - find_column(context.neuron[0], header)]  # the other of the two
    if len(candidates) != 1:
        problem = "several columns" if candidates else "no column"
        raise ValueError(
            f"{problem} of {header} could be the time: give {option_hint('time', 'NAME')}"
        )
    return candidates[0], None


def _read_times(
    columns: Columns, time_column: int, offset_column: int | None, context: ReadContext
) -> Float[np.ndarray, " spikes"]:
    times = columns.times(time_column)
    if offset_column is not None and context.time_step is not None:
        times = times - columns.times(offset_column) / context.time_step
        context.note("NEST's times are in steps, less an offset in ms")
    why = "as asked" if context.time else "by its heading"
    context.note(f"one spike a row: the time is {_names(columns.header, [time_column])}, {why}")
    return times


def _find_id_columns(
    columns: Columns, candidates: list[int], context: ReadContext
) -> tuple[list[int], Ids | None]:
    """Picks the likeliest column of ids, and any others that tell more neurons apart.

    Returns those columns and their joint ids, or no columns and None if no heading names ids.
    """
    header = columns.header
    main = headings.neuron_column(
        [heading if column in candidates else "" for column, heading in enumerate(header)]
    )
    if main is None:
        return [], None
    ids = checked_ids(columns, main)
    if len(ids.codes) > 1 and len(ids.labels) == len(ids.codes) and columns.counts_rows(main):
        report = context.warn if headings.may_count_rows(header[main]) else context.note
        report(f"{header[main]!r} only counts the rows, so each spike is a train of its own")

    prefixes: list[int] = []  # these come first in a label, as in population/id
    for column in candidates:
        if column != main and headings.may_tell_neurons_apart(header[column]):
            finer = _joined_ids(columns, [*prefixes, column, main])
            if len(finer.labels) > len(ids.labels):
                prefixes, ids = [*prefixes, column], finer
    id_columns = [*prefixes, main]
    if prefixes:
        is_sure = all("population" in header[column].casefold() for column in prefixes)
        report = context.note if is_sure else context.warn
        report(
            f"its neurons are told apart by {_names(header, id_columns)} together, since ids recur."
            f" To choose, give {option_hint('neuron', ','.join(header[x] for x in id_columns))}"
        )
    return id_columns, ids


def _joined_ids(columns: Columns, id_columns: list[int]) -> Ids:
    return reduce(Ids.joined, (checked_ids(columns, column) for column in id_columns))


def _without_row_numbers(columns: Columns, unused: list[int], context: ReadContext) -> list[int]:
    """Leaves out the columns that only number the rows, which are worth a note but no warning."""
    numbering = [
        column
        for column in unused
        if headings.may_count_rows(columns.header[column]) and columns.counts_rows(column)
    ]
    if numbering:
        context.note(f"not used, as it only counts the rows: {_names(columns.header, numbering)}")
    return [column for column in unused if column not in numbering]


def _refuse_unknown_ids(header: list[str], unused: list[int], context: ReadContext) -> None:
    """Refuses to take all spikes for one neuron's while an unused column may hold ids."""
    may_hold_ids = not all(headings.is_note(header[column]) for column in unused)
    if may_hold_ids and context.time is None and context.neuron is None:
        raise ValueError(
            f"no column of {header} names the neuron: give {option_hint('neuron', 'NAME')}, or "
            f"{option_hint('time', 'NAME')} if all spikes are one neuron's"
        )


def _refuse_sampled_signal(header: list[str], numeric: list[int], raw: RawTrains) -> None:
    """Refuses a value beside each time if it is named as a signal, or sampled at even steps."""
    steps_by_train = [np.diff(train[:1000]) for train in raw.trains[:100]]
    is_evenly_spaced = bool(steps_by_train) and all(
        len(steps) > 2 and np.allclose(steps, steps_by_train[0][0], rtol=1e-2, atol=0)
        for steps in steps_by_train
    )
    is_nest_multimeter = header[:2] in (["sender", "time_ms"], ["sender", _NEST_STEP])
    is_named_as_signal = any(headings.is_signal(header[column]) for column in numeric)
    if is_nest_multimeter or is_named_as_signal or is_evenly_spaced:
        raise ValueError(
            f"it looks like samples of {_names(header, numeric)}, not like spikes. If each row is "
            f"a spike after all, give {option_hint('time', 'NAME')}"
        )


def _refuse_merged_trials(
    columns: Columns, times: Float[np.ndarray, " spikes"], unused: list[int], id_columns: list[int]
) -> None:
    """Refuses trials that overlap in time. Only trials on one clock can share a train."""
    header = columns.header
    for column in unused:
        if not headings.is_trial(header[column]):
            continue
        trials = group_by_neuron(times, columns.ids(column)).trains
        spans = sorted((trial.min(), trial.max()) for trial in trials)
        starts, ends = np.array(spans).reshape(-1, 2).T
        if (starts[1:] <= ends[:-1]).any():
            names = ",".join(header[x] for x in (column, *id_columns))
            raise ValueError(
                f"its times begin again for each {header[column]!r}, and would be merged. Read it "
                f"with read_trials (fit --trials), or give "
                f"{option_hint('neuron', names)} for a train of each"
            )


def _names(header: Sequence[str], columns: Sequence[int]) -> str:
    """Names columns in a message: by their headings, or else by their numbers."""
    return listed(repr(header[x]) if header[x] else f"column {x + 1}" for x in columns)

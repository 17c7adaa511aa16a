"""Reads text tables with one spike a row, and a column that says to which trial it belongs.

A row without a time stands for a trial without spikes.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from ..context import ReadContext
from ..headings import is_time, neuron_column, unit_of_heading, words_of
from ..raw import STEPS
from ..tables.opening import open_table
from ..tables.table import Table
from ..tables.text import Bytes
from .raw import RawTrials, as_indices, in_natural_order

_TRIAL_WORDS = {"trial", "trials", "sweep", "sample", "example"}
_LABEL_WORDS = {"label", "labels", "class", "target", "condition", "stimulus", "digit"}
_FILLERS = {"id", "no", "nr", "num", "number", "index", "idx", "name"}


class _Roles(NamedTuple):
    """Which column holds what."""

    trial: int
    time: int
    channel: int | None
    label: int | None


def read_trial_table(data: Bytes) -> RawTrials:
    """Reads the bytes of a table whose header is like `trial,time_ms,neuron,label`."""
    context = ReadContext()
    table = open_table(data, _is_header, context)
    roles = _find_roles(table.header)
    if unused := _unused_columns(table, roles):
        context.warn(f"the columns {unused} are not used")
    for message in context.warnings:
        warnings.warn(message, stacklevel=3)
    time_heading = table.header[roles.time]
    if (unit := unit_of_heading(time_heading)) == STEPS:
        raise ValueError(f"the column {time_heading!r} is not in s, ms or us: convert it first")
    if not table.is_row_filled.any():
        raise ValueError("it holds no trials")

    times = table.numbers(roles.time)
    table.require(table.is_filled(roles.trial), "trial")
    is_spike = ~np.isnan(times)
    channels, channel_names = _read_channels(table, roles.channel, is_spike)
    rows_by_trial = _rows_by_trial(table, roles.trial)
    labels = None if roles.label is None else _read_labels(table, roles.label, rows_by_trial)
    spikes_by_trial = (rows[is_spike[rows]] for rows in rows_by_trial.values())
    trials = [(times[rows], channels[rows]) for rows in spikes_by_trial]
    return RawTrials(trials, labels, unit, ids=list(rows_by_trial), channel_names=channel_names)


def _is_header(row: list[str]) -> bool:
    return _find_column(row, _TRIAL_WORDS) is not None and any(map(is_time, row))


def _find_column(header: list[str], vocabulary: set[str]) -> int | None:
    """The first column whose heading is only these words and fillers, as `Trial ID` is."""
    for column, heading in enumerate(header):
        words = set(words_of(heading)) - _FILLERS
        if words and words <= vocabulary:
            return column
    return None


def _find_roles(header: list[str]) -> _Roles:
    trial, label = _find_column(header, _TRIAL_WORDS), _find_column(header, _LABEL_WORDS)
    # Those two are blanked, since `label` would also pass for the heading of the neurons' ids.
    rest = ["" if column in (trial, label) else heading for column, heading in enumerate(header)]
    times = [column for column, heading in enumerate(rest) if is_time(heading)]
    if trial is None or len(times) != 1:
        raise ValueError(
            f"its headings are {header}, but it needs one column for the trial and one for the "
            "time, as in trial,time_ms,neuron,label"
        )
    return _Roles(trial=trial, time=times[0], channel=neuron_column(rest), label=label)


def _unused_columns(table: Table, roles: _Roles) -> list[str]:
    """Names the columns without a role. It refuses any that may be the missing channel."""
    header = table.header
    named = [heading for column, heading in enumerate(header) if heading and column not in roles]
    if named and roles.channel is None:
        raise ValueError(f"no column of {header} names the channel: call that column neuron")
    unnamed = [
        f"column {column + 1}"
        for column, heading in enumerate(header)
        if not (heading or table.is_blank(column))
    ]
    return named + unnamed


def _read_channels(
    table: Table, column: int | None, is_spike: Bool[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " rows"], list[str] | None]:
    """The channel of each row, which is 0 without a column; and the channels' names, if any."""
    channels = np.zeros(table.height, np.int32)
    if column is None:
        return channels, None
    has_channel = table.is_filled(column)
    table.require(is_spike | ~has_channel, "time")
    table.require(~is_spike | has_channel, "neuron")
    rows = is_spike & table.is_row_filled
    channels[rows], names = as_indices(_cells(table, column)[rows].astype(str))
    return channels, names


def _rows_by_trial(table: Table, column: int) -> dict[str, Int[np.ndarray, " _rows"]]:
    """The rows of each trial by its id, with the trials in natural order."""
    filled_rows = np.flatnonzero(table.is_row_filled)
    cells = _cells(table, column)[filled_rows]
    ids = in_natural_order(set(cells))
    index_of = {name: index for index, name in enumerate(ids)}
    trial_of_row = np.array([index_of[name] for name in cells])
    ends = np.bincount(trial_of_row).cumsum()
    return dict(zip(ids, np.split(filled_rows[np.argsort(trial_of_row, kind="stable")], ends[:-1])))


def _read_labels(
    table: Table, column: int, rows_by_trial: dict[str, Int[np.ndarray, " _rows"]]
) -> list[str]:
    """The one label of each trial, which need not be repeated in each of its rows."""
    cells, labels = _cells(table, column), []
    for trial, rows in rows_by_trial.items():
        distinct = sorted(set(cells[rows]) - {""})
        if len(distinct) != 1:
            raise ValueError(f"trial {trial} must have one label, but has {distinct[:5]}")
        labels.append(distinct[0])
    return labels


def _cells(table: Table, column: int) -> Shaped[np.ndarray, " rows"]:
    return np.asarray(table.cells(column))

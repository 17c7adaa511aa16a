"""Text tables with one spike a row, and a column that says to which trial it belongs."""

import warnings

import numpy as np
from numpy.typing import NDArray

from ..headings import is_time, neuron_column, unit_of_heading, words_of
from ..reading import STEPS, Reading
from ..tables.opening import open_table
from ..tables.text import Bytes
from .found import Found, as_indices, in_natural_order

_TRIAL = {"trial", "trials", "sweep", "sample", "example"}
_LABEL = {"label", "labels", "class", "target", "condition", "stimulus", "digit"}
_FILLERS = {"id", "no", "nr", "num", "number", "index", "idx", "name"}


def read_trial_table(data: Bytes) -> Found:
    reading = Reading()
    table = open_table(data, _is_header, reading)
    header = table.header
    trial, label = _column(header, _TRIAL), _column(header, _LABEL)
    others = ["" if place in (trial, label) else name for place, name in enumerate(header)]
    times, channel = [x for x, name in enumerate(others) if is_time(name)], neuron_column(others)
    if trial is None or len(times) != 1:
        raise ValueError(
            f"its headings are {header}, but it needs one column for the trial and one for the "
            "time, as in trial,time_ms,neuron,label"
        )
    unused = [name for x, name in enumerate(others) if x not in (times[0], channel) and name]
    if unused and channel is None:
        raise ValueError(f"no column of {header} names the channel: call that column neuron")
    unused += [
        f"column {x + 1}" for x, name in enumerate(header) if not (name or table.is_blank(x))
    ]
    for message in reading.warnings + [f"the columns {unused} are not used"] * bool(unused):
        warnings.warn(message, stacklevel=3)
    if (unit := unit_of_heading(header[times[0]])) == STEPS:
        raise ValueError(f"the column {header[times[0]]!r} is not in s, ms or us: convert it first")
    if not table.has_row.any():
        raise ValueError("it holds no trials")

    def cells(column: int) -> NDArray:
        return np.asarray(table.cells(column))[table.has_row]

    moments = table.numbers(times[0])
    has_time = ~np.isnan(moments)  # a row without a time stands for a trial without spikes
    table.require(table.is_filled(trial), "trial")
    moments, is_spike = moments[table.has_row], has_time[table.has_row]
    sources, names = np.zeros(len(moments), np.int32), None
    if channel is not None:
        has_channel = table.is_filled(channel)
        table.require(has_time | ~has_channel, "time")
        table.require(~has_time | has_channel, "neuron")
        sources[is_spike], names = as_indices(cells(channel)[is_spike].astype(str))
    ids = in_natural_order(set(cells(trial)))
    place = {name: index for index, name in enumerate(ids)}
    owners = np.array([place[name] for name in cells(trial)])
    rows = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    classes = None if label is None else cells(label)
    labels = None if classes is None else [_label(classes[x], y) for x, y in zip(rows, ids)]
    trials = [(moments[x[is_spike[x]]], sources[x[is_spike[x]]]) for x in rows]
    return Found(trials, labels, unit, ids=ids, sources=names)


def _is_header(row: list[str]) -> bool:
    return _column(row, _TRIAL) is not None and any(map(is_time, row))


def _column(header: list[str], names: set[str]) -> int | None:
    """The first with a heading such as `trial` or `Trial ID`."""
    headings = (set(words_of(heading)) - _FILLERS for heading in header)
    return next((place for place, words in enumerate(headings) if words and words <= names), None)


def _label(cells: NDArray, trial: str) -> str:
    labels = sorted(set(cells) - {""})
    if len(labels) != 1:
        raise ValueError(f"trial {trial} must have one label, but has {labels[:5]}")
    return labels[0]

"""Text tables with one spike a row, and a column that says to which trial it belongs."""

import warnings

import numpy as np
from numpy.typing import NDArray

from ..._common.units import unit_of_heading, words_of
from ..table import is_time, neuron_column
from ..text import Text, parse, split, to_numbers
from .found import Found, as_indices, in_natural_order

_TRIAL = {"trial", "trials", "sweep", "sample", "example"}
_LABEL = {"label", "labels", "class", "target", "condition", "stimulus", "digit"}
_FILLERS = {"id", "no", "nr", "num", "number", "index", "idx", "name"}


def read_trial_table(data: bytes) -> Found:
    text = parse(data, lambda row: _column(row, _TRIAL) is not None and any(map(is_time, row)))
    header = text.header or split(text.comment, text.separator)
    trial, label = _column(header, _TRIAL), _column(header, _LABEL)
    others = ["" if place in (trial, label) else name for place, name in enumerate(header)]
    times, channel = [x for x, name in enumerate(others) if is_time(name)], neuron_column(others)
    if trial is None or len(times) != 1:
        raise ValueError(
            f"its headings are {header}, but it needs one column for the trial and one for the "
            "time, as in trial,time_ms,neuron,label"
        )
    cells, lines = _grid(text, len(header))
    unused = [name for x, name in enumerate(others) if x not in (times[0], channel) and name]
    if unused and channel is None:
        raise ValueError(f"no column of {header} names the channel: call that column neuron")
    unused += [f"column {x + 1}" for x, name in enumerate(header) if not name and cells[:, x].any()]
    if unused:
        warnings.warn(f"the columns {unused} are not used", stacklevel=3)

    moments = to_numbers(cells[:, times[0]].tolist(), lines)
    is_spike = ~np.isnan(moments)  # a row without a time stands for a trial without spikes
    _require(cells[:, trial] != "", lines, "trial")
    sources, names = np.zeros(len(cells), np.int32), None
    if channel is not None:
        _require(is_spike | (cells[:, channel] == ""), lines, "time")
        _require(~is_spike | (cells[:, channel] != ""), lines, "neuron")
        sources[is_spike], names = as_indices(cells[is_spike, channel].astype(str))
    ids = in_natural_order(set(cells[:, trial]))
    place = {name: index for index, name in enumerate(ids)}
    owners = np.array([place[name] for name in cells[:, trial]])
    rows = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    labels = None if label is None else [_label(cells[x, label], y) for x, y in zip(rows, ids)]
    trials = [(moments[x[is_spike[x]]], sources[x[is_spike[x]]]) for x in rows]
    return Found(trials, labels, unit_of_heading(header[times[0]]), ids=ids, sources=names)


def _column(header: list[str], names: set[str]) -> int | None:
    """The first with a heading such as `trial` or `Trial ID`."""
    headings = (set(words_of(heading)) - _FILLERS for heading in header)
    return next((place for place, words in enumerate(headings) if words and words <= names), None)


def _grid(text: Text, width: int) -> tuple[NDArray, NDArray]:
    """The rows that are not blank, and their lines in the file."""
    rows = np.repeat(np.arange(len(text.widths)), text.widths)
    columns = np.arange(len(rows)) - np.repeat(text.widths.cumsum() - text.widths, text.widths)
    cells = np.full((len(text.widths), max(width, text.widths.max(initial=0))), "", object)
    cells[rows, columns] = list(map(str.strip, text.cells))
    if (is_long := (cells[:, width:] != "").any(1)).any():
        raise ValueError(f"line {text.numbers[is_long.argmax()]} has more cells than the header")
    is_filled = (cells != "").any(1)
    if not is_filled.any():
        raise ValueError("it holds no trials")
    return cells[is_filled, :width], text.numbers[is_filled]


def _require(holds: NDArray, lines: NDArray, what: str) -> None:
    if not holds.all():
        raise ValueError(f"line {lines[holds.argmin()]} has no {what}")


def _label(cells: NDArray, trial: str) -> str:
    labels = sorted(set(cells) - {""})
    if len(labels) != 1:
        raise ValueError(f"trial {trial} must have one label, but has {labels[:5]}")
    return labels[0]

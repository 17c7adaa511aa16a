"""The units tables of NWB 2, whose times are in seconds."""

from collections import Counter

import h5py
import numpy as np
from numpy.typing import NDArray

from ..._common.intervals import Intervals
from ..grouping import label_of, require_few_trains
from ..reading import Found, Reading, listed, select
from .arrays import numbers
from .datasets import items_of, values_of
from .variables import choose

_USE = "fit leaves unobserved time out; to all else it looks like silence"


def is_nwb(file: h5py.File) -> bool:
    return "nwb_version" in file.attrs or "units/spike_times_index" in file


def read_nwb(file: h5py.File, reading: Reading) -> Found:
    """`FILE:NAME` picks a table by its path, or units by their ids."""
    groups = items_of(file, h5py.Group)
    tables = [name for name, group in groups.items() if {"spike_times", "id"} <= set(group)]
    if not tables:
        raise ValueError("it is an NWB file without spike times in a units table")
    asked = (reading.name or "").strip("/")
    path = asked if asked in tables else "units" if "units" in tables else choose(tables, None)
    if asked != path and len(tables) > 1:
        others = listed(x for x in tables if x != path)
        reading.warn(f"not used: its other units tables, {others}. FILE:NAME picks one")
    reading.note(f"it is an NWB file: one train for each row of the table {path}")
    table = groups[path]
    labels = _labels(values_of(table["id"]), reading)
    found = Found(_by_row(table, "spike_times"), labels, "s")
    found = found if asked == path else select(found, reading.name)
    observed = [Intervals.always()] * len(found.trains)
    if "obs_intervals" in table:
        by_label = dict(zip(labels, _by_row(table, "obs_intervals")))
        intervals = {label: by_label[label] for label in found.labels or ()}
        _warn_of_unobserved(intervals, reading)
        observed = list(map(Intervals, intervals.values()))
    if len(starts := file.get("intervals/invalid_times/start_time", ())):
        spans = np.column_stack([starts, file["intervals/invalid_times/stop_time"]])
        reading.warn(f"its invalid_times, {_shown(spans)}, count as unobserved. {_USE}")
        observed = [x & Intervals(spans).gaps() for x in observed]
    is_known = len(starts) or "obs_intervals" in table
    return found._replace(observed=[x.spans for x in observed]) if is_known else found


def _by_row(table: h5py.Group, column: str) -> list[NDArray]:
    """A column's index holds the end of each row's part. Without one, a row has one entry."""
    values, rows = numbers(values_of(table[column])), len(table["id"])
    require_few_trains(rows)
    index = table.get(f"{column}_index")
    ends = np.append(0, np.arange(rows) + 1 if index is None else values_of(index).astype(np.int64))
    if (np.diff(ends) < 0).any() or ends[-1] != len(values) or len(ends) != rows + 1:
        raise ValueError(f"its {column}_index does not fit its {column} and its ids")
    return np.split(values, ends[1:-1])[:rows]


def _labels(ids: NDArray, reading: Reading) -> list[str]:
    """Files that join several probes often use an id more than once."""
    names = list(map(label_of, ids))
    shared = {name for name, count in Counter(names).items() if count > 1}
    if shared:
        first = min(shared)
        reading.warn(f"some units share an id, so they are labelled as in {first}#1 and {first}#2")
    seen: Counter[str] = Counter()
    for place, name in enumerate(names):
        seen[name] += 1
        names[place] = f"{name}#{seen[name]}" if name in shared else name
    return names


def _warn_of_unobserved(intervals: dict[str, NDArray], reading: Reading) -> None:
    """Unless each unit was observed from time zero to the end, without a break."""
    end = max((spans.max() for spans in intervals.values() if spans.size), default=0.0)
    partly = {
        label: spans
        for label, spans in intervals.items()
        if not spans.size or (np.append(spans[:, 0], end) > np.append(0, spans[:, 1])).any()
    }
    if partly:
        label, spans = next(iter(partly.items()))
        reading.warn(
            f"by its obs_intervals, the units {listed(partly, 10)} were observed only part of the "
            f"time (unit {label}: {_shown(spans)}). {_USE}"
        )


def _shown(spans: NDArray) -> str:
    return listed((f"{start:g} to {stop:g} s" for start, stop in spans[:4]), 3) or "never"

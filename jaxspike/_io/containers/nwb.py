"""Reads the units tables of NWB 2, with the time in which each unit was observed.

In NWB a *unit* is a neuron, and all times are in seconds.
"""

from collections import Counter

import h5py
import numpy as np
from jaxtyping import Float

from ..._common.intervals import Intervals
from ..context import ReadContext, listed
from ..grouping import label_of, require_few_trains
from ..raw import RawTrains, select_trains
from ..types import Spans
from .arrays import as_numbers
from .hdf5_datasets import groups_of, values_of
from .variables import choose_name

_EFFECT_OF_GAPS = "fit leaves unobserved time out; to all else it looks like silence"


def is_nwb(file: h5py.File) -> bool:
    return "nwb_version" in file.attrs or "units/spike_times_index" in file


def read_nwb(file: h5py.File, context: ReadContext) -> RawTrains:
    """Reads one units table. `FILE:NAME` picks a table by its path, or units by their ids."""
    tables = {
        path: group
        for path, group in groups_of(file).items()
        if {"spike_times", "id"} <= set(group)
    }
    if not tables:
        raise ValueError("it is an NWB file without spike times in a units table")
    asked = (context.name or "").strip("/")
    path = asked if asked in tables else "units" if "units" in tables else choose_name(tables, None)
    if asked != path and len(tables) > 1:
        others = listed(other for other in tables if other != path)
        context.warn(f"not used: its other units tables, {others}. FILE:NAME picks one")
    context.note(f"it is an NWB file: one train for each row of the table {path}")

    table = tables[path]
    labels = _unique_labels(list(map(label_of, values_of(table["id"]))), context)
    raw = RawTrains(_ragged_column(table, "spike_times"), labels, unit="s")
    if asked != path:
        raw = select_trains(raw, context.name)

    observed = None
    if "obs_intervals" in table:
        of_all_units = dict(zip(labels, _ragged_column(table, "obs_intervals")))
        spans_by_label = {label: of_all_units[label] for label in raw.labels or ()}
        _warn_of_unobserved(spans_by_label, context)
        observed = list(map(Intervals, spans_by_label.values()))
    if (valid := _valid_time(file, context)) is not None:
        observed = [time & valid for time in observed or [Intervals.always()] * len(raw.trains)]
    return raw if observed is None else raw._replace(observed=[time.spans for time in observed])


def _ragged_column(table: h5py.Group, column: str) -> list[Float[np.ndarray, "_entries ..."]]:
    """Splits a column into the part of each row.

    NWB joins the parts, and `COLUMN_index` says where each ends. Without it, a row has one entry.
    """
    values, row_count = as_numbers(values_of(table[column])), len(table["id"])
    require_few_trains(row_count)
    index = table.get(f"{column}_index")
    ends = np.arange(row_count) + 1 if index is None else values_of(index).astype(np.int64)
    bounds = np.append(0, ends)
    if (np.diff(bounds) < 0).any() or bounds[-1] != len(values) or len(bounds) != row_count + 1:
        raise ValueError(f"its {column}_index does not fit its {column} and its ids")
    return np.split(values, bounds[1:-1])[:row_count]


def _unique_labels(ids: list[str], context: ReadContext) -> list[str]:
    """Numbers the units that share an id, as they often do in files that join several probes."""
    shared = {name for name, count in Counter(ids).items() if count > 1}
    if shared:
        first = min(shared)
        context.warn(f"some units share an id, so they are labelled as in {first}#1 and {first}#2")
    seen: Counter[str] = Counter()
    labels = []
    for name in ids:
        seen[name] += 1
        labels.append(f"{name}#{seen[name]}" if name in shared else name)
    return labels


def _valid_time(file: h5py.File, context: ReadContext) -> Intervals | None:
    """All time outside the file's `invalid_times`, or None if it has none."""
    starts = file.get("intervals/invalid_times/start_time", ())
    if not len(starts):
        return None
    invalid = np.column_stack([starts, file["intervals/invalid_times/stop_time"]])
    context.warn(f"its invalid_times, {_in_words(invalid)}, count as unobserved. {_EFFECT_OF_GAPS}")
    return Intervals(invalid).gaps()


def _warn_of_unobserved(spans_by_label: dict[str, Spans], context: ReadContext) -> None:
    """Warns unless each unit was observed from time zero to the end, without a break."""
    end = max((spans.max() for spans in spans_by_label.values() if spans.size), default=0.0)

    def has_break(spans: Spans) -> bool:
        starts, stops = spans[:, 0], spans[:, 1]
        return bool((np.append(starts, end) > np.append(0, stops)).any())

    partly = [
        label for label, spans in spans_by_label.items() if not spans.size or has_break(spans)
    ]
    if partly:
        example = partly[0]
        context.warn(
            f"by its obs_intervals, the units {listed(partly, 10)} were observed only part of the "
            f"time (unit {example}: {_in_words(spans_by_label[example])}). {_EFFECT_OF_GAPS}"
        )


def _in_words(spans: Spans) -> str:
    return listed((f"{start:g} to {stop:g} s" for start, stop in spans[:4]), 3) or "never"

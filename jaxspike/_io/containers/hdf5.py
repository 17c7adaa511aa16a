"""The reader of HDF5 files: NWB's units, SONATA's spikes, and any other as named arrays."""

import dataclasses
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._common.intervals import Intervals
from ..._common.units import unit_named
from ..context import RawTrains, ReadContext, require_few_values
from ..ids import Ids, label_of
from .variables import Variable, as_numbers, choose_name, read_variables


def read_hdf5(path: Path, context: ReadContext) -> RawTrains:
    """Reads any HDF5 file. With the option `time`, even NWB and SONATA count as plain arrays."""
    with h5py.File(path, "r") as file:
        groups, name = items_of(file, h5py.Group), context.name and context.name.strip("/")
        context = dataclasses.replace(context, name=name)
        units = {x: group for x, group in groups.items() if {"spike_times", "id"} <= set(group)}
        is_nwb = "nwb_version" in file.attrs or "units/spike_times_index" in file
        if context.time is None and is_nwb and (name in units or not name or name not in file):
            return _read_nwb(file, units, context)
        populations = {
            path.removeprefix("spikes").lstrip("/"): group
            for path, group in groups.items()
            if path.startswith("spikes")
            and "timestamps" in group
            and {"node_ids", "gids"} & set(group)
        }
        if context.time is None and populations:
            return _read_sonata(populations, context)
        if "report" in file and any("mapping" in path for path in groups):
            raise ValueError("it is a SONATA report of sampled values, not a spike file")
        if (
            "spikes/units" in file
            and getattr(file.get("spikes/times"), "dtype", None) == np.object_
        ):
            raise ValueError("it is a set of trials in the Heidelberg layout: use read_trials")
        context.note("it is an HDF5 file")
        variables = {
            path: Variable(x.shape or (), partial(values_of, x), partial(unit_of, x))
            for path, x in items_of(file, h5py.Dataset).items()
            if x.size or not x.is_scale
        }
        return read_variables(variables, context)


def items_of(file: h5py.File, kind: type) -> dict[str, Any]:
    """All groups, or all datasets, at any depth and by their paths."""
    items: dict[str, Any] = {}
    file.visititems(lambda path, item: items.update({path: item} if isinstance(item, kind) else {}))
    return items


def values_of(dataset: h5py.Dataset) -> np.ndarray:
    """Loads a dataset, unless it is too large."""
    require_few_values(dataset.size or 0)
    return np.asarray(dataset[()])


def unit_of(dataset: h5py.Dataset) -> str | None:
    """The unit of time that a dataset's attributes state, if they state one."""
    stated = dataset.attrs.get("units", dataset.attrs.get("unit"))
    if stated is None:
        return None
    word = label_of(np.ravel(stated)[0])
    if (unit := unit_named(word)) is None:
        raise ValueError(f"its times are in {word!r}, not in s, ms or us")
    return unit


def _read_sonata(populations: dict[str, h5py.Group], context: ReadContext) -> RawTrains:
    """Reads one population. `FILE:NAME` picks it, or picks nodes in a file without populations."""
    name = "" if "" in populations else choose_name(populations, context.name)
    group = populations[name]
    context.note(f"it is a SONATA spike file: one train for each node of {name or 'it'} that fires")
    ids = Ids.from_values(values_of(group["node_ids" if "node_ids" in group else "gids"]))
    trains = ids.split(as_numbers(values_of(group["timestamps"])))
    raw = RawTrains(trains, ids.labels, unit_of(group["timestamps"]), usual_unit="ms")
    return raw if name else raw.selected(context.name)


def _read_nwb(file: h5py.File, tables: dict[str, h5py.Group], context: ReadContext) -> RawTrains:
    """Reads one units table, in seconds. `FILE:NAME` picks it by its path, or units by id."""
    if not tables:
        raise ValueError("it is an NWB file without spike times in a units table")
    path = next((x for x in (context.name, "units") if x in tables), None) or choose_name(
        tables, None
    )
    context.note(f"it is an NWB file: one train for each row of the table {path}")
    table, ids = tables[path], list(map(label_of, values_of(tables[path]["id"])))
    counts, seen, labels = Counter(ids), Counter[str](), []
    for name in ids:  # units often share an id in files that join several probes
        seen[name] += 1
        labels.append(f"{name}#{seen[name]}" if counts[name] > 1 else name)
    trains, observed = [x[~np.isnan(x)] for x in _ragged_column(table, "spike_times")], None
    if "obs_intervals" in table:
        observed = list(map(Intervals, _ragged_column(table, "obs_intervals")))
    if len(starts := file.get("intervals/invalid_times/start_time", ())):
        valid = Intervals(
            np.column_stack([starts, file["intervals/invalid_times/stop_time"]])
        ).gaps()
        observed = [time & valid for time in observed or [Intervals.always()] * len(trains)]
    raw = RawTrains(trains, labels, "s", observed=[x.spans for x in observed] if observed else None)
    return raw if context.name == path else raw.selected(context.name)


def _ragged_column(table: h5py.Group, column: str) -> list[np.ndarray]:
    """The part of each row. `COLUMN_index` says where each ends; without it, each is one entry."""
    values, row_count = as_numbers(values_of(table[column])), len(table["id"])
    index = table.get(f"{column}_index")
    ends = np.arange(row_count) + 1 if index is None else values_of(index).astype(np.int64)
    bounds = np.append(0, ends)
    if (np.diff(bounds) < 0).any() or bounds[-1] != len(values) or len(bounds) != row_count + 1:
        raise ValueError(f"its {column}_index does not fit its {column} and its ids")
    return np.split(values, bounds[1:-1])[:row_count]

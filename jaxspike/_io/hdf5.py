"""HDF5 files: the units table of NWB 2, SONATA's spike files, and plain datasets."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._common.units import unit_named
from .recording import Found, group_by_neuron, label_of, require_few_trains, select
from .variables import choose, numbers, of_array, require_few_spikes


def read_hdf5(path: Path, name: str | None, layout: str | None) -> Found:
    with h5py.File(path, "r") as file:
        if "nwb_version" in file.attrs or "units/spike_times" in file:
            return select(_units_table(file), name)
        spikes = file.get("spikes")
        if isinstance(spikes, h5py.Group):
            if "gids" in spikes and "timestamps" in spikes:  # before SONATA had populations
                return select(_population(spikes, "gids"), name)
            groups = {key: x for key, x in spikes.items() if isinstance(x, h5py.Group)}
            if populations := {key: x for key, x in groups.items() if "node_ids" in x}:
                return _population(populations[choose(populations, name)], "node_ids")
        datasets: dict[str, Any] = {}
        file.visititems(
            lambda key, x: datasets.update({key: x} if isinstance(x, h5py.Dataset) else {})
        )
        dataset = datasets[choose(datasets, name and name.lstrip("/"))]
        return of_array(values_of(dataset), layout)._replace(unit=unit_of(dataset))


def values_of(dataset: Any) -> np.ndarray:
    require_few_spikes(dataset.size or 0)
    return np.asarray(dataset[()])


def _units_table(file: h5py.File) -> Found:
    """`spike_times` is in seconds, and its index holds the end of each unit's part."""
    if "units/spike_times" not in file:
        raise ValueError("it is an NWB file without spike times in a units table")
    times, ends, ids = (
        values_of(file["units"][x]) for x in ("spike_times", "spike_times_index", "id")
    )
    require_few_trains(len(ends))
    ends = np.append(0, ends.astype(np.int64))
    if (np.diff(ends) < 0).any() or ends[-1] != len(times):
        raise ValueError("its spike_times_index does not fit its spike_times")
    return Found(np.split(numbers(times), ends[1:-1])[: len(ids)], list(map(label_of, ids)), "s")


def _population(group: h5py.Group, ids: str) -> Found:
    found = group_by_neuron(numbers(values_of(group["timestamps"])), values_of(group[ids]))
    return found._replace(unit=unit_of(group["timestamps"]) or "ms")  # the format's default


def unit_of(dataset: Any) -> str | None:
    stated = dataset.attrs.get("units", dataset.attrs.get("unit"))
    if stated is None:
        return None
    word = label_of(np.ravel(stated)[0])
    if unit_named(word) is None:
        raise ValueError(f"its times are in {word!r}, not in s, ms or us")
    return unit_named(word)

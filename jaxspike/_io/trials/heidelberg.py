"""The HDF5 layout of the Heidelberg data sets, SHD and SSC."""

from pathlib import Path

import h5py

from ..containers.datasets import unit_of, values_of
from ..grouping import label_of
from .found import Found


def read_heidelberg(path: Path) -> Found:
    with h5py.File(path, "r") as file:
        if "spikes/times" not in file or "spikes/units" not in file:
            raise ValueError(
                "it lacks spikes/times or spikes/units, which hold one row a trial; "
                "read_spikes reads a single recording"
            )
        times, units = (values_of(file["spikes"][name]) for name in ("times", "units"))
        if len(times) != len(units):
            raise ValueError(f"it has times for {len(times)} trials, and units for {len(units)}")
        labels = values_of(file["labels"]) if "labels" in file else None
        classes = list(map(label_of, file["extra/keys"][()])) if "extra/keys" in file else None
        unit = unit_of(file["spikes/times"])
    return Found(list(zip(times, units)), labels, unit, usual_unit="s", classes=classes)

"""Reads the HDF5 layout of the Heidelberg data sets, SHD and SSC. Their "units" are channels."""

from pathlib import Path

import h5py

from ..containers.hdf5_datasets import unit_of, values_of
from ..grouping import label_of
from .raw import RawTrials


def read_heidelberg(path: Path) -> RawTrials:
    """Reads the spikes, and the labels and the names of the classes if the file has them."""
    with h5py.File(path, "r") as file:
        if "spikes/times" not in file or "spikes/units" not in file:
            raise ValueError(
                "it lacks spikes/times or spikes/units, which hold one row a trial; "
                "read_spikes reads a single recording"
            )
        times, channels = values_of(file["spikes/times"]), values_of(file["spikes/units"])
        if len(times) != len(channels):
            raise ValueError(f"it has times for {len(times)} trials, and units for {len(channels)}")
        labels = values_of(file["labels"]) if "labels" in file else None
        classes = list(map(label_of, file["extra/keys"][()])) if "extra/keys" in file else None
        unit = unit_of(file["spikes/times"])
    return RawTrials(list(zip(times, channels)), labels, unit, usual_unit="s", classes=classes)

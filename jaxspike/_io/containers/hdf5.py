"""HDF5 files: NWB, SONATA, or plain datasets."""

from functools import partial
from pathlib import Path

import h5py

from ..reading import Found, Reading
from .datasets import items_of, unit_of, values_of
from .nwb import is_nwb, read_nwb
from .sonata import populations_of, read_sonata
from .variables import Variable, read_variables


def read_hdf5(path: Path, reading: Reading) -> Found:
    with h5py.File(path, "r") as file:
        if reading.time is None and is_nwb(file):
            return read_nwb(file, reading)
        if reading.time is None and (populations := populations_of(file)):
            return read_sonata(populations, reading)
        if "report" in file and any("mapping" in x for x in items_of(file, h5py.Group)):
            raise ValueError("it is a SONATA report of sampled values, not a spike file")
        if isinstance(times := file.get("spikes/times"), h5py.Dataset) and times.dtype == object:
            reading.warn("it looks like a set of trials, which read_trials keeps apart")
        reading.note("it is an HDF5 file")
        variables = {
            name: Variable(x.shape or (), partial(values_of, x), partial(unit_of, x))
            for name, x in items_of(file, h5py.Dataset).items()
        }
        return read_variables(
            variables, reading.asking(name=reading.name and reading.name.strip("/"))
        )

"""The reader of HDF5 files. It passes NWB and SONATA on, and takes any other as named arrays."""

import dataclasses
from functools import partial
from pathlib import Path

import h5py

from ..context import ReadContext
from ..raw import RawTrains
from .hdf5_datasets import datasets_of, groups_of, unit_of, values_of
from .nwb import is_nwb, read_nwb
from .sonata import populations_of, read_sonata
from .variables import Variable, read_variables


def read_hdf5(path: Path, context: ReadContext) -> RawTrains:
    """Reads any HDF5 file. With the option `time`, even NWB and SONATA count as plain arrays."""
    with h5py.File(path, "r") as file:
        if context.time is None and is_nwb(file):
            return read_nwb(file, context)
        if context.time is None and (populations := populations_of(file)):
            return read_sonata(populations, context)
        return _read_datasets(file, context)


def _read_datasets(file: h5py.File, context: ReadContext) -> RawTrains:
    if "report" in file and any("mapping" in path for path in groups_of(file)):
        raise ValueError("it is a SONATA report of sampled values, not a spike file")
    if isinstance(times := file.get("spikes/times"), h5py.Dataset) and times.dtype == object:
        context.warn("it looks like a set of trials, which read_trials keeps apart")
    context.note("it is an HDF5 file")
    variables = {
        path: Variable(
            dataset.shape or (), load=partial(values_of, dataset), unit=partial(unit_of, dataset)
        )
        for path, dataset in datasets_of(file).items()
    }
    name = context.name and context.name.strip("/")
    return read_variables(variables, dataclasses.replace(context, name=name))

"""Picks the reader for a file by its content, whatever its extension.

A reader need not name the file in its errors, convert units or sort: `read.py` does that.
"""

from pathlib import Path

import h5py

from .containers.hdf5 import read_hdf5
from .containers.matlab import read_matlab
from .containers.numpy import read_arrays, read_npy
from .context import RawTrains, ReadContext
from .sources import ZIP, first_bytes
from .tables.layouts import read_table
from .tables.text import open_table


def read_file(path: Path, context: ReadContext) -> RawTrains:
    start = first_bytes(path)
    if path.is_dir() or start.startswith(ZIP):
        return read_arrays(path, context)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, context)
    if start.startswith(b"MATLAB"):
        return read_matlab(path, context)
    if h5py.is_hdf5(path):  # its signature need not come first in the file
        return read_hdf5(path, context)
    table = open_table(path, context)
    return (
        read_table(table, context).selected(context.name) if table.cells.shape[1] else RawTrains([])
    )

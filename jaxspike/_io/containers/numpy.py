"""NumPy's .npy and .npz files, and folders of .npy files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..reading import Found, Reading, select
from .arrays import of_cells, require_few_spikes
from .variables import Variable, of_value, read_variables

_PICKLE = "a pickle, which could run code: save plain arrays"


def read_npy(path: Path, reading: Reading) -> Found:
    array = load(path)
    is_samples = array.dtype.kind in "iu" and path.with_name("params.py").exists()
    if is_samples and reading.time_step is None:
        raise ValueError("its times are in samples: give the Kilosort folder instead")
    reading.note("it is a NumPy array")
    return select(of_value(array, reading), reading.name)


def read_npz(path: Path, reading: Reading) -> Found:
    """`FILE:*` takes every array as one train."""
    with np.load(path, allow_pickle=False) as archive:
        if "[Content_Types].xml" in archive:
            raise ValueError("it is a spreadsheet or a document: save the table as CSV")
        if {"format", "indptr", "shape"} <= set(archive) or {"format", "row"} <= set(archive):
            raise ValueError("it is a sparse matrix, so a raster: save toarray(), or spike times")
        variables = {}
        for member in archive.zip.namelist():
            with archive.zip.open(member) as file:
                variables[member.removesuffix(".npy")] = _variable(
                    file, partial(archive.get, member)
                )
        reading.note("it is an archive of NumPy arrays")
        if reading.name != "*":
            return read_variables(variables, reading)
        require_few_spikes(sum(np.prod(x.shape, dtype=float) for x in variables.values()))
        return of_cells([x.values(name) for name, x in variables.items()], reading, list(variables))


def read_folder(folder: Path, reading: Reading) -> Found:
    """Each .npy file is a variable."""
    variables = {}
    for path in sorted(folder.glob("*.npy")):
        with path.open("rb") as file:
            variables[path.stem] = _variable(file, partial(load, path))
    if not variables:
        raise ValueError(
            "it is a folder, and not Kilosort's or phy's: spike_times.npy is missing. To read "
            "several files as one recording, give a pattern such as 'FOLDER/spikes-*.dat'"
        )
    reading.note("it is a folder of NumPy arrays")
    return read_variables(variables, reading)


def load(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise ValueError(f"{path.name} is cut off or damaged ({error})") from error
        raise ValueError(f"it holds {_PICKLE}") from error
    require_few_spikes(array.size)
    return array


def _variable(file: IO[bytes], loader: Callable[[], np.ndarray]) -> Variable:
    """From the header alone: a compressed array may be far larger than its file."""
    if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        return Variable((), loader, refusal="no NumPy array: unpack the zip file first")
    major, _ = file.read(2)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return Variable(shape, loader, refusal=_PICKLE if dtype.hasobject else None)

"""Reads NumPy's .npy and .npz files, and folders of .npy files. It never loads a pickle."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..context import ReadContext
from ..raw import RawTrains, select_trains
from .arrays import StoredArray, read_cells, require_few_spikes
from .variables import Variable, read_array, read_variables

_PICKLE = "a pickle, which could run code: save plain arrays"


def read_npy(path: Path, context: ReadContext) -> RawTrains:
    """Reads one array. `FILE:NAME` picks trains by their labels."""
    array = load_npy(path)
    is_from_kilosort = array.dtype.kind in "iu" and path.with_name("params.py").exists()
    if is_from_kilosort and context.time_step is None:
        raise ValueError("its times are in samples: give the Kilosort folder instead")
    context.note("it is a NumPy array")
    return select_trains(read_array(array, context), context.name)


def read_npz(path: Path, context: ReadContext) -> RawTrains:
    """Reads an archive. `FILE:NAME` picks an array, and `FILE:*` takes each array as one train."""
    with np.load(path, allow_pickle=False) as archive:
        if "[Content_Types].xml" in archive:  # Office's files are zip files too
            raise ValueError("it is a spreadsheet or a document: save the table as CSV")
        if {"format", "indptr", "shape"} <= set(archive) or {"format", "row"} <= set(archive):
            raise ValueError("it is a sparse matrix, so a raster: save toarray(), or spike times")
        variables = {}
        for member in archive.zip.namelist():
            with archive.zip.open(member) as file:
                name = member.removesuffix(".npy")
                variables[name] = _variable(file, load=partial(archive.get, member))
        context.note("it is an archive of NumPy arrays")
        if context.name != "*":
            return read_variables(variables, context)
        require_few_spikes(sum(variable.size for variable in variables.values()))
        arrays = [variable.values(name) for name, variable in variables.items()]
        return read_cells(arrays, context, labels=list(variables))


def read_npy_folder(folder: Path, context: ReadContext) -> RawTrains:
    """Reads a folder in which each .npy file is a variable."""
    variables = {}
    for path in sorted(folder.glob("*.npy")):
        with path.open("rb") as file:
            variables[path.stem] = _variable(file, load=partial(load_npy, path))
    if not variables:
        raise ValueError(
            "it is a folder, and not Kilosort's or phy's: spike_times.npy is missing. To read "
            "several files as one recording, give a pattern such as 'FOLDER/spikes-*.dat'"
        )
    context.note("it is a folder of NumPy arrays")
    return read_variables(variables, context)


def load_npy(path: Path) -> StoredArray:
    """Maps an array into memory, unless it is a pickle or is too large."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise ValueError(f"{path.name} is cut off or damaged ({error})") from error
        raise ValueError(f"it holds {_PICKLE}") from error
    require_few_spikes(array.size)
    return array


def _variable(file: IO[bytes], load: Callable[[], StoredArray]) -> Variable:
    """Describes an array from its header alone: once unpacked it may be far too large."""
    if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        return Variable.unusable("no NumPy array: unpack the zip file first")
    major_version, _ = file.read(2)
    read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return Variable(shape, load, refusal=_PICKLE if dtype.hasobject else None)

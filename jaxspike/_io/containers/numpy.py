"""Reads NumPy's .npy and .npz files, and folders of .npy files. It never loads a pickle."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..context import RawTrains, ReadContext
from ..ids import Ids
from ..recording import with_ends
from ..sources import members_of
from .phy import read_phy
from .variables import Variable, Variables, as_numbers, read_array, read_variables


def read_npy(path: Path, context: ReadContext) -> RawTrains:
    """Reads one array. `FILE:NAME` picks trains by their labels."""
    array = _variable(path).values("it")
    is_from_kilosort = array.dtype.kind in "iu" and path.with_name("params.py").exists()
    if is_from_kilosort and context.time_step is None:
        raise ValueError("its times are in samples: give the Kilosort folder instead")
    context.note("it is a NumPy array")
    return read_array(array, context).selected(context.name)


def read_arrays(path: Path, context: ReadContext) -> RawTrains:
    """Reads an archive or a folder, in which each .npy file is a variable."""
    files = {x.name: x for x in sorted(path.glob("*.npy"))} if path.is_dir() else members_of(path)
    variables = {x[:-4]: _variable(file) for x, file in files.items() if x.endswith(".npy")}
    if not variables:
        raise ValueError(
            "it holds no .npy files, such as Kilosort's spike_times.npy. Save a spreadsheet as "
            "CSV. To read several files, give a pattern such as 'FOLDER/spikes-*.dat'"
        )
    if {"format", "indptr", "shape"} <= set(variables) or {"format", "row"} <= set(variables):
        raise ValueError("it is a sparse matrix, so a raster: save toarray(), or spike times")
    if context.time is None and path.is_dir() and {"spike_times", "spikes.times"} & set(variables):
        return read_phy(path, variables, context)
    if context.time is None and {"type", "t", "start", "end"} <= set(variables) - {context.name}:
        return _read_pynapple(variables, context).selected(context.name)
    context.note("it holds NumPy arrays")
    return read_variables(variables, context)


def _variable(path: Path | zipfile.Path) -> Variable:
    """Describes an array from its header alone: once unpacked it may be far too large."""
    with path.open("rb") as file:
        is_first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            file
        )
    refusal = "a pickle, which could run code: save plain arrays" if dtype.hasobject else None
    return Variable(shape, partial(_load, path), refusal=refusal)


def _load(path: Path | zipfile.Path) -> np.ndarray:
    with path.open("rb") as file:
        return npy.read_array(file, allow_pickle=False)


def _read_pynapple(variables: Variables, context: ReadContext) -> RawTrains:
    """Reads what the `save` of a `TsGroup` or a `Ts` writes. Its times are in seconds."""
    kind = variables["type"].values("type").item()
    if kind not in ("Ts", "TsGroup"):
        raise ValueError(f"it holds a pynapple {kind}, not spike times: save a TsGroup or a Ts")
    context.note(f"it holds a pynapple {kind}")
    times, starts, ends = (as_numbers(variables[x].values(x)) for x in ("t", "start", "end"))
    trains, labels = [times], None
    if kind == "TsGroup":
        ids = Ids.from_values(variables["index"].values("index"))
        labels = Ids.from_values(variables["keys"].values("keys")).labels
        by_label = dict(zip(ids.labels, ids.split(times)))
        trains = [by_label.get(label, times[:0]) for label in labels]
    observed = [with_ends(np.column_stack([starts, ends]), train) for train in trains]
    return RawTrains(trains, labels, "s", observed=observed)

"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py.

A variable is a vector, a matrix or a cell array of vectors. `a.b` names a field of a struct.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from .hdf5 import values_of
from .recording import Found
from .variables import choose, of_array, of_cells, require_few_spikes


def read_matlab(path: Path, name: str | None, layout: str | None) -> Found:
    listed = scipy.io.whosmat(path)
    asked = [x for x in listed if name is not None and x[0] == name.split(".")[0]] or listed
    require_few_spikes(sum(np.prod(shape, dtype=float) for _, shape, _ in asked))
    loaded = scipy.io.loadmat(path, variable_names=[x[0] for x in asked])
    variables = dict(pair for key, _, _ in asked for pair in _flatten(key, loaded[key]))
    value = variables[choose(variables, name)]
    return of_cells(list(value.ravel("F"))) if value.dtype == object else of_array(value, layout)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    for field in value.dtype.names or ():
        yield from _flatten(
            f"{name}.{field}", value[field].item() if value.size == 1 else value[field]
        )
    if value.dtype.kind in "fiuO":
        yield name, value


def read_matlab_hdf5(path: Path, name: str | None, layout: str | None) -> Found:
    with h5py.File(path, "r") as file:
        variables = {}

        def note(key: str, item: Any) -> None:
            is_text = item.attrs.get("MATLAB_class") in (b"char", b"string", b"logical")
            if isinstance(item, h5py.Dataset) and not key.startswith("#") and not is_text:
                variables[key.replace("/", ".")] = item

        file.visititems(note)
        value = _values(variables[choose(variables, name)])
        if value.dtype != object:
            return of_array(value, layout)
        return of_cells([_values(file[reference]) for reference in value.ravel("F")])


def _values(dataset: Any) -> np.ndarray:
    if not isinstance(dataset, h5py.Dataset) or dataset.attrs.get("MATLAB_class") == b"char":
        raise ValueError("a cell holds something other than a vector of times")
    if dataset.attrs.get("MATLAB_empty"):  # what is stored then is the shape
        return np.empty(0)
    return values_of(dataset).T

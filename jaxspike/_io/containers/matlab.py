"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py.

A variable is a vector, a matrix or a cell array of vectors. `a.b` names a field of a struct.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from ..reading import Found, Reading
from .arrays import require_few_spikes
from .datasets import items_of, values_of
from .matlab_sizes import count_values
from .variables import Variable, read_variables

_SPARSE = "a sparse matrix, so a raster: save full(x) and give the width of a bin, or save times"
_OBJECT = "text, or an object such as a table, which only MATLAB can open: save plain arrays"


def read_matlab(path: Path, reading: Reading) -> Found:
    reading.note("it is a MATLAB file")
    if not h5py.is_hdf5(path):  # whatever version its heading names
        return read_variables(_variables_v5(path, reading.name), reading)
    with h5py.File(path, "r") as file:
        return read_variables(dict(_variables_hdf5(file)), reading)


def _variables_v5(path: Path, wanted: str | None) -> dict[str, Variable]:
    """Only loading shows what a struct holds. If one variable is `wanted`, the others can wait."""

    def load_later(name: str) -> np.ndarray:
        return _variables_v5(path, name)[name].values(name)

    shapes = [(name, shape) for name, shape, _ in scipy.io.whosmat(path)]
    names = [name for name, _ in shapes]
    asked = [x for x in names if wanted is not None and x == wanted.split(".")[0]] or names
    require_few_spikes(count_values(path, [name in asked for name in names]))
    with warnings.catch_warnings():
        # SciPy is changing the type of sparse variables, and either type is refused.
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
        loaded = scipy.io.loadmat(path, variable_names=asked)
    others = {x: Variable(shape, partial(load_later, x)) for x, shape in shapes if x not in asked}
    return others | dict(pair for name in asked for pair in _flatten(name, loaded.get(name)))


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    is_plain = type(value) is np.ndarray and value.dtype.kind in "fiubcOV"
    if not is_plain:
        refusal = _SPARSE if scipy.sparse.issparse(value) else _OBJECT
        yield name, Variable((), lambda: value, refusal=refusal)
    elif value.dtype.names is None:
        yield name, Variable(value.shape, lambda: value, is_cells=value.dtype == object)
    for field in (value.dtype.names or ()) if is_plain else ():
        part = value[field].item() if value.size == 1 else value[field]
        yield from _flatten(f"{name}.{field}", part)


def _variables_hdf5(file: h5py.File) -> Iterator[tuple[str, Variable]]:
    sparse = [
        x for x, group in items_of(file, h5py.Group).items() if "MATLAB_sparse" in group.attrs
    ]
    for key, item in [*items_of(file, h5py.Dataset).items(), *((x, None) for x in sparse)]:
        if key.startswith("#") or key.rpartition("/")[0] in sparse:
            continue
        is_text = item is not None and item.attrs.get("MATLAB_class") in (b"char", b"string")
        is_object = is_text or (item is not None and "MATLAB_object_decode" in item.attrs)
        refusal = _SPARSE if item is None else _OBJECT if is_object else None
        shape, is_cells = ((), False) if item is None else (item.shape[::-1], item.dtype == object)
        load = partial(_cells if is_cells else _values, item)
        yield key.replace("/", "."), Variable(shape, load, refusal=refusal, is_cells=is_cells)


def _cells(dataset: Any) -> np.ndarray:
    items = [dataset.file[reference] for reference in values_of(dataset).ravel()]
    require_few_spikes(sum(getattr(item, "size", 0) for item in items))
    cells = np.empty(len(items), object)
    for place, item in enumerate(items):
        cells[place] = _values(item)
    return cells


def _values(dataset: Any) -> np.ndarray:
    if not isinstance(dataset, h5py.Dataset) or dataset.attrs.get("MATLAB_class") == b"char":
        raise ValueError("a cell holds something other than a vector of times")
    if dataset.attrs.get("MATLAB_empty"):  # what is stored then is the shape
        return np.empty(0)
    return values_of(dataset).T

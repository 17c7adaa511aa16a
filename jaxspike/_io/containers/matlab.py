"""Reads MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py.

A variable is a vector, a matrix or a cell array of vectors. `a.b` names a field of a struct.
"""

import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from jaxtyping import Shaped

from ..context import RawTrains, ReadContext, require_few_values
from .hdf5 import items_of, values_of
from .variables import Variable, read_variables

_HEADER_BYTES, _COMPRESSED = 128, 15  # in a v5 file; the second is a type of element
_SPARSE = "a sparse matrix, so a raster: save full(x) and give the width of a bin, or save times"
_OBJECT = "text, or an object such as a table, which only MATLAB can open: save plain arrays"


def read_matlab(path: Path, context: ReadContext) -> RawTrains:
    """Reads a file of any version. The content tells which, since the heading can be wrong."""
    context.note("it is a MATLAB file")
    if not h5py.is_hdf5(path):
        return read_variables(_variables_v5(path, context.name), context)
    with h5py.File(path, "r") as file:
        return read_variables(_variables_v73(file), context)


def _variables_v5(path: Path, wanted: str | None) -> dict[str, Variable]:
    """Lists the variables of a v5 file, and the fields of its structs.

    Only loading shows what a struct holds. So all are loaded, unless one of them is `wanted`.
    """
    names = {name: Variable(shape) for name, shape, _ in scipy.io.whosmat(path)}
    to_load = [name for name in names if name == (wanted or "").split(".")[0]] or list(names)
    _require_few_bytes(path, [name in to_load for name in names])
    # SciPy is changing the type of sparse variables, and either type is refused.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        loaded = scipy.io.loadmat(path, variable_names=to_load)
    variables = dict(item for name in to_load for item in _flatten(name, loaded.get(name)))
    return {name: names[name] for name in names if name not in to_load} | variables


def _require_few_bytes(path: Path, is_wanted: list[bool]) -> None:
    """Unpacks the wanted variables without keeping them, as SciPy cannot see into a cell array."""
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        for wanted in is_wanted:
            kind, length = tag.unpack(file.read(tag.size))
            if wanted and kind == _COMPRESSED:
                packed, decompressor = file.read(length), zlib.decompressobj()
                for start in range(0, length, 2**14):  # each is 17 MB at most, once unpacked
                    total += len(decompressor.decompress(packed[start : start + 2**14]))
                    require_few_values(total / 8)
            else:
                file.seek(length, 1)
                require_few_values((total := total + wanted * length) / 8)


def _flatten(name: str, value: object) -> Iterator[tuple[str, Variable]]:
    """Yields a loaded value under its name, or if it is a struct, each field as `name.field`."""
    # SciPy gives MATLAB's objects and function handles as subclasses of `ndarray`.
    if type(value) is not np.ndarray or value.dtype.kind not in "fiubcOV":
        yield name, Variable(refusal=_SPARSE if scipy.sparse.issparse(value) else _OBJECT)
    elif value.dtype.names is None:
        yield name, Variable(value.shape, lambda: value, is_cells=value.dtype == object)
    else:
        for field in value.dtype.names:
            content = value[field].item() if value.size == 1 else value[field]
            yield from _flatten(f"{name}.{field}", content)


def _variables_v73(file: h5py.File) -> dict[str, Variable]:
    """Lists the variables of a v7.3 file. A struct is a group there, and so is a sparse matrix."""
    sparse = [
        path for path, group in items_of(file, h5py.Group).items() if "MATLAB_sparse" in group.attrs
    ]

    def is_variable(path: str) -> bool:
        parent, _, _ = path.rpartition("/")
        return not path.startswith("#") and parent not in sparse  # "#refs#" has the cells' contents

    datasets = items_of(file, h5py.Dataset)
    by_path = {path: _variable_v73(datasets[path]) for path in filter(is_variable, datasets)}
    by_path |= {path: Variable(refusal=_SPARSE) for path in filter(is_variable, sparse)}
    return {path.replace("/", "."): variable for path, variable in by_path.items()}


def _variable_v73(dataset: h5py.Dataset) -> Variable:
    is_text = dataset.attrs.get("MATLAB_class") in (b"char", b"string")
    is_object = is_text or "MATLAB_object_decode" in dataset.attrs
    is_cells = dataset.dtype == object
    return Variable(
        dataset.shape[::-1],  # MATLAB stores its arrays transposed
        load=partial(_load_cells if is_cells else _load_array, dataset),
        refusal=_OBJECT if is_object else None,
        is_cells=is_cells,
    )


def _load_cells(dataset: h5py.Dataset) -> Shaped[np.ndarray, " cells"]:
    """Loads a cell array, which is stored as a reference to a dataset for each cell."""
    items = [dataset.file[reference] for reference in values_of(dataset).ravel()]
    require_few_values(sum(getattr(item, "size", 0) for item in items))
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = _load_array(item)
    return cells


def _load_array(item: h5py.HLObject) -> np.ndarray:
    if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_class") == b"char":
        raise ValueError("a cell holds something other than a vector of times")
    if item.attrs.get("MATLAB_empty"):  # what is stored then is the shape
        return np.empty(0)
    return values_of(item).T

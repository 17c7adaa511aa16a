"""Reads MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py.

A variable is a vector, a matrix or a cell array of vectors. `a.b` names a field of a struct.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from jaxtyping import Shaped

from ..context import ReadContext
from ..raw import RawTrains
from .arrays import StoredArray, require_few_spikes
from .hdf5_datasets import datasets_of, groups_of, values_of
from .matlab_sizes import count_values
from .variables import Variable, read_variables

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

    def load_later(name: str) -> StoredArray:
        return _variables_v5(path, name)[name].values(name)

    shapes = [(name, shape) for name, shape, _ in scipy.io.whosmat(path)]
    names = [name for name, _ in shapes]
    outermost = None if wanted is None else wanted.split(".")[0]
    to_load = [name for name in names if name == outermost] or names
    require_few_spikes(count_values(path, [name in to_load for name in names]))
    with warnings.catch_warnings():
        # SciPy is changing the type of sparse variables, and either type is refused.
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
        loaded = scipy.io.loadmat(path, variable_names=to_load)
    variables = {
        name: Variable(shape, partial(load_later, name))
        for name, shape in shapes
        if name not in to_load
    }
    for name in to_load:
        variables.update(_flatten(name, loaded.get(name)))
    return variables


def _flatten(name: str, value: object) -> Iterator[tuple[str, Variable]]:
    """Yields a loaded value under its name, or if it is a struct, each field as `name.field`."""
    # SciPy gives MATLAB's objects and function handles as subclasses of `ndarray`.
    if type(value) is not np.ndarray or value.dtype.kind not in "fiubcOV":
        yield name, Variable.unusable(_SPARSE if scipy.sparse.issparse(value) else _OBJECT)
    elif value.dtype.names is None:
        yield name, Variable(value.shape, lambda: value, is_cells=value.dtype == object)
    else:
        for field in value.dtype.names:
            content = value[field].item() if value.size == 1 else value[field]
            yield from _flatten(f"{name}.{field}", content)


def _variables_v73(file: h5py.File) -> dict[str, Variable]:
    """Lists the variables of a v7.3 file. A struct is a group there, and so is a sparse matrix."""
    sparse = [path for path, group in groups_of(file).items() if "MATLAB_sparse" in group.attrs]

    def is_variable(path: str) -> bool:
        parent, _, _ = path.rpartition("/")
        return not path.startswith("#") and parent not in sparse  # "#refs#" has the cells' contents

    datasets = datasets_of(file)
    by_path = {path: _variable_v73(datasets[path]) for path in filter(is_variable, datasets)}
    by_path |= {path: Variable.unusable(_SPARSE) for path in filter(is_variable, sparse)}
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
    require_few_spikes(sum(getattr(item, "size", 0) for item in items))
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = _load_array(item)
    return cells


def _load_array(item: h5py.HLObject) -> StoredArray:
    if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_class") == b"char":
        raise ValueError("a cell holds something other than a vector of times")
    if item.attrs.get("MATLAB_empty"):  # what is stored then is the shape
        return np.empty(0)
    return values_of(item).T

"""Lists and loads the datasets of an HDF5 file, for all the formats that are built on HDF5."""

import h5py
import numpy as np

from ..._common.units import unit_named
from ..grouping import label_of
from .arrays import StoredArray, require_few_spikes


def datasets_of(file: h5py.File) -> dict[str, h5py.Dataset]:
    """All datasets at any depth, by their paths."""
    return {path: item for path, item in _items_of(file) if isinstance(item, h5py.Dataset)}


def groups_of(file: h5py.File) -> dict[str, h5py.Group]:
    """All groups at any depth, by their paths."""
    return {path: item for path, item in _items_of(file) if isinstance(item, h5py.Group)}


def values_of(dataset: h5py.Dataset) -> StoredArray:
    """Loads a dataset, unless it is too large."""
    require_few_spikes(dataset.size or 0)
    return np.asarray(dataset[()])


def unit_of(dataset: h5py.Dataset) -> str | None:
    """The unit of time that a dataset's attributes state, if they state one."""
    stated = dataset.attrs.get("units", dataset.attrs.get("unit"))
    if stated is None:
        return None
    word = label_of(np.ravel(stated)[0])
    if (unit := unit_named(word)) is None:
        raise ValueError(f"its times are in {word!r}, not in s, ms or us")
    return unit


def _items_of(file: h5py.File) -> list[tuple[str, h5py.HLObject]]:
    items: list[tuple[str, h5py.HLObject]] = []
    file.visititems(lambda path, item: items.append((path, item)))
    return items

"""Picks the reader for a file by its content."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._common.foreign import trains_and_labels
from .._common.times import milliseconds
from .._common.units import MILLISECONDS, require_unit, settle_unit
from .arrays import read_npy, read_npz, read_phy
from .errors import blaming
from .hdf5 import read_hdf5
from .layouts import LAYOUTS
from .matlab import read_matlab, read_matlab_hdf5
from .recording import Found, Recording
from .table import read_table

Reader = Callable[[Path, str | None, str | None], Found]

_SIGNATURES: tuple[tuple[bytes, Reader], ...] = (
    (b"MATLAB 7.3", read_matlab_hdf5),
    (b"MATLAB", read_matlab),
    (b"\x89HDF", read_hdf5),
    (b"\x93NUMPY", read_npy),
    (b"PK\x03\x04", read_npz),
)


def read_spikes(source: Any, unit: str | None = None, *, layout: str | None = None) -> Recording:
    """Reads spike trains from text, NumPy, MATLAB, NWB, SONATA or Kilosort files.

    Args:
        source: A path. `FILE:NAME` picks a variable of a container, or trains by their labels.
            Or Neo spike trains, or a pynapple group.
        unit: `"s"`, `"ms"` or `"us"`. Needed unless the file states its unit.
        layout: `"time,neuron"`, `"neuron,time"`, or one train in each of the `"rows"` or
            `"columns"`. Needed only if a table could be read in two ways.

    Returns:
        A list of sorted float64 trains in ms, whose `labels` are the neurons' names or ids.
    """
    require_unit(unit)
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be {' or '.join(LAYOUTS)}, but got {layout!r}")
    if not isinstance(source, str | os.PathLike):
        return _of_objects(source, unit)
    path, name = _path_and_name(os.fspath(source))
    with blaming(source):
        found = _reader(path)(path, name, layout)
        if not len(found.trains):
            raise ValueError("it holds no spike times")
        scale = MILLISECONDS[settle_unit(found.unit, unit)]
        with np.errstate(over="ignore"):
            trains = [np.asarray(train, float) * scale for train in found.trains]
        return Recording(trains, found.labels)


def _of_objects(source: Any, unit: str | None) -> Recording:
    trains, labels = trains_and_labels(source)
    trains = list(trains)
    if any(milliseconds(train, "source") is train for train in trains):
        raise ValueError("source must be a path, Neo spike trains or a pynapple group")
    if unit is not None:
        raise ValueError("these trains carry their own unit, so give none")
    return Recording(trains, labels)


def _path_and_name(source: str) -> tuple[Path, str | None]:
    if os.path.exists(source):
        return Path(source), None
    for place in reversed(range(len(source))):
        if source[place] == ":" and os.path.exists(source[:place]):
            return Path(source[:place]), source[place + 1 :] or None
    raise FileNotFoundError(f"there is no file {source}")


def _reader(path: Path) -> Reader:
    if path.is_dir():
        return read_phy
    with path.open("rb") as file:
        start = file.read(16)
    return next((reader for mark, reader in _SIGNATURES if start.startswith(mark)), read_table)

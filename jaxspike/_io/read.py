"""Picks the reader for a file by its content, and turns what it found into ms."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._common.foreign import trains_and_labels
from .._common.times import milliseconds, positive_time
from .._common.units import MILLISECONDS, require_unit, settle_unit
from .containers.hdf5 import read_hdf5
from .containers.matlab import read_matlab
from .containers.numpy import read_folder, read_npy, read_npz
from .containers.phy import is_phy, read_phy
from .errors import blaming
from .layouts import LAYOUTS
from .reading import STEPS, Found, Reading, option
from .recording import Recording, as_recording
from .sources import files_of, merged, warn_of_other_threads
from .tables.read import read_table

Reader = Callable[[Path, Reading], Found]

_SIGNATURES: tuple[tuple[bytes, Reader], ...] = (
    (b"MATLAB", read_matlab),
    (b"\x93NUMPY", read_npy),
    (b"PK\x03\x04", read_npz),
)


def read_spikes(
    source: Any,
    unit: str | None = None,
    *,
    layout: str | None = None,
    time: str | int | None = None,
    neuron: str | int | Sequence[str | int] | None = None,
    time_step: float | None = None,
) -> Recording:
    """Reads spike trains from text, NumPy, MATLAB, NWB, SONATA or Kilosort files.

    A column that is not used, and a reading that is in doubt, get a warning.

    Args:
        source: A path. `FILE:NAME` picks a variable of a container, or trains by their labels.
            Several files of one recording, as a list or a pattern such as `"spikes-*.dat"`.
            Or Neo spike trains, or a pynapple group.
        unit: `"s"`, `"ms"` or `"us"`. Needed unless the file states its unit.
        layout: `"time,neuron"`, `"neuron,time"`, or one train in each of the `"rows"` or
            `"columns"`. Needed only if a table could be read in two ways.
        time: The column or array of the spike times, by its name. A column also has a number,
            from 1.
        neuron: Likewise, that of the ids. Several, as in `"channel,unit"`, give one train for each
            combination, with a label such as `3/1`.
        time_step: In place of `unit`: the ms in one step, sample or bin, where the file counts
            those, or is a raster.

    Returns:
        A list of sorted float64 trains in ms, whose `labels` are the neurons' names or ids.
    """
    return read_and_explain(source, unit, layout, time, neuron, time_step)[0]


def read_and_explain(
    source: Any, unit: str | None, layout: str | None, time: Any, neuron: Any, time_step: Any
) -> tuple[Recording, list[str]]:
    """Also gives notes on how each file was read, and why."""
    require_unit(unit)
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be {' or '.join(LAYOUTS)}, but got {layout!r}")
    if time_step is not None and unit is not None:
        raise ValueError("give either unit or time_step, which is the unit in ms")
    step = None if time_step is None else positive_time(time_step, "time_step")
    files = files_of(source)
    if files is None:
        return _of_objects(source, unit or step), []

    parts, notes = {}, []
    for path, name in files:
        reading = Reading(name, layout, None if time is None else str(time), _names(neuron), step)
        shown = path if name is None else f"{path}:{name}"
        with blaming(shown):
            found = _in_milliseconds(_reader(path)(path, reading), unit, reading)
            if len(files) == 1 and not len(found.trains):
                raise ValueError("it holds no spike times")
            recording = (
                Recording(found.trains, found.labels, observed=found.observed)
                if len(found.trains)
                else None
            )
        warn_of_other_threads(path, [x for x, _ in files], reading)
        for message in reading.warnings:
            warnings.warn(f"{shown}: {message}", stacklevel=3)
        notes += [f"{path.name}: " * (len(files) > 1) + note for note in reading.notes]
        parts[path, name] = found
    return (recording if recording is not None and len(files) == 1 else merged(parts)), notes


def _names(neuron: Any) -> tuple[str, ...] | None:
    if neuron is None:
        return None
    names = neuron if isinstance(neuron, list | tuple) else str(neuron).split(",")
    return tuple(map(str, names))


def _in_milliseconds(found: Found, unit: str | None, reading: Reading) -> Found:
    if reading.time_step is not None:
        if found.unit not in (None, STEPS):
            raise ValueError(f"its times are in {found.unit}, so give no time_step")
        scale = reading.time_step
        reading.note(f"its times count steps of {scale:g} ms, as given")
    elif found.unit == STEPS:
        raise ValueError(
            "its times are not in s, ms or us, but in steps or another unit: give the ms in one of "
            f"those as {option('time-step', 'MS')}, in place of the unit"
        )
    else:
        settled = settle_unit(found.unit, unit, found.usual_unit)
        why = "as it states" if found.unit else "as given" if unit else "as is usual in its format"
        reading.note(f"its times are in {settled}, {why}")
        scale = MILLISECONDS[settled]
    with np.errstate(over="ignore"):
        trains = [x if scale == 1 else x * scale for x in found.trains]
    return found._replace(
        trains=trains, observed=found.observed and [x * scale for x in found.observed]
    )


def _of_objects(source: Any, unit: Any) -> Recording:
    trains = trains_and_labels(source)[0]
    trains = list(trains) if np.iterable(trains) else [trains]
    if any(milliseconds(train, "source") is train for train in trains):
        raise ValueError("source must be a path, Neo spike trains or a pynapple group")
    if unit is not None:
        raise ValueError("these trains carry their own unit, so give none")
    return as_recording(source, "trains")


def _reader(path: Path) -> Reader:
    if path.is_dir():
        return _read_any_folder
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"\x1f\x8b"):
        raise ValueError("it is compressed with gzip: unpack it first")
    other = read_hdf5 if h5py.is_hdf5(os.fspath(path)) else read_table
    return next((reader for mark, reader in _SIGNATURES if start.startswith(mark)), other)


def _read_any_folder(folder: Path, reading: Reading) -> Found:
    return (read_phy if is_phy(folder) and reading.time is None else read_folder)(folder, reading)

"""`read_spikes`: picks the reader for each file by its content, and converts the result to ms.

To add a format, write a `Reader` in `containers/` and add the first bytes of its files to
`_SIGNATURES`. A format that is built on HDF5 gets a branch in `containers/hdf5.py` instead.
A reader need not name the file in its errors, convert units or sort: that is done here.
"""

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
from .containers.numpy import read_npy, read_npy_folder, read_npz
from .containers.phy import is_phy, read_phy
from .context import ReadContext, option_hint
from .errors import blaming
from .layouts import LAYOUTS
from .raw import STEPS, RawTrains
from .recording import Recording, as_recording
from .sources import SourceFile, find_files, merge_files, warn_of_other_threads

Reader = Callable[[Path, ReadContext], RawTrains]

_SIGNATURES: dict[bytes, Reader] = {
    b"MATLAB": read_matlab,
    b"\x93NUMPY": read_npy,
    b"PK\x03\x04": read_npz,
}
_LONGEST_SIGNATURE = 16  # bytes


def read_spikes(
    source: object,
    unit: str | None = None,
    *,
    layout: str | None = None,
    time: str | int | None = None,
    neuron: str | int | Sequence[str | int] | None = None,
    time_step: float | None = None,
) -> Recording:
    r"""Reads spike trains from text, NumPy, MATLAB, NWB, SONATA or Kilosort files.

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
        neuron: The column or array of the neurons' ids, named in the same way. Several, as in
            `"channel,unit"`, give one train for each combination, with a label such as `3/1`.
        time_step: Instead of `unit`: the ms in one step, sample or bin, where the file counts
            those, or is a raster.

    Returns:
        A `Recording`: a list of sorted float64 trains in ms, whose `labels` are the neurons'
        names or ids.

    Examples:
        This table's heading says that its times are in seconds.

        >>> from pathlib import Path
        >>> import jaxspike as js
        >>> _ = Path("spikes.csv").write_text("neuron,time_s\na,0.5\nb,0.25\na,0.125\n")
        >>> recording = js.read_spikes("spikes.csv")
        >>> recording.labels, recording["a"].tolist()
        (['a', 'b'], [125.0, 500.0])
        >>> js.read_spikes("spikes.csv:b")
        Recording(1 trains [b], 1 spikes)
    """
    recording, _ = read_and_explain(source, unit, layout, time, neuron, time_step)
    return recording


def read_and_explain(
    source: object,
    unit: str | None,
    layout: str | None,
    time: str | int | None,
    neuron: str | int | Sequence[str | int] | None,
    time_step: float | None,
) -> tuple[Recording, list[str]]:
    """Does the work of `read_spikes`, and also returns notes on how each file was read."""
    require_unit(unit)
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be {' or '.join(LAYOUTS)}, but got {layout!r}")
    if time_step is not None and unit is not None:
        raise ValueError("give either unit or time_step, which is the unit in ms")
    step = None if time_step is None else positive_time(time_step, "time_step")
    files = find_files(source)
    if files is None:
        return _read_objects(source, is_unit_given=unit is not None or step is not None), []

    by_file: dict[SourceFile, RawTrains] = {}
    notes: list[str] = []
    for file in files:
        context = ReadContext(
            name=file.name,
            layout=layout,
            time=None if time is None else str(time),
            neuron=_column_names(neuron),
            time_step=step,
        )
        with blaming(file):
            raw = _in_milliseconds(_read_file(file.path, context), unit, context)
            if len(raw.trains):  # checked here, so that an error names the file
                recording = Recording(raw.trains, raw.labels, observed=raw.observed)
            elif len(files) == 1:
                raise ValueError("it holds no spike times")
        warn_of_other_threads(file.path, [other.path for other in files], context)
        for message in context.warnings:
            warnings.warn(f"{file}: {message}", stacklevel=3)
        prefix = f"{file.path.name}: " if len(files) > 1 else ""
        notes += [prefix + note for note in context.notes]
        by_file[file] = raw
    return (recording if len(files) == 1 else merge_files(by_file)), notes


def _read_file(path: Path, context: ReadContext) -> RawTrains:
    """Runs the reader that suits the content of a file or folder, whatever its extension."""
    if path.is_dir():
        if is_phy(path) and context.time is None:
            return read_phy(path, context)
        return read_npy_folder(path, context)
    with path.open("rb") as file:
        start = file.read(_LONGEST_SIGNATURE)
    if start.startswith(b"\x1f\x8b"):
        raise ValueError("it is compressed with gzip: unpack it first")
    for signature, reader in _SIGNATURES.items():
        if start.startswith(signature):
            return reader(path, context)
    if h5py.is_hdf5(os.fspath(path)):  # its signature need not come first in the file
        return read_hdf5(path, context)

    from .tables.read import read_table  # imports pyarrow, which is slow to import

    return read_table(path, context)


def _column_names(neuron: str | int | Sequence[str | int] | None) -> tuple[str, ...] | None:
    """The names in the option `neuron`, which may be a list or have commas between them."""
    if neuron is None:
        return None
    names = neuron if isinstance(neuron, list | tuple) else str(neuron).split(",")
    return tuple(map(str, names))


def _in_milliseconds(raw: RawTrains, unit: str | None, context: ReadContext) -> RawTrains:
    scale = _milliseconds_per_unit(raw, unit, context)
    with np.errstate(over="ignore"):  # `Recording` refuses a time that has become infinite
        trains = [train if scale == 1 else train * scale for train in raw.trains]
    observed = raw.observed and [spans * scale for spans in raw.observed]
    return raw._replace(trains=trains, observed=observed)


def _milliseconds_per_unit(raw: RawTrains, unit: str | None, context: ReadContext) -> float:
    """Settles the unit from what the file states and what the user gave, and notes why."""
    if context.time_step is not None:
        if raw.unit not in (None, STEPS):
            raise ValueError(f"its times are in {raw.unit}, so give no time_step")
        context.note(f"its times count steps of {context.time_step:g} ms, as given")
        return context.time_step
    if raw.unit == STEPS:
        raise ValueError(
            "its times are not in s, ms or us, but in steps or another unit: give the ms in one of "
            f"those as {option_hint('time-step', 'MS')}, in place of the unit"
        )
    settled = settle_unit(raw.unit, unit, raw.usual_unit)
    why = "as it states" if raw.unit else "as given" if unit else "as is usual in its format"
    context.note(f"its times are in {settled}, {why}")
    return MILLISECONDS[settled]


def _read_objects(source: Any, *, is_unit_given: bool) -> Recording:
    """Converts trains that carry their own unit: the untyped objects of Neo and pynapple."""
    trains, _ = trains_and_labels(source)
    trains = list(trains) if np.iterable(trains) else [trains]
    # `milliseconds` returns the very same object if that has no unit.
    if any(milliseconds(train, "source") is train for train in trains):
        raise ValueError("source must be a path, Neo spike trains or a pynapple group")
    if is_unit_given:
        raise ValueError("these trains carry their own unit, so give none")
    return as_recording(source, "trains")

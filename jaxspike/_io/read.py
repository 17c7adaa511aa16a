"""`read_spikes`: reads each file of a source, converts the result to ms, and merges them."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from .._common.foreign import trains_and_labels
from .._common.times import milliseconds
from .context import LAYOUTS, Names, RawTrains, ReadContext
from .errors import blaming
from .recording import Recording, as_recording, from_file
from .sources import SourceFile, find_files, merge_files, unpacked, warn_of_threads


def read_spikes(
    source: object,
    unit: str | None = None,
    *,
    layout: str | None = None,
    time: str | int | None = None,
    neuron: Names | None = None,
    time_step: float | None = None,
) -> Recording:
    r"""Reads spike trains from text, NumPy, MATLAB, NWB, SONATA or Kilosort files.

    A file that could be read in two ways is refused, with the option for each.

    Args:
        source: A path. `FILE:NAME` picks a variable of a container, or trains by their labels.
            Several files of one recording, as a list or a pattern such as `"spikes-*.dat"`.
            Or Neo spike trains, or a pynapple group.
        unit: `"s"`, `"ms"` or `"us"`. Needed unless the file states its unit.
        layout: `"time,neuron"`, `"neuron,time"`, or one train in each of the `"rows"` or
            `"columns"`. With `neuron=1`, each train begins with its id.
        time: The column or array of the spike times, by its name. A column also has a number,
            from 1.
        neuron: The column or array of the neurons' ids, named in the same way. Several, as in
            `"channel,unit"`, give one train for each combination, with a label such as `3/1`.
            `""` says that there are no ids.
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
    neuron: Names | None,
    time_step: float | None,
) -> tuple[Recording, list[str]]:
    """Does the work of `read_spikes`, and also returns notes on how each file was read."""
    options = ReadContext.checked(unit, time_step, time, neuron)
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be {' or '.join(LAYOUTS)}, but got {layout!r}")
    files = find_files(source)
    if files is None:
        return _read_objects(source, is_unit_given=unit is not None or time_step is not None), []

    from .formats import read_file  # imports pandas, which is slow to import

    by_file: dict[SourceFile, RawTrains] = {}
    notes: list[str] = []
    for file in files:
        context = dataclasses.replace(options, name=file.name, layout=layout, notes=[], warnings=[])
        with blaming(file), unpacked(file.path) as path:
            raw = read_file(path, context)
            if len(raw.trains):
                raw = _in_milliseconds(raw, context)
                recording = from_file(raw)
            elif len(files) == 1:
                raise ValueError("it is empty, or holds no spike times")
        warn_of_threads(file.path, [other.path for other in files], context)
        for message in context.warnings:
            warnings.warn(f"{file}: {message}", stacklevel=3)
        prefix = f"{file.path.name}: " if len(files) > 1 else ""
        notes += [prefix + note for note in context.notes]
        by_file[file] = raw
    return (recording if len(files) == 1 else merge_files(by_file, notes)), notes


def _in_milliseconds(raw: RawTrains, context: ReadContext) -> RawTrains:
    scale = context.milliseconds_per_unit(raw.unit, raw.usual_unit)
    with np.errstate(over="ignore"):  # `from_file` refuses a time that has become infinite
        trains = [train if scale == 1 else train * scale for train in raw.trains]
    return raw._replace(trains=trains, observed=raw.observed and [x * scale for x in raw.observed])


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

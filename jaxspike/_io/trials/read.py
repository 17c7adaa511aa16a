"""Picks the reader for a set of trials, and checks what it found."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import require_count
from ..._common.units import MILLISECONDS, require_unit, settle_unit
from ..._model.events import as_trial
from ..errors import blaming
from ..tables.opening import read_text
from .collection import Trials
from .found import Found, as_indices
from .heidelberg import read_heidelberg
from .sensors import SensorSize, read_arrays, read_nmnist
from .table import read_trial_table


def read_trials(
    source: Any,
    unit: str | None = None,
    *,
    channels: int | None = None,
    sensor_size: SensorSize | None = None,
) -> Trials:
    """Reads a data set of trials, with their labels.

    Args:
        source: An HDF5 file in the Heidelberg layout, as SHD is. An N-MNIST folder or zip file.
            A text table or data frame with a `trial` column. Or tonic's events: a data set, a list
            of structured arrays or of `(array, label)` pairs, or one array, also as a .npy file.
        unit: `"s"`, `"ms"` or `"us"`. Needed for a table whose heading does not state it.
        channels: Their number, if the last ones may be silent here; pass `train.channels` for a
            test set.
        sensor_size: `(width, height, polarities)`, for events with an address. An event's channel
            is `(p * height + y) * width + x`.
    """
    require_unit(unit)
    if channels is not None:
        require_count(channels, "channels")
    if isinstance(source, str | os.PathLike):
        if not os.path.exists(source):
            raise FileNotFoundError(f"there is no file or folder {source}")
        with blaming(source):
            return _checked(_of_path(Path(source), sensor_size), unit, channels)
    if hasattr(source, "to_csv"):
        return _checked(read_trial_table(source.to_csv(index=False).encode()), unit, channels)
    if not (hasattr(source, "__len__") and hasattr(source, "__getitem__")):
        raise ValueError(f"source must be a path, a data frame or tonic's events, not {source!r}")
    return _checked(read_arrays(source, sensor_size), unit, channels)


def _of_path(path: Path, sensor_size: SensorSize | None) -> Found:
    if path.is_dir() or path.suffix == ".bin":
        return read_nmnist(path, sensor_size)
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        return read_nmnist(path, sensor_size)
    if start.startswith(b"\x1f\x8b"):
        raise ValueError("it is compressed with gzip: unpack it first")
    if start.startswith(b"\x89HDF"):
        return read_heidelberg(path)
    if start.startswith(b"\x93NUMPY"):
        return read_arrays(np.load(path, allow_pickle=False), sensor_size)
    return read_trial_table(read_text(path))


def _checked(found: Found, unit: str | None, channels: int | None) -> Trials:
    if not found.trials:
        raise ValueError("it holds no trials")
    scale = MILLISECONDS[settle_unit(found.unit, unit, found.usual_unit)]
    ids = found.ids or list(map(str, range(len(found.trials))))
    channels = channels or found.channels
    trials = [
        as_trial((np.asarray(times, float) * scale, sources), channels, f"trial {name}")
        for name, (times, sources) in zip(ids, found.trials)
    ]
    channels = channels or 1 + max(int(sources.max(initial=0)) for _, sources in trials)
    labels, classes = None, None
    if found.labels is not None:
        if np.shape(found.labels) != (len(trials),):
            raise ValueError(
                f"it has {len(trials)} trials, but labels of shape {np.shape(found.labels)}"
            )
        labels, classes = as_indices(found.labels)
    return Trials(trials, channels, labels, classes or found.classes, ids, found.sources)

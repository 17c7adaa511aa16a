"""`read_trials`: picks the reader for a set of trials, and checks what that returns.

To add a format, write a function that returns `RawTrials`, and give it a branch in `_read_path`.
"""

import os
from pathlib import Path

import numpy as np

from ..._common.checks import require_count
from ..._common.units import MILLISECONDS, require_unit, settle_unit
from ..._model.events import as_trial
from ..errors import blaming
from .collection import Trials
from .heidelberg import read_heidelberg
from .raw import RawTrials, as_indices
from .sensors import DataSet, SensorSize, read_nmnist, read_tonic


def read_trials(
    source: object,
    unit: str | None = None,
    *,
    channels: int | None = None,
    sensor_size: SensorSize | None = None,
) -> Trials:
    r"""Reads a data set of trials, with their labels.

    Args:
        source: An HDF5 file in the Heidelberg layout, as SHD is. An N-MNIST folder or zip file.
            A text table or data frame with a `trial` column. Or tonic's events: a data set, a list
            of structured arrays or of `(array, label)` pairs, or one array, also as a .npy file.
        unit: `"s"`, `"ms"` or `"us"`. Needed for a table whose heading does not state it.
        channels: Their number, if the last ones may be silent here; pass `train.channels` for a
            test set.
        sensor_size: `(width, height, polarities)`, for events with an address. An event's channel
            is `(p * height + y) * width + x`.

    Returns:
        `Trials`, with times in ms. Labels and channels that are names become numbers from zero.

    Examples:
        >>> from pathlib import Path
        >>> import jaxspike as js
        >>> rows = ["trial,label,neuron,time_s", "1,yes,0,0.5", "1,yes,2,0.25", "2,no,1,0.125"]
        >>> _ = Path("trials.csv").write_text("\n".join(rows))
        >>> trials = js.read_trials("trials.csv")
        >>> trials
        Trials(2 trials, 3 channels, 3 spikes up to 500 ms, 2 classes)
        >>> trials.classes, trials.labels.tolist()
        (['no', 'yes'], [1, 0])
        >>> times, channels = trials[0]
        >>> times.tolist(), channels.tolist()
        ([250.0, 500.0], [2, 0])
    """
    require_unit(unit)
    if channels is not None:
        require_count(channels, "channels")
    if isinstance(source, str | os.PathLike):
        if not os.path.exists(source):
            raise FileNotFoundError(f"there is no file or folder {source}")
        with blaming(source):
            return _as_trials(_read_path(Path(source), sensor_size), unit, channels)
    if hasattr(source, "to_csv"):  # a data frame
        from .table import read_trial_table  # imports pyarrow, which is slow to import

        return _as_trials(read_trial_table(source.to_csv(index=False).encode()), unit, channels)
    if not isinstance(source, DataSet):
        raise ValueError(f"source must be a path, a data frame or tonic's events, not {source!r}")
    return _as_trials(read_tonic(source, sensor_size), unit, channels)


def _read_path(path: Path, sensor_size: SensorSize | None) -> RawTrials:
    """Runs the reader that suits a folder, or the first bytes of a file."""
    if path.is_dir() or path.suffix == ".bin":
        return read_nmnist(path, sensor_size)
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):  # a zip file
        return read_nmnist(path, sensor_size)
    if start.startswith(b"\x1f\x8b"):
        raise ValueError("it is compressed with gzip: unpack it first")
    if start.startswith(b"\x89HDF"):
        return read_heidelberg(path)
    if start.startswith(b"\x93NUMPY"):
        return read_tonic(np.load(path, allow_pickle=False), sensor_size)

    # These import pyarrow, which is slow to import.
    from ..tables.text import load_bytes
    from .table import read_trial_table

    return read_trial_table(load_bytes(path))


def _as_trials(raw: RawTrials, unit: str | None, channels: int | None) -> Trials:
    """Converts the times to ms, checks and sorts each trial, and numbers the classes."""
    if not raw.trials:
        raise ValueError("it holds no trials")
    scale = MILLISECONDS[settle_unit(raw.unit, unit, raw.usual_unit)]
    ids = raw.ids or list(map(str, range(len(raw.trials))))
    channels = channels or raw.channels
    trials = [
        as_trial((np.asarray(times, float) * scale, sources), channels, f"trial {name}")
        for name, (times, sources) in zip(ids, raw.trials)
    ]
    channels = channels or 1 + max(int(sources.max(initial=0)) for _, sources in trials)
    labels, classes = None, None
    if raw.labels is not None:
        if (shape := np.asarray(raw.labels).shape) != (len(trials),):
            raise ValueError(f"it has {len(trials)} trials, but labels of shape {shape}")
        labels, classes = as_indices(raw.labels)
    return Trials(trials, channels, labels, classes or raw.classes, ids, raw.channel_names)

"""`read_trials`: picks the reader for a set of trials, and checks what that returns.

To add a format, write a function that returns `RawTrials`, and give it a branch in `_read_path`.
"""

import dataclasses
import os
import warnings
from pathlib import Path

import h5py
import numpy as np

from ..._common.checks import require_count
from ..._model.events import as_trial
from ..context import Names, ReadContext, as_names
from ..errors import blaming
from ..ids import label_of
from ..sources import ZIP, first_bytes, unpacked
from .collection import Channels, Trials
from .numbering import RawTrials, as_indices, renumbered
from .sensors import DataSet, SensorSize, read_nmnist, read_tonic


def read_trials(
    source: object,
    unit: str | None = None,
    *,
    channels: int | None = None,
    sensor_size: SensorSize | None = None,
    time: str | int | None = None,
    neuron: Names | None = None,
    trial: Names | None = None,
    label: str | int | None = None,
    time_step: float | None = None,
) -> Trials:
    r"""Reads a data set of trials, with their labels.

    Args:
        source: An HDF5 file in the Heidelberg layout, as SHD is. An N-MNIST folder or zip file.
            A text table or data frame with a `trial` column. Or tonic's events: a data set, a list
            of structured arrays or of `(array, label)` pairs, or one array, also as a .npy file.
            A single file may be packed with zip or gzip.
        unit: `"s"`, `"ms"` or `"us"`. Needed for a table whose heading does not state it.
        channels: Their number, if the last ones may be silent here. For a test set pass
            `train.channels`, which also numbers named channels and classes as they are there.
        sensor_size: `(width, height, polarities)`, for events with an address. An event's channel
            is `(p * height + y) * width + x`.
        time: In a table, the column of the times, as for `read_spikes`.
        neuron: The column of the channels, or several.
        trial: The column of the trials, or several, as in `"session,trial"`.
        label: The column of the classes.
        time_step: Instead of `unit`: the ms in one step or sample, where the times count those.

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
    context = ReadContext.checked(unit, time_step, time, neuron)
    if channels is not None:
        require_count(channels, "channels")
    context = dataclasses.replace(context, trial=as_names(trial), label=str(label or "") or None)
    if isinstance(source, str | os.PathLike):
        if not os.path.exists(source):
            raise FileNotFoundError(f"there is no file or folder {source}")
        with blaming(source), unpacked(Path(source)) as path:
            trials = _as_trials(_read_path(path, sensor_size, context), channels, context)
    elif hasattr(source, "to_csv"):  # a data frame
        trials = _as_trials(
            _read_table(source.to_csv(index=False).encode(), context), channels, context
        )
    elif isinstance(source, DataSet):
        trials = _as_trials(read_tonic(source, sensor_size, context), channels, context)
    else:
        raise ValueError(f"source must be a path, a data frame or tonic's events, not {source!r}")
    for message in context.warnings:
        warnings.warn(message, stacklevel=2)
    return trials


def _read_path(path: Path, sensor_size: SensorSize | None, context: ReadContext) -> RawTrials:
    """Runs the reader that suits a folder, or the first bytes of a file."""
    start = first_bytes(path)
    if path.is_dir() or path.suffix == ".bin" or start.startswith(ZIP):
        return read_nmnist(path, sensor_size)
    if start.startswith(b"\x89HDF"):
        return _read_heidelberg(path)
    if start.startswith(b"\x93NUMPY"):
        return read_tonic(np.load(path, allow_pickle=False), sensor_size, context)
    return _read_table(path, context)


def _read_table(source: Path | bytes, context: ReadContext) -> RawTrials:
    from .table import read_trial_table  # imports pandas, which is slow to import

    return read_trial_table(source, context)


def _read_heidelberg(path: Path) -> RawTrials:
    """Reads the HDF5 layout of the Heidelberg data sets, whose "units" are channels."""
    from ..containers.hdf5 import unit_of, values_of

    with h5py.File(path, "r") as file:
        if "spikes/times" not in file or "spikes/units" not in file:
            raise ValueError(
                "it lacks spikes/times or spikes/units, which hold one row a trial; "
                "read_spikes reads a single recording"
            )
        times, channels = values_of(file["spikes/times"]), values_of(file["spikes/units"])
        if len(times) != len(channels):
            raise ValueError(f"it has times for {len(times)} trials, and units for {len(channels)}")
        labels = values_of(file["labels"]) if "labels" in file else None
        classes = list(map(label_of, file["extra/keys"][()])) if "extra/keys" in file else None
        unit = unit_of(file["spikes/times"])
    return RawTrials(list(zip(times, channels)), labels, unit, usual_unit="s", classes=classes)


def _as_trials(raw: RawTrials, channels: int | None, context: ReadContext) -> Trials:
    """Converts the times to ms, checks and sorts each trial, and numbers channels and classes."""
    if not raw.trials:
        raise ValueError("it holds no trials")
    scale = context.milliseconds_per_unit(raw.unit, raw.usual_unit)
    ids = raw.ids or list(map(str, range(len(raw.trials))))
    sources, channel_names = [sources for _, sources in raw.trials], raw.channel_names
    labels, classes = None, raw.classes
    if raw.labels is not None:
        if (shape := np.asarray(raw.labels).shape) != (len(ids),):
            raise ValueError(f"it has {len(ids)} trials, but labels of shape {shape}")
        labels, names = as_indices(raw.labels)
        classes = names or classes
    if isinstance(channels, Channels):  # those of another set, whose numbering this one takes
        sources = [renumbered(x, channel_names, channels.names, "channel") for x in sources]
        channel_names = channels.names
        if labels is not None and channels.classes is not None:
            labels, classes = (
                renumbered(labels, classes, channels.classes, "class"),
                channels.classes,
            )

    count = channels or raw.channels
    trials = [
        as_trial((np.asarray(times, float) * scale, source), count, f"trial {name}")
        for name, (times, _), source in zip(ids, raw.trials, sources)
    ]
    count = count or 1 + max(int(source.max(initial=0)) for _, source in trials)
    return Trials(trials, count, labels, classes, ids, channel_names)

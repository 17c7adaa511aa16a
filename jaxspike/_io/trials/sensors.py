"""Reads the events of cameras and cochleas: tonic's structured arrays, and the files of N-MNIST.

Each event has a time `t` and an *address*: a column `x`, a row `y` and a polarity `p`. Each address
of the sensor becomes one input channel.
"""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Protocol, TypeGuard, runtime_checkable

import numpy as np
from jaxtyping import Int, Shaped

from ..context import ReadContext
from ..sources import members_of
from .numbering import RawTrial, RawTrials, in_numbering_order

SensorSize = tuple[int, int, int]  # width, height and polarities, as in tonic
_EventArray = Shaped[np.ndarray, " _events"]  # structured, with the fields t and x at least

_NMNIST_SIZE = 34, 34, 2
_OVERFLOW_Y = 240  # a record with this y is no event: it says that the clock has wrapped round
_CLOCK_PERIOD = 2**13  # µs


@runtime_checkable
class DataSet(Protocol):
    """Anything that has a length and can be indexed, as tonic's data sets can."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> object: ...


def read_tonic(source: DataSet, sensor_size: SensorSize | None, context: ReadContext) -> RawTrials:
    """Reads one structured array, or a sequence of them or of pairs of an array and a label."""
    items, labels = _split_off_labels(source)
    arrays = [item for item in items if _is_event_array(item)]
    if len(arrays) != len(items):
        raise ValueError(
            "each trial must be a structured array with the fields t and x, and perhaps y and p; "
            "for pairs of times and channels, use Events.from_trials"
        )
    fields = {field for events in arrays for field in events.dtype.names or ()}
    if unused := sorted(fields - {"t", "x", "y", "p"}):
        context.warn(f"the fields {unused} of the events are not used")
    addresses = list(map(_addresses_of, arrays))
    size = sensor_size or getattr(source, "sensor_size", None) or _size_of_a_row(addresses)
    trials = [
        (events["t"], _channels_of(address, size)) for events, address in zip(arrays, addresses)
    ]
    return RawTrials(trials, labels, usual_unit="us", channels=int(np.prod(size)))


def read_nmnist(path: Path, sensor_size: SensorSize | None) -> RawTrials:
    """Reads a folder or a zip file with a folder for each class, or one `.bin` file."""
    files = {"0.bin": path} if path.suffix == ".bin" and path.is_file() else members_of(path)
    ids = in_numbering_order(name for name in files if name.endswith(".bin"))
    if not ids:
        raise ValueError("it holds no .bin files, as in Train/DIGIT/N.bin")
    folders = [PurePosixPath(path.resolve().name * path.is_dir(), name).parent for name in ids]
    if len(splits := sorted({str(folder.parent) for folder in folders})) > 1:
        raise ValueError(f"it holds several sets of trials, {splits[:5]}: read one of them")
    size, classes = sensor_size or _NMNIST_SIZE, [folder.name for folder in folders]
    trials = [_decode(files[name].read_bytes(), name, size) for name in ids]
    labels = classes if len(set(classes)) > 1 or classes[0].isdigit() else None
    return RawTrials(trials, labels, unit="us", channels=int(np.prod(size)), ids=ids)


def _split_off_labels(source: DataSet) -> tuple[list[object], list[object] | None]:
    """Returns what should be the events of each trial, and their labels if there are any."""
    if _is_event_array(source):
        return [source], None
    items = [source[index] for index in range(len(source))]
    if len(items) == 2 and _is_event_array(items[0]) and np.asarray(items[1]).ndim == 0:
        events, label = items
        return [events], [label]
    pairs = [item for item in items if isinstance(item, tuple | list) and len(item) == 2]
    if items and len(pairs) == len(items):
        return [events for events, _ in pairs], [label for _, label in pairs]
    return items, None


def _decode(data: bytes, name: str, size: SensorSize) -> RawTrial:
    """Decodes a .bin file. An event is 40 bits: x (8), y (8), polarity (1) and µs (23)."""
    if len(data) % 5:
        raise ValueError(f"{name}: it is cut off: an event has 5 bytes, and it has {len(data)}")
    x, y, high, middle, low = np.frombuffer(data, np.uint8).reshape(-1, 5).T.astype(np.int64)
    polarity, clock = high // 128, (high % 128 * 256 + middle) * 256 + low
    is_event = y != _OVERFLOW_Y
    times = clock + _CLOCK_PERIOD * np.cumsum(~is_event)
    return times[is_event], _channels_of(np.stack([x, y, polarity])[:, is_event], size)


def _is_event_array(value: object) -> TypeGuard[_EventArray]:
    return isinstance(value, np.ndarray) and {"t", "x"} <= set(value.dtype.names or ())


def _addresses_of(events: _EventArray) -> Int[np.ndarray, "3 events"]:
    """Rows of x, y and polarity, with zeros for a field that is absent."""
    x, y, polarity = (
        events[field] if field in (events.dtype.names or ()) else np.zeros(len(events))
        for field in ("x", "y", "p")
    )
    addresses = np.stack([x, y, np.where(polarity == -1, 0, polarity)])  # some cameras write -1, 1
    if (addresses != np.round(addresses)).any():
        raise ValueError("the fields x, y and p must hold whole numbers")
    return addresses.astype(np.int64)


def _size_of_a_row(addresses: Sequence[Int[np.ndarray, "3 _events"]]) -> SensorSize:
    """The size of a cochlea. A camera's channels depend on a size that events do not show."""
    x, y, polarity = np.concatenate([np.empty((3, 0), int), *addresses], 1)
    width, height, polarities = (int(row.max(initial=0)) + 1 for row in (x, y, polarity))
    if height == 1 and len(np.unique(polarity)) < 2:  # tonic gives sounds one made-up polarity
        return width, 1, 1
    raise ValueError(
        "give sensor_size=(width, height, polarities), so that all sets of trials number their "
        f"channels alike. These events need {width, height, max(polarities, 2)} at least"
    )


def _channels_of(
    addresses: Int[np.ndarray, "3 events"], size: Sequence[int]
) -> Int[np.ndarray, " events"]:
    """Numbers addresses in the order of tonic's frames: by polarity, then row, then column."""
    if len(size) != 3 or min(size) < 1:
        raise ValueError(f"sensor_size must be (width, height, polarities), but got {size}")
    width, height, polarities = size
    x, y, polarity = addresses
    if polarities == 1 and len(np.unique(polarity)) < 2:
        polarity = np.zeros_like(polarity)
    is_outside = (addresses < 0).any(0) | (x >= width) | (y >= height) | (polarity >= polarities)
    if is_outside.any():
        address = tuple(addresses[:, is_outside.argmax()].tolist())
        raise ValueError(f"an event at (x, y, p) = {address} is outside sensor_size={tuple(size)}")
    return (polarity * height + y) * width + x

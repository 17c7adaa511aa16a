"""Events with an address: tonic's structured arrays, and the files of N-MNIST."""

import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .found import Found, in_natural_order

SensorSize = tuple[int, int, int]  # width, height and polarities, as in tonic

_NMNIST = 34, 34, 2
_OVERFLOW = 240  # in place of y, it marks that the clock has wrapped round
_WRAP = 2**13  # µs


def read_arrays(source: Any, sensor_size: SensorSize | None) -> Found:
    """One structured array, or a sequence of them or of pairs of an array and a label."""
    items = [source] if _is_events(source) else [source[x] for x in range(len(source))]
    if len(items) == 2 and _is_events(items[0]) and np.ndim(items[1]) == 0:
        items = [tuple(items)]
    arrays, labels = items, None
    if items and all(isinstance(x, tuple | list) and len(x) == 2 for x in items):
        arrays, labels = [x[0] for x in items], [x[1] for x in items]
    if not all(map(_is_events, arrays)):
        raise ValueError(
            "each trial must be a structured array with the fields t and x, and perhaps y and p; "
            "for pairs of times and channels, use Events.from_trials"
        )
    known = {"t", "x", "y", "p"}
    if unused := sorted({name for x in arrays for name in x.dtype.names} - known):
        warnings.warn(f"the fields {unused} of the events are not used", stacklevel=3)
    addresses = [_address(x) for x in arrays]
    size = sensor_size or getattr(source, "sensor_size", None) or _smallest_sensor(addresses)
    trials = [(x["t"], _channels(address, size)) for x, address in zip(arrays, addresses)]
    return Found(trials, labels, usual_unit="us", channels=int(np.prod(size)))


def read_nmnist(path: Path, sensor_size: SensorSize | None) -> Found:
    """A folder or a zip file with a folder for each class, or one `.bin` file."""
    size = sensor_size or _NMNIST
    if path.is_dir():
        files = {x.relative_to(path).as_posix(): x for x in path.rglob("*.bin")}
        return _of_files(files, Path.read_bytes, size, path.resolve().name)
    if path.suffix == ".bin":
        return Found([_decode(path.read_bytes(), size)], unit="us", channels=int(np.prod(size)))
    with zipfile.ZipFile(path) as archive:
        members = {x.filename: x for x in archive.infolist() if x.filename.endswith(".bin")}
        return _of_files(members, archive.read, size, "")


def _of_files(
    files: Mapping[str, Any], read: Callable[[Any], bytes], size: SensorSize, folder: str
) -> Found:
    names = in_natural_order([x for x in files if not _is_hidden(PurePosixPath(x))])
    if not names:
        raise ValueError("it holds no .bin files, as in Train/DIGIT/N.bin")
    paths = [PurePosixPath(folder, x) for x in names]
    if len(splits := sorted({str(x.parent.parent) for x in paths})) > 1:
        raise ValueError(f"it holds several sets of trials, {splits[:5]}: read one of them")
    trials = []
    for name in names:
        try:
            trials.append(_decode(read(files[name]), size))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    classes = [x.parent.name for x in paths]
    has_classes = len(set(classes)) > 1 or classes[0].isdigit()
    return Found(
        trials, classes if has_classes else None, "us", channels=int(np.prod(size)), ids=names
    )


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in path.parts)


def _decode(data: bytes, size: SensorSize) -> tuple[NDArray, NDArray]:
    """An event is 40 bits: x (8), y (8), polarity (1) and microseconds (23)."""
    if len(data) % 5:
        raise ValueError(f"it is cut off: an event has 5 bytes, and it has {len(data)}")
    x, y, high, middle, low = np.frombuffer(data, np.uint8).reshape(-1, 5).T.astype(np.int64)
    is_event = y != _OVERFLOW
    times = ((high % 128 * 256 + middle) * 256 + low) + _WRAP * np.cumsum(~is_event)
    return times[is_event], _channels(np.stack([x, y, high // 128])[:, is_event], size)


def _is_events(value: Any) -> bool:
    return isinstance(value, np.ndarray) and {"t", "x"} <= set(value.dtype.names or ())


def _address(events: NDArray) -> NDArray:
    """Rows of x, y and polarity. Some cameras write the polarities as -1 and 1."""
    x, y, p = (
        events[x] if x in (events.dtype.names or ()) else np.zeros(len(events)) for x in "xyp"
    )
    address = np.stack([x, y, np.where(p == -1, 0, p)])
    if (address != np.round(address)).any():
        raise ValueError("the fields x, y and p must hold whole numbers")
    return address.astype(np.int64)


def _smallest_sensor(addresses: Sequence[NDArray]) -> SensorSize:
    joined = np.concatenate([np.empty((3, 0), int), *addresses], 1)
    width, height, polarities = (int(x) + 1 for x in joined.max(1, initial=0))
    if height == 1 and len(np.unique(joined[2])) < 2:  # tonic gives sounds one made-up polarity
        return width, 1, 1
    size = width, height, max(polarities, 2)
    warnings.warn(
        f"the channels are numbered for sensor_size={size}, the smallest that holds these events. "
        "Give sensor_size, so that other trials are numbered alike",
        stacklevel=4,
    )
    return size


def _channels(address: NDArray, size: Sequence[int]) -> NDArray:
    """In the order of tonic's frames: by polarity, then row, then column."""
    if len(size) != 3 or min(size) < 1:
        raise ValueError(f"sensor_size must be (width, height, polarities), but got {size}")
    x, y, p = address
    if size[2] == 1 and len(np.unique(p)) < 2:
        p = np.zeros_like(p)
    is_outside = (address < 0).any(0) | (x >= size[0]) | (y >= size[1]) | (p >= size[2])
    if is_outside.any():
        place = tuple(address[:, is_outside.argmax()].tolist())
        raise ValueError(f"an event at (x, y, p) = {place} is outside sensor_size={tuple(size)}")
    return (p * size[1] + y) * size[0] + x

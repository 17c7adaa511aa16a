"""Finds the files that a source names, and merges several into one recording."""

import glob
import os
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from .._common.intervals import Intervals
from .grouping import in_natural_order
from .reading import Found, Reading, listed
from .recording import Recording

File = tuple[Path, str | None]  # with the NAME of FILE:NAME


def files_of(source: Any) -> list[File] | None:
    """None if the source is not paths."""
    sources = source if isinstance(source, list | tuple) else [source]
    if not sources or not all(isinstance(x, str | os.PathLike) for x in sources):
        return None
    return list(dict.fromkeys(file for x in sources for file in _matches(os.fspath(x))))


def _matches(source: str) -> list[File]:
    colons = [place for place in reversed(range(len(source))) if source[place] == ":"]
    parts = [(source, None), *((source[:x], source[x + 1 :] or None) for x in colons)]
    for path, name in parts:
        if os.path.exists(path):
            return [(Path(path), name)]
    for pattern, name in parts:
        if paths := glob.glob(pattern):
            return [(Path(path), name) for path in in_natural_order(paths)]
    raise FileNotFoundError(f"there is no file {source}")


def merged(parts: dict[File, Found]) -> Recording:
    """Trains with one label are one neuron's. Those without a label are named by their file."""
    pieces, spans = defaultdict(list), defaultdict(list)
    for (path, name), found in parts.items():
        stem, count = path.stem + (f":{name}" if name else ""), len(found.trains)
        unnamed = [stem] if count == 1 else [f"{stem}/{index}" for index in range(count)]
        observed = found.observed or [Intervals.always().spans] * count
        for label, train, pairs in zip(found.labels or unnamed, found.trains, observed):
            pieces[str(label)].append(train)
            spans[str(label)].append(pairs)
    if not pieces:
        raise ValueError(f"none of {listed(path for path, _ in parts)} holds spike times")
    if shared := [label for label, trains in pieces.items() if len(trains) > 1]:
        warnings.warn(
            f"the neurons {listed(shared, 10)} are in several files, and their spikes are merged",
            stacklevel=4,
        )
    labels = in_natural_order(list(pieces))
    trains, observed = ([np.concatenate(x[label]) for label in labels] for x in (pieces, spans))
    is_known = any(found.observed for found in parts.values())
    return Recording(trains, labels, observed=observed if is_known else None)


def warn_of_other_threads(path: Path, read: list[Path], reading: Reading) -> None:
    """NEST writes LABEL-RECORDER-THREAD.dat, each with the neurons of one thread."""
    name = re.fullmatch(r"(.+-\d+-)\d+(\.dat|\.gdf)", path.name)
    if name is None or path != read[0]:
        return
    pattern = f"{glob.escape(name[1])}[0-9]*{name[2]}"
    if others := sorted(set(path.parent.glob(pattern)) - set(read)):
        reading.warn(
            f"{listed(x.name for x in others)} may hold other neurons of this recording, as "
            f"NEST writes one file a thread. For all, give '{path.with_name(name[1])}*{name[2]}'"
        )

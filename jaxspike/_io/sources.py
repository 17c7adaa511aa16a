"""Finds the files that the `source` of `read_spikes` names, and merges them into one recording."""

import glob
import os
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._common.intervals import Intervals
from .context import ReadContext, listed
from .grouping import in_natural_order
from .raw import RawTrains
from .recording import Recording


class SourceFile(NamedTuple):
    """The two parts of `FILE:NAME`, where the name picks a variable or some trains."""

    path: Path
    name: str | None

    def __str__(self) -> str:
        return str(self.path) if self.name is None else f"{self.path}:{self.name}"


def find_files(source: object) -> list[SourceFile] | None:
    """The distinct files that paths or patterns name, or None if `source` is something else."""
    items = source if isinstance(source, list | tuple) else [source]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    if not paths or len(paths) < len(items):
        return None
    return list(dict.fromkeys(file for path in paths for file in _matches(path)))


def _matches(source: str) -> list[SourceFile]:
    """A path may hold colons too, so each colon is tried as the divider, from the last."""
    colons = [index for index in reversed(range(len(source))) if source[index] == ":"]
    splits = [(source, None), *((source[:colon], source[colon + 1 :] or None) for colon in colons)]
    for path, name in splits:
        if os.path.exists(path):
            return [SourceFile(Path(path), name)]
    for pattern, name in splits:
        if paths := glob.glob(pattern):
            return [SourceFile(Path(path), name) for path in in_natural_order(paths)]
    raise FileNotFoundError(f"there is no file {source}")


def merge_files(by_file: dict[SourceFile, RawTrains]) -> Recording:
    """Joins the trains of several files, all in ms. Trains with one label are one neuron's."""
    trains, spans = defaultdict(list), defaultdict(list)
    for file, raw in by_file.items():
        labels = raw.labels or _labels_from_file_name(file, len(raw.trains))
        observed = raw.observed or [Intervals.always().spans] * len(raw.trains)
        for label, train, train_spans in zip(labels, raw.trains, observed):
            trains[str(label)].append(train)
            spans[str(label)].append(train_spans)
    if not trains:
        raise ValueError(f"none of {listed(file.path for file in by_file)} holds spike times")
    if shared := [label for label, parts in trains.items() if len(parts) > 1]:
        warnings.warn(
            f"the neurons {listed(shared, 10)} are in several files, and their spikes are merged",
            stacklevel=4,
        )
    labels = in_natural_order(trains)
    has_observed = any(raw.observed for raw in by_file.values())
    return Recording(
        [np.concatenate(trains[label]) for label in labels],
        labels,
        observed=[np.concatenate(spans[label]) for label in labels] if has_observed else None,
    )


def _labels_from_file_name(file: SourceFile, count: int) -> list[str]:
    """Labels that keep the unlabelled trains of one file apart from those of the others."""
    stem = file.path.stem + (f":{file.name}" if file.name else "")
    return [stem] if count == 1 else [f"{stem}/{index}" for index in range(count)]


def warn_of_other_threads(path: Path, paths_read: list[Path], context: ReadContext) -> None:
    """Warns, at the first file, if only some files of a NEST recording are being read.

    NEST writes LABEL-RECORDER-THREAD.dat, each with the neurons of one thread.
    """
    match = re.fullmatch(r"(.+-\d+-)\d+(\.dat|\.gdf)", path.name)
    if match is None or path != paths_read[0]:
        return
    prefix, suffix = match.groups()
    all_threads = path.parent.glob(f"{glob.escape(prefix)}[0-9]*{suffix}")
    if unread := sorted(set(all_threads) - set(paths_read)):
        context.warn(
            f"{listed(other.name for other in unread)} may hold other neurons of this recording, "
            f"as NEST writes one file a thread. For all, give '{path.with_name(prefix)}*{suffix}'"
        )

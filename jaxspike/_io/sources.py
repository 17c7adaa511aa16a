"""Finds and unpacks the files that a `source` names, and merges several into one recording."""

import glob
import gzip
import os
import re
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._common.intervals import Intervals
from .context import RawTrains, ReadContext, listed, require_few_values
from .ids import are_disjoint, in_natural_order
from .recording import Recording, from_file

ZIP = b"PK\x03\x04"  # the first bytes of such a file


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


def first_bytes(path: Path) -> bytes:
    """Enough of a file to tell its format. A folder has none."""
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(16)


def members_of(path: Path) -> dict[str, Path | zipfile.Path]:
    """The files in a folder or a zip file by their paths, without those that a system hides."""
    root = path if path.is_dir() else zipfile.Path(path)
    if isinstance(root, Path):
        names = [file.relative_to(root).as_posix() for file in root.rglob("*") if file.is_file()]
    else:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
    return {name: root / name for name in names if not re.search(r"(^|/)(\.|__MACOSX)", name)}


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Provides the path itself, or a copy of the one file that a gzip or zip file holds."""
    start = first_bytes(path)
    members = list(members_of(path).values()) if start.startswith(ZIP) else []
    is_zipped = len(members) == 1 and members[0].suffix not in (".npy", ".bin")
    if not (is_zipped or start.startswith(b"\x1f\x8b")):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "unpacked")
        with (
            members[0].open("rb") if is_zipped else gzip.open(path) as packed,
            copy.open("wb") as file,
        ):
            while block := packed.read(2**20):
                require_few_values(file.tell() / 8)
                file.write(block)
        yield copy


def merge_files(by_file: dict[SourceFile, RawTrains], notes: list[str]) -> Recording:
    """Joins the trains of several files, all in ms.

    A label that recurs is one neuron's only if the files are parts of one recording. Otherwise each
    label begins with the name of its file, as do those of trains that have no label.
    """
    names = dict(zip(by_file, _short_names(list(by_file))))
    all_labels = [label for raw in by_file.values() for label in raw.labels or ()]
    is_apart = len(set(all_labels)) < len(all_labels) and not _are_parts(by_file)
    trains, spans = defaultdict(list), defaultdict(list)
    for file, raw in by_file.items():
        if not (len(raw.trains) or all_labels):  # with a file for each neuron, this one is silent
            raw = RawTrains([np.empty(0)])
        labels = list(map(str, raw.labels or range(len(raw.trains))))
        if raw.labels is None and len(labels) == 1:
            labels = [names[file]]
        elif raw.labels is None or is_apart:
            labels = [f"{names[file]}/{label}" for label in labels]
        observed = raw.observed or [Intervals.always().spans] * len(labels)
        for label, train, train_spans in zip(labels, raw.trains, observed):
            trains[label].append(train)
            spans[label].append(train_spans)
    if not any(len(raw.trains) for raw in by_file.values()):
        raise ValueError(f"none of {listed(file.path for file in by_file)} holds spike times")
    if any(len(parts) > 1 for parts in trains.values()):
        notes.append("the files follow each other in time, so their trains are joined by label")
    labels = in_natural_order(trains)
    has_observed = any(raw.observed for raw in by_file.values())
    all_spans = [np.concatenate(spans[label]) for label in labels] if has_observed else None
    joined = [np.concatenate(trains[label]) for label in labels]
    return from_file(RawTrains(joined, labels, observed=all_spans))


def _are_parts(by_file: dict[SourceFile, RawTrains]) -> bool:
    """Whether files follow each other on one clock. A sorter numbers each folder anew."""
    if any(file.path.is_dir() for file in by_file):
        return False
    times = [np.concatenate([[], *raw.trains]) for raw in by_file.values()]
    has_a_train = any(len(train) > 1 for raw in by_file.values() for train in raw.trains)
    return has_a_train and are_disjoint(times)


def _short_names(files: list[SourceFile]) -> list[str]:
    """Names that tell files apart: their stems if those do, or else their paths."""
    paths = [os.path.abspath(file.path) for file in files]
    root = os.path.commonpath([os.path.dirname(path) for path in paths])
    relative = [Path(path).relative_to(root) for path in paths]
    for parts in (
        [Path(x.stem) for x in relative],
        [x.with_suffix("") for x in relative],
        relative,
    ):
        names = [str(SourceFile(part, file.name)) for part, file in zip(parts, files)]
        if len(set(names)) == len(names):
            break
    return names


def warn_of_threads(path: Path, paths_read: list[Path], context: ReadContext) -> None:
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

"""Writes files so that a crash or a full disk leaves the previous one whole."""

import csv
import io
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path

from numpy.typing import ArrayLike

from .._model.spikes import Spikes
from .recording import as_recording


def write_atomically(path: str | os.PathLike, data: bytes) -> None:
    write_together({Path(path): data})


def write_together(files: dict[Path, bytes]) -> None:
    """Replaces no file until all are on the disk."""
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp") for path in files}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def write_spikes(path: str | os.PathLike, trains: Spikes | Iterable[ArrayLike]) -> None:
    """Writes trains as CSV with the columns `neuron,time_ms`, under their labels if any."""
    write_atomically(path, as_csv(trains))


def as_csv(trains: Spikes | Iterable[ArrayLike]) -> bytes:
    recording, text = as_recording(trains, "trains"), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["neuron", "time_ms"])
    for label, train in zip(recording.labels, recording):
        cell = as_cell(label)
        writer.writerows((cell, time) for time in train.tolist())
    return text.getvalue().encode()


def as_cell(label: str) -> str:
    """A spreadsheet would run a label such as =1+1 as a formula, and # begins a comment."""
    is_formula = re.match(r"[=+\-@'#]", label) and not re.fullmatch(r"-\d+", label)
    return "'" + label if is_formula else label

"""`write_spikes`, and the atomic writes through which every file of the library is saved.

A crash or a full disk leaves the previous file whole.
"""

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


def write_spikes(path: str | os.PathLike[str], trains: Spikes | Iterable[ArrayLike]) -> None:
    """Writes trains as CSV, with one spike a row and the columns `neuron,time_ms`.

    `read_spikes` gives the same times back. A neuron without spikes has no row.

    Args:
        path: The file to write. Any folders on the way to it are made.
        trains: A `Recording`, `Spikes`, or one list of times in ms a neuron. Trains without labels
            are numbered from zero.

    Examples:
        >>> from pathlib import Path
        >>> import jaxspike as js
        >>> js.write_spikes("spikes.csv", js.Recording([[5.0, 30.0], [12.5]], ["retina", "lgn"]))
        >>> print(Path("spikes.csv").read_text())
        neuron,time_ms
        retina,5.0
        retina,30.0
        lgn,12.5
    """
    write_atomically(path, _as_csv(trains))


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Writes one file whole, or not at all."""
    write_together({Path(path): data})


def write_together(files: dict[Path, bytes]) -> None:
    """Writes several files under temporary names, and replaces none until all are on the disk."""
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


def as_cell(label: str) -> str:
    """Puts an apostrophe before a label that would be misread in a CSV file.

    A spreadsheet would run a label such as =1+1 as a formula, and # begins a comment.
    """
    is_special = re.match(r"[=+\-@'#]", label) and not re.fullmatch(r"-\d+", label)
    return "'" + label if is_special else label


def _as_csv(trains: Spikes | Iterable[ArrayLike]) -> bytes:
    recording, text = as_recording(trains, "trains"), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["neuron", "time_ms"])
    for label, train in zip(recording.labels, recording):
        cell = as_cell(label)
        writer.writerows((cell, time) for time in train.tolist())
    return text.getvalue().encode()

"""`write_spikes`, and the atomic writes through which every file of the library is saved.

A crash or a full disk leaves the previous file whole.
"""

import io
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote

from numpy.typing import ArrayLike

from .._model.spikes import Spikes
from .recording import Recording, as_recording

HEADINGS = ("neuron", "time_ms")
OBSERVED_HEADINGS = ("observed_from_ms", "observed_to_ms")

# Where a cell would begin, under any separator, with a formula, a comment or the mark itself.
_CELL_START, _SPECIAL = r"(^|[;,|])", r"""(?=[\s"]*[=+\-@'#])"""
_UNPRINTABLE = r"[\0-\x1f\x7f\ufeff]|%(?=[0-9A-Fa-f]{2})"


def write_spikes(path: str | os.PathLike[str], trains: Spikes | Iterable[ArrayLike]) -> None:
    """Writes trains as CSV, with one spike a row and the columns `neuron,time_ms`.

    `read_spikes` gives the same `Recording` back. A neuron without spikes has a row without a time.
    Each `observed` interval has one too, with its ends in two further columns.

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
        "retina",5.0
        "retina",30.0
        "lgn",12.5
    """
    write_atomically(path, _as_csv(as_recording(trains, "trains")))


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Writes one file whole, or not at all."""
    write_together({Path(path): data})


def write_together(files: dict[Path, bytes]) -> None:
    """Writes several files under temporary names, and replaces none until all are on the disk.

    A link is followed, a file keeps its permissions, and a pipe or a device is written in place.
    """
    in_place = [path for path in files if path.exists() and not path.is_file()]
    targets = {Path(os.path.realpath(x)): data for x, data in files.items() if x not in in_place}
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.tmp") for path in targets}
    try:
        for path, draft in drafts.items():
            _write_draft(draft, targets[path], path)
        for path in in_place:
            path.write_bytes(files[path])
        for path, draft in drafts.items():
            os.replace(draft, path)
    finally:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()


def _write_draft(draft: Path, data: bytes, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.exists():
        target.open("ab").close()  # a file that may not be written is not replaced either
        draft.touch(0o600)
        for owner in (-1, target.stat().st_uid):  # only root can keep the owner too
            with suppress(OSError, AttributeError):
                os.chown(draft, owner, target.stat().st_gid)
        shutil.copymode(target, draft)
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def as_cell(label: str) -> str:
    """Marks with an apostrophe each place where a spreadsheet could take a label for a formula.

    Control characters, which would end its line or its cell, are written as in a URL.
    """
    if re.fullmatch(r"-\d+", label):
        return label
    printable = re.sub(_UNPRINTABLE, lambda match: quote(match[0]), label)
    return re.sub(_CELL_START + _SPECIAL, r"\1'", printable) or "'"


def from_cell(cell: str) -> str:
    """The label for which `as_cell` gives this cell, or else the cell as it is."""
    if cell.isalnum():
        return cell
    label = unquote(re.sub(_CELL_START + "'", r"\1", cell))
    return label if as_cell(label) == cell else cell


def _as_csv(recording: Recording) -> bytes:
    # Quotes tell the reader to take the labels, and their order, as they are.
    labels, text = recording.labels, io.StringIO()
    are_numbers = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", label) for label in labels)
    is_plain = are_numbers and labels == sorted(labels, key=int)
    print(*HEADINGS, *OBSERVED_HEADINGS * bool(recording.observed), sep=",", file=text)
    padding = ",," * bool(recording.observed)
    for index, (label, train) in enumerate(zip(labels, recording)):
        spans = recording.observed[index].tolist() if recording.observed else []
        cell = label if is_plain else '"' + as_cell(label).replace('"', '""') + '"'
        text.writelines(f"{cell},,{start!r},{stop!r}\n" for start, stop in spans)
        times = map(repr, train.tolist()) if len(train) or len(spans) else [""]
        text.writelines(f"{cell},{time}{padding}\n" for time in times)
    return text.getvalue().encode()

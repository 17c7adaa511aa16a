"""The container of models and checkpoints: an .npz file of plain arrays and one JSON header.

The header says what kind of file it is, and in which version of that kind's format. Nothing is
pickled, so opening a file runs no code.
"""

import io
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._common.types import Json
from .._version import __version__

NamedArrays = dict[str, np.ndarray]

_MOST_BYTES = 2**33  # once unpacked


def pack(kind: str, version: int, header: Json, arrays: Mapping[str, ArrayLike]) -> bytes:
    """The bytes of an archive of this `kind`, which is "model" or "checkpoint"."""
    preamble = {"format": f"jaxspike {kind}", "version": version, "written_by": __version__}
    # With any other type, mypy fears that one of the names is the flag `allow_pickle`.
    members: dict[str, Any] = {"header": np.array(json.dumps(preamble | header)), **arrays}
    file = io.BytesIO()
    np.savez(file, **members)
    return file.getvalue()


def unpack(
    path: str | os.PathLike[str], kind: str, newest_version: int
) -> tuple[Json, NamedArrays]:
    """Reads the header and the arrays. It refuses another kind of file, and a newer format."""
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"it is cut off, or is not a jaxspike {kind}")
    with np.load(path, allow_pickle=False) as archive:
        if sum(member.file_size for member in archive.zip.infolist()) > _MOST_BYTES:
            raise ValueError("it is over the limit of 8 GiB")
        header = json.loads(str(archive["header"])) if "header" in archive else {}
        if not isinstance(header, dict) or header.get("format") != f"jaxspike {kind}":
            raise ValueError(f"it is not a jaxspike {kind}")
        if header["version"] > newest_version:
            raise ValueError(
                f"it has format version {header['version']}, from jaxspike "
                f"{header['written_by']}, and this release reads up to {newest_version}: upgrade"
            )
        return header, {name: archive[name] for name in archive if name != "header"}

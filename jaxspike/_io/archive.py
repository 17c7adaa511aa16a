"""A versioned .npz of plain arrays and one JSON header. Nothing in it is pickled."""

import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from .._version import __version__

_LARGEST = 2**33  # bytes, unpacked


def pack(kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    stamped = {"format": f"jaxspike {kind}", "version": version, "written_by": __version__}
    file = io.BytesIO()
    np.savez(file, header=np.array(json.dumps(stamped | header)), **arrays)
    return file.getvalue()


def unpack(
    path: str | os.PathLike, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"it is cut off, or is not a jaxspike {kind}")
    with np.load(path, allow_pickle=False) as archive:
        if sum(member.file_size for member in archive.zip.infolist()) > _LARGEST:
            raise ValueError("it is over the limit of 8 GiB")
        header = json.loads(str(archive["header"])) if "header" in archive else {}
        if not isinstance(header, dict) or header.get("format") != f"jaxspike {kind}":
            raise ValueError(f"it is not a jaxspike {kind}")
        if header["version"] > newest:
            raise ValueError(
                f"it has format version {header['version']}, from jaxspike "
                f"{header['written_by']}, and this release reads up to {newest}: upgrade"
            )
        return header, {name: archive[name] for name in archive if name != "header"}

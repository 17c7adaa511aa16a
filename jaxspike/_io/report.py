"""`Report`, the result of a whole job: its numbers, a summary to read and a figure to save."""

import dataclasses
import io
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._common.types import Json
from .._version import __version__
from .write import write_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Report:
    """The result of a demo, a fit or an experiment.

    Attributes:
        name: The stem of its files.
        numbers: What was measured, with the seed and settings that give it again.
        summary: The same in words.
        figure: A matplotlib figure.
    """

    name: str
    numbers: Json
    summary: str
    figure: "Figure"

    def __repr__(self) -> str:
        return self.summary

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Writes the numbers as JSON and the figure as PNG into `folder`. Returns the paths."""
        files = {Path(folder) / name: data for name, data in self._files().items()}
        write_together(files)
        return list(files)

    def _files(self) -> dict[str, bytes]:
        """The content of each file that `save` writes, by its name. A subclass may add more."""
        numbers = (as_json(self.numbers) + "\n").encode()
        return {f"{self.name}.json": numbers, f"{self.name}.png": as_png(self.figure)}


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of this size in inches. pyplot does not know of it, so no window opens."""
    from matplotlib.figure import Figure  # slow to import

    return Figure((width, height), layout="constrained")


def as_png(figure: "Figure") -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def as_json(numbers: Json) -> str:
    """Strict JSON, with null for NaN and infinity, and with the version that wrote it."""
    return json.dumps(_plain(numbers | {"jaxspike": __version__, "format_version": 1}))


def _plain(value: object) -> object:
    """Turns NumPy's values into Python's, and floats that are not finite into None."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value

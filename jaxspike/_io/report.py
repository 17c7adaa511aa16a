"""What a command produces: numbers, a summary to read, and files."""

import dataclasses
import io
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from .write import write_together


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
    numbers: dict[str, Any]
    summary: str
    figure: Any

    def __repr__(self) -> str:
        return self.summary

    def save(self, folder: str | os.PathLike) -> list[Path]:
        """Writes the numbers as JSON and the figure as PNG. Returns the paths."""
        files = {Path(folder) / name: data for name, data in self._files().items()}
        write_together(files)
        return list(files)

    def _files(self) -> dict[str, bytes]:
        numbers = (as_json(self.numbers) + "\n").encode()
        return {f"{self.name}.json": numbers, f"{self.name}.png": as_png(self.figure)}


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure  # slow to import

    return Figure((width, height), layout="constrained")


def as_png(figure: Any) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def as_json(numbers: dict[str, Any]) -> str:
    """Strict JSON, with null for NaN."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(numbers) | {"jaxspike": __version__, "format_version": 1})

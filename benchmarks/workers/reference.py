"""Loads the peers and tools that are kept outside this repository."""

import os
import runpy
from pathlib import Path
from typing import Any


def is_there() -> bool:
    return "JAXSPIKE_SHARED" in os.environ


def load(name: str) -> dict[str, Any]:
    """The names that a Python file in the folder `JAXSPIKE_SHARED` defines."""
    return runpy.run_path(str(Path(os.environ["JAXSPIKE_SHARED"], name)))

"""Spike trains of Neo and pynapple. They carry their units, so they are never taken as plain."""

import importlib
from typing import Any

import numpy as np


def optional(name: str) -> Any:
    """Imports the package of the extra with this name."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs the {name} extra: pip install {name}") from error


def in_milliseconds(train: Any) -> Any:
    if hasattr(train, "rescale") and hasattr(train, "magnitude"):
        return np.asarray(train.magnitude, float) * float(train.units.rescale("ms").magnitude)
    if _comes_from(train, "pynapple"):
        return 1000 * np.asarray(train.t, float)
    return train


def trains_and_labels(source: Any) -> tuple[Any, Any]:
    """Opens a Neo segment or a pynapple group. Labels are None where there are none."""
    if _comes_from(source, "pynapple"):
        is_group = type(source).__name__ == "TsGroup"
        return (
            ([source[x] for x in source.index], list(source.index))
            if is_group
            else ([source], None)
        )
    if hasattr(source, "rescale") and np.ndim(source) == 1:
        source = [source]
    if _comes_from(source, "neo"):
        source = list(getattr(source, "spiketrains", source))
    if isinstance(source, list) and source and _comes_from(source[0], "neo"):
        names = [getattr(train, "name", None) for train in source]
        return source, names if all(names) and len(set(names)) == len(names) else None
    return source, getattr(source, "labels", None)


def _comes_from(value: Any, package: str) -> bool:
    return type(value).__module__.split(".")[0] == package

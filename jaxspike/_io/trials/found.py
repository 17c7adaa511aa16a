"""What each reader of trials gives."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grouping import label_of


class Found(NamedTuple):
    """Not checked yet, and in the source's own unit of time."""

    trials: Sequence[tuple[NDArray, NDArray]]  # times and channels
    labels: Sequence[Any] | NDArray | None = None  # integers or names
    unit: str | None = None  # if the source states it
    usual_unit: str | None = None  # that of its format, unless the user gives another
    channels: int | None = None
    classes: list[str] | None = None
    ids: list[str] | None = None
    sources: list[str] | None = None  # the name of each channel


def in_natural_order(names: Sequence[str] | set[str]) -> list[str]:
    """With `2` before `10`."""

    def key(name: str) -> list[Any]:
        return [int(x) if place % 2 else x for place, x in enumerate(re.split(r"([0-9]+)", name))]

    return sorted(names, key=lambda name: (key(name), name))


def as_indices(values: Sequence[Any] | NDArray) -> tuple[NDArray, list[str] | None]:
    """Whole numbers from zero up stay as they are. Other values are numbered, and named."""
    distinct, places = np.unique(np.asarray(values), return_inverse=True)
    names = [label_of(x) for x in distinct]
    if all(re.fullmatch(r"[0-9]{1,9}(\.0*)?", name) for name in names):
        return np.array([int(float(name)) for name in names], np.int32)[places], None
    ordered = in_natural_order(names)
    index = {name: place for place, name in enumerate(ordered)}
    return np.array([index[name] for name in names], np.int32)[places], ordered

"""What the readers of HDF5 have in common."""

from typing import Any

import h5py
import numpy as np

from ..._common.units import unit_named
from ..grouping import label_of
from .arrays import require_few_spikes


def items_of(file: h5py.File, kind: type) -> dict[str, Any]:
    """All datasets, or all groups, by their paths."""
    items: dict[str, Any] = {}
    file.visititems(lambda name, x: items.update({name: x} if isinstance(x, kind) else {}))
    return items


def values_of(dataset: Any) -> np.ndarray:
    require_few_spikes(dataset.size or 0)
    return np.asarray(dataset[()])


def unit_of(dataset: Any) -> str | None:
    stated = dataset.attrs.get("units", dataset.attrs.get("unit"))
    if stated is None:
        return None
    word = label_of(np.ravel(stated)[0])
    if unit_named(word) is None:
        raise ValueError(f"its times are in {word!r}, not in s, ms or us")
    return unit_named(word)

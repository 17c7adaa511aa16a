"""What containers of named arrays have in common."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .layouts import Grid, arrange
from .recording import Found, require_few_trains

MOST_SPIKES = 500_000_000


def choose(names: Iterable[str], name: str | None) -> str:
    """The variable asked for, or else the only one."""
    names = sorted(names)
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if not names:
        raise ValueError("it holds no variable that could be spike times")
    problem = "it holds several variables" if name is None else f"it has no variable {name!r}"
    listed = ", ".join(names[:30] + ["..."] * (len(names) > 30))
    raise ValueError(f"{problem}: write FILE:NAME with one of {listed}")


def require_few_spikes(count: float) -> None:
    if count > MOST_SPIKES:
        raise ValueError(f"it has {count:,.0f} values, over the limit of {MOST_SPIKES:,}")


def of_array(array: Any, layout: str | None) -> Found:
    """A vector is one train; a matrix is read like a table without headings."""
    matrix = numbers(array)
    if matrix.ndim > 2:
        matrix = matrix.squeeze()
    if matrix.ndim > 2:
        raise ValueError(f"an array of shape {matrix.shape} is not a list or table of spike times")
    if matrix.ndim < 2 or not matrix.size or (layout is None and 1 in matrix.shape):
        return Found([matrix.ravel()])
    if np.isin(matrix, (0, 1)).all():
        raise ValueError("it holds only zeros and ones: give spike times, not a binned raster")
    if np.isnan(matrix).all():
        raise ValueError("it holds only NaN")
    return arrange(Grid.of_matrix(matrix), layout)


def of_cells(cells: list[Any]) -> Found:
    """One train a cell."""
    require_few_trains(len(cells))
    trains = [numbers(cell) for cell in cells]
    for index, train in enumerate(trains):
        if sum(size > 1 for size in train.shape) > 1:
            raise ValueError(f"cell {index + 1} has shape {train.shape}: a train is a vector")
    return Found([train.ravel() for train in trains])


def numbers(array: Any) -> NDArray[np.float64]:
    array = np.asarray(array)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"spike times must be real numbers, not {array.dtype}")
    return array.astype(float)

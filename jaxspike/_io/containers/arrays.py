"""The trains in a vector, a matrix or a cell array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.times import milliseconds
from ..grid import Grid
from ..grouping import require_few_trains
from ..layouts import arrange, of_lines, of_vector
from ..reading import Found, Reading

MOST_SPIKES = 500_000_000


def require_few_spikes(count: float) -> None:
    if count > MOST_SPIKES:
        raise ValueError(f"it has {count:,.0f} values, over the limit of {MOST_SPIKES:,}")


def of_array(array: NDArray, reading: Reading) -> Found:
    """A vector is one train; a matrix is read like a table without headings."""
    if array.dtype.kind == "m":
        return of_array(milliseconds(array, "the array"), reading)._replace(unit="ms")
    matrix = numbers(array)
    if matrix.ndim > 2:
        matrix = matrix.squeeze()
    if matrix.ndim > 2:
        raise ValueError(f"an array of shape {matrix.shape} is not a list or table of spike times")
    if matrix.size and np.isnan(matrix).all():
        raise ValueError("it holds only NaN")
    if matrix.ndim < 2 or not matrix.size or (reading.layout is None and 1 in matrix.shape):
        reading.note("one train, as it is a vector")
        return of_vector(matrix.ravel(), reading)
    return arrange(Grid.of_matrix(matrix), reading)


def of_cells(cells: Sequence[Any], reading: Reading, labels: list[str] | None = None) -> Found:
    require_few_trains(len(cells))
    trains = [numbers(cell) for cell in cells]
    for index, train in enumerate(trains):
        if sum(size > 1 for size in train.shape) > 1:
            raise ValueError(f"cell {index + 1} has shape {train.shape}: a train is a vector")
    reading.note("one train a cell" if labels is None else "one train an array")
    return of_lines([train.ravel() for train in trains], reading, labels)


def numbers(array: Any) -> NDArray[np.float64]:
    """Flags become zeros and ones, and so are known for a raster."""
    array = np.asarray(array)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"spike times must be real numbers, not {array.dtype}")
    return array.astype(float)

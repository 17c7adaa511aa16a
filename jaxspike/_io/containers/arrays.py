"""Reads the trains in one array: a vector, a matrix, or a cell array with a vector in each cell."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from ..._common.times import milliseconds
from ..context import ReadContext
from ..grid import Grid
from ..grouping import require_few_trains
from ..layouts import read_grid, read_lines, read_vector
from ..raw import RawTrains

StoredArray = Shaped[np.ndarray, "..."]  # of whatever shape and dtype a file holds

MOST_SPIKES = 500_000_000


def require_few_spikes(count: float) -> None:
    """Refuses more values than memory is likely to hold. Call it before loading them."""
    if count > MOST_SPIKES:
        raise ValueError(f"it has {count:,.0f} values, over the limit of {MOST_SPIKES:,}")


def read_numeric_array(array: StoredArray, context: ReadContext) -> RawTrains:
    """Reads a vector as one train, and a matrix like a table without headings."""
    if array.dtype.kind == "m":  # timedelta64, which carries its unit
        return read_numeric_array(milliseconds(array, "the array"), context)._replace(unit="ms")
    matrix = as_numbers(array)
    if matrix.ndim > 2:
        matrix = matrix.squeeze()
    if matrix.ndim > 2:
        raise ValueError(f"an array of shape {matrix.shape} is not a list or table of spike times")
    if matrix.size and np.isnan(matrix).all():
        raise ValueError("it holds only NaN")
    if matrix.ndim < 2 or not matrix.size or (context.layout is None and 1 in matrix.shape):
        context.note("one train, as it is a vector")
        return read_vector(matrix.ravel(), context)
    return read_grid(Grid.from_matrix(matrix), context)


def read_cells(
    cells: Sequence[ArrayLike], context: ReadContext, labels: list[str] | None = None
) -> RawTrains:
    """Reads one train from each cell of a cell array, or from each of several labelled arrays."""
    require_few_trains(len(cells))
    trains = [as_numbers(cell) for cell in cells]
    for index, train in enumerate(trains):
        if sum(size > 1 for size in train.shape) > 1:
            raise ValueError(f"cell {index + 1} has shape {train.shape}: a train is a vector")
    context.note("one train a cell" if labels is None else "one train an array")
    return read_lines([train.ravel() for train in trains], context, labels)


def as_numbers(values: ArrayLike) -> Float[np.ndarray, "..."]:
    """Converts to float64. Booleans become zeros and ones, which are then taken for a raster."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"spike times must be real numbers, not {array.dtype}")
    return array.astype(float)

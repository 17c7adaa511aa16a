"""Numbers that pass for spike times: padding, bins of a raster, ids and samples of a signal."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .reading import Reading, listed, option

_PADDING = (0.0, -1.0)
_SAMPLE = 100_000


def is_whole(values: NDArray) -> bool:
    return bool((values == np.round(values)).all())


def ascends(values: NDArray) -> bool:
    return bool((values[1:] >= values[:-1]).all())


def counts_up(values: NDArray) -> bool:
    """From zero or one, as an index does."""
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_binned(values: NDArray) -> bool:
    """Whether these are counts of spikes in bins: a few small whole numbers, over and over."""
    if len(values) < 3 or values.min() != 0 or values.max() > 50 or not is_whole(values):
        return False
    return values.max() <= 1 or len(values) >= max(10, 3 * len(np.unique(values[:_SAMPLE])))


def without_padding(trains: Sequence[NDArray]) -> tuple[list[NDArray], float | None]:
    """Takes off the zeros, or the -1s, that fill trains up to one length. Says which it found."""
    for value in _PADDING:
        if not any(len(train) > 1 and train[-1] == value for train in trains):
            continue
        kept = [train[: len((train != value).tobytes().rstrip(b"\0"))] for train in trains]
        shortened = [(x, len(y) - len(x)) for x, y in zip(kept, trains) if len(x) < len(y)]
        is_sure = any(taken > 1 or (len(x) and x[-1] > value) for x, taken in shortened)
        has_longest = len(trains) == 1 or len(shortened) < sum(len(x) > 0 for x in trains)
        if is_sure and has_longest and all(ascends(x) for x, _ in shortened):
            return kept, value
    return list(trains), None


def warn_of_odd_trains(
    trains: Sequence[NDArray], names: Sequence[object], reading: Reading
) -> None:
    """A train read from a line of a grid is nearly always in order, with no time twice."""
    repeating = [x for x, train in zip(names, trains) if _has_run(train)]
    if repeating:
        reading.warn(
            f"the trains {listed(repeating, 10)} begin or end with one time over and over. Each "
            "counts as a spike: if it is padding, use NaN or blank cells"
        )
    unordered = [x for x, train in zip(names, trains) if not ascends(train)]
    if unordered and reading.layout is None and (len(trains) > 1 or _is_jumbled(trains[0])):
        reading.warn(
            f"the values of {listed(unordered, 10)} are not in order, so they may be no spike "
            f"times. If they are, give {option('layout', 'rows or columns')}"
        )


def suspect_line(grid: Grid, is_padded: bool) -> tuple[str, bool] | None:
    """A first or last row or column that looks like ids, and whether that is all but certain."""
    if min(grid.shape) < 2 or not len(grid.values):
        return None
    share = np.mean(grid.values[-_SAMPLE:] != np.round(grid.values[-_SAMPLE:]))
    for along, index in (("columns", grid.columns), ("rows", grid.rows)):
        first, last = int(index.min()), int(index.max())
        for place in sorted({*range(first, min(first + 4, last)), last}):
            line = grid.line(along, place)
            is_index = len(line) > 1 and counts_up(line)
            stands_out = is_whole(line) and share > 0.25 and (len(line) > 2 or is_index)
            real = line[~np.isin(line, _PADDING)] if is_padded else line
            are_ids = len(line) > 2 and (is_index or recurs(real))
            if (stands_out or is_index) and (place == first or are_ids):
                what = "counts up" if is_index else "holds only whole numbers"
                return f"its {along[:-1]} {place + 1} {what}", stands_out and are_ids
    return None


def recurs(values: NDArray) -> bool:
    return len(np.unique(values[:_SAMPLE])) < len(values[:_SAMPLE])


def _has_run(train: NDArray) -> bool:
    return len(train) > 1 and (train[-1] == train[-2] or train[0] == train[1] <= 0)


def _is_jumbled(train: NDArray) -> bool:
    return len(train) >= 20 and bool(np.mean(train[1:] < train[:-1]) > 0.1)

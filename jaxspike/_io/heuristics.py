"""Tests that tell spike times from other numbers: padding, the bins of a raster, and ids.

A file without headings does not say what its numbers are, so the readers judge by the values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from .context import ReadContext, listed, option_hint
from .grid import Grid
from .types import Train, Values

_PADDING_VALUES = (0.0, -1.0)
_SAMPLE_SIZE = 100_000  # values; the costlier tests look at no more


class IdLine(NamedTuple):
    """A row or column of a grid that looks like ids or an index, and not like spike times."""

    description: str
    is_certain: bool


def is_whole(values: Values) -> bool:
    return bool((values == np.round(values)).all())


def ascends(values: Values) -> bool:
    """Whether no value is smaller than the one before it."""
    return bool((values[1:] >= values[:-1]).all())


def strictly_ascends(values: Values) -> bool:
    return bool((values[1:] > values[:-1]).all())


def counts_up(values: Real[np.ndarray, " values"]) -> bool:
    """Whether the values go up by one from zero or one, as an index does."""
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def has_repeats(values: Values) -> bool:
    """Whether a value occurs twice, as ids do and the times of one neuron do not."""
    sample = values[:_SAMPLE_SIZE]
    return len(np.unique(sample)) < len(sample)


def is_binned(values: Values) -> bool:
    """Whether these are counts of spikes in bins: a few small whole numbers, over and over."""
    if len(values) < 3 or values.min() != 0 or values.max() > 50 or not is_whole(values):
        return False
    if values.max() <= 1:
        return True
    return len(values) >= max(10, 3 * len(np.unique(values[:_SAMPLE_SIZE])))


def find_padding(lines: Sequence[Values]) -> float | None:
    """The value, zero or -1, that fills trains up to one length; None if there is no such value."""
    for padding in _PADDING_VALUES:
        if not any(len(line) > 1 and line[-1] == padding for line in lines):
            continue
        trimmed = ((_trim_end(line, padding), line) for line in lines)
        padded = [(train, line) for train, line in trimmed if len(train) < len(line)]
        # One zero after negative times may be a spike. Two, or one out of order, are not.
        is_no_spike = any(
            len(line) - len(train) > 1 or (len(train) and train[-1] > padding)
            for train, line in padded
        )
        # The longest train needs no padding.
        has_longest = len(lines) == 1 or len(padded) < sum(len(line) > 0 for line in lines)
        if is_no_spike and has_longest and all(ascends(train) for train, _ in padded):
            return padding
    return None


def without_padding(lines: Sequence[Values]) -> list[Values]:
    """The lines without the padding that `find_padding` finds, if any."""
    padding = find_padding(lines)
    return [line if padding is None else _trim_end(line, padding) for line in lines]


def _trim_end(line: Values, padding: float) -> Values:
    # Each flag is one byte, so stripping zero bytes finds the last other value without a loop.
    return line[: len((line != padding).tobytes().rstrip(b"\0"))]


def warn_of_odd_trains(
    trains: Sequence[Train], names: Sequence[object], context: ReadContext
) -> None:
    """Warns of trains that repeat a time or are out of order, which real trains seldom do."""
    repeating = [name for name, train in zip(names, trains) if _repeats_at_an_end(train)]
    if repeating:
        context.warn(
            f"the trains {listed(repeating, 10)} begin or end with one time over and over. Each "
            "counts as a spike: if it is padding, use NaN or blank cells"
        )
    unordered = [name for name, train in zip(names, trains) if not ascends(train)]
    if unordered and context.layout is None and (len(trains) > 1 or _is_jumbled(trains[0])):
        context.warn(
            f"the values of {listed(unordered, 10)} are not in order, so they may be no spike "
            f"times. If they are, give {option_hint('layout', 'rows or columns')}"
        )


def find_id_line(grid: Grid, *, is_padded: bool) -> IdLine | None:
    """Looks for ids or an index among the first four and the last of the columns, then the rows."""
    if min(grid.shape) < 2 or not len(grid.values):
        return None
    sample = grid.values[-_SAMPLE_SIZE:]
    has_fractions = bool(np.mean(sample != np.round(sample)) > 0.25)
    for along, indices in (("columns", grid.columns), ("rows", grid.rows)):
        first, last = int(indices.min()), int(indices.max())
        for index in sorted({*range(first, min(first + 4, last)), last}):
            line = grid.line(along, index)
            is_index = len(line) > 1 and counts_up(line)
            stands_out = is_whole(line) and has_fractions and (len(line) > 2 or is_index)
            unpadded = line[~np.isin(line, _PADDING_VALUES)] if is_padded else line
            are_ids = len(line) > 2 and (is_index or has_repeats(unpadded))
            if (stands_out or is_index) and (index == first or are_ids):
                symptom = "counts up" if is_index else "holds only whole numbers"
                description = f"its {along.removesuffix('s')} {index + 1} {symptom}"
                return IdLine(description, is_certain=stands_out and are_ids)
    return None


def _repeats_at_an_end(train: Train) -> bool:
    return len(train) > 1 and bool(train[-1] == train[-2] or train[0] == train[1] <= 0)


def _is_jumbled(train: Train) -> bool:
    """Whether a train steps back in time too often for a few spikes that are out of order."""
    return len(train) >= 20 and bool(np.mean(train[1:] < train[:-1]) > 0.1)

"""Tells how a grid of numbers holds its trains, or says that it cannot."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .grouping import Ids, group_by_neuron
from .impostors import (
    ascends,
    is_binned,
    is_whole,
    recurs,
    suspect_line,
    warn_of_odd_trains,
    without_padding,
)
from .reading import STEPS, Found, Reading, listed, option

EVENT_LAYOUTS = ("time,neuron", "neuron,time")
LAYOUTS = (*EVENT_LAYOUTS, "rows", "columns")

_SAMPLE = 20_000  # cells, from which the layout is told


def of_vector(values: NDArray, reading: Reading) -> Found:
    return of_lines([values], reading)


def of_lines(lines: Sequence[NDArray], reading: Reading, labels: list[str] | None = None) -> Found:
    """One train a line. NaN and infinity pad."""
    trains = [line if (line < np.inf).all() else line[line < np.inf] for line in lines]
    names = labels or range(len(trains))
    if gaps := [x for x, y, z in zip(names, lines, trains) if not (y[: len(z)] < np.inf).all()]:
        reading.warn(f"a blank, NaN or infinity among the times of {listed(gaps, 10)} is no spike")
    is_even = len(set(map(len, trains)) - {0}) == 1
    if is_even and not all(map(_rises, trains)) and is_binned(np.concatenate(trains)):
        return _of_raster(trains, reading)._replace(labels=labels)
    trains, padding = without_padding(trains)
    if padding is not None:
        reading.warn(f"the {padding:g}s after the last spike of a train count as padding")
    warn_of_odd_trains(trains, names, reading)
    return Found(trains, labels)


def arrange(grid: Grid, reading: Reading, labels: list[str] | None = None) -> Found:
    """`labels` are for the columns, should those be the trains."""
    if reading.layout is None and min(grid.shape) > 1 and is_raster(grid):
        raise _raster(f" and {option('layout', 'rows or columns')}, whichever are the neurons")
    layout, why = reading.layout, "as asked"
    if grid.shape[0] == 2 < grid.shape[1] and (layout in EVENT_LAYOUTS or _lies_flat(grid, layout)):
        reading.note("its two rows count as two columns")
        grid = grid.transposed()
    sample = grid.head(_SAMPLE)
    if layout is None and labels and grid.shape[1] > 1 and grid.rows[0] == grid.rows[-1]:
        raise ambiguous(["rows", "columns"])
    if layout is None:
        layout, why = detect(sample)
    if layout in EVENT_LAYOUTS:
        times, ids = _times_and_ids(grid, layout)
        explain_pairs(sample, layout, why, reading)
        return group_by_neuron(times, Ids.of(ids))

    reading.note(f"one train in each of its {layout}: {why}")
    found = of_lines(grid.lines(layout), reading, labels if layout == "columns" else None)
    is_padded = sum(map(len, found.trains)) < len(grid.values)
    if found.unit != STEPS and (suspect := suspect_line(grid, is_padded)) is not None:
        what, is_sure = suspect
        advice = f"If it holds ids, give {option('neuron', 'NUMBER')}; if an index, remove it"
        if is_sure and reading.layout is None:
            raise ValueError(f"{what}, unlike times. {advice}; if times, give --layout {layout}")
        reading.warn(f"{what}, yet counts as spike times. {advice}")
    return found


def detect(grid: Grid) -> tuple[str, str]:
    """The layout, and the reason for it."""
    if grid.shape[1] <= 1:
        return "columns", "there is only one"
    ascending = [name for name in ("rows", "columns") if _ascends(grid, name)]
    events = _event_layouts(*grid.values.reshape(-1, 2).T) if grid.is_pairs else []
    if len(events) == 1:
        ids = grid.values[events[0] == "time,neuron" :: 2]
        if not ascending or recurs(ids) or ids.max() <= len(ids):
            return events[0], "only that column of the two can hold ids"
    if not events and grid.rows[0] == grid.rows[-1]:
        return "rows", "there is only one"
    if not events and len(ascending) == 1:
        return ascending[0], "only that way are the times in order"
    raise ambiguous(events + ascending or ["rows", "columns"])


def ambiguous(layouts: Sequence[str]) -> ValueError:
    return ValueError(
        "its layout is ambiguous: add a header such as time_ms,neuron, or give "
        + option("layout", " or ".join(layouts))
    )


def explain_pairs(sample: Grid, layout: str, why: str, reading: Reading) -> None:
    """Two trains look like times and ids, if one is in whole numbers and padded."""
    reading.note(f"one spike a row, in the order {layout}: {why}")
    if reading.layout is None:
        times, ids = _times_and_ids(sample, layout)
        (unpadded,), _ = without_padding([ids])
        if _rises(unpadded) and (ascends(times) or 0 < len(unpadded) < len(ids)):
            reading.warn(
                "its whole numbers count as neuron ids. If they are a second train, give "
                + option("layout", "rows or columns")
            )


def _times_and_ids(grid: Grid, layout: str) -> NDArray:
    if not grid.is_pairs:
        raise ValueError(f"the layout {layout} needs two values in every row")
    return grid.values.reshape(-1, 2).T[:: 1 if layout == "time,neuron" else -1]


def _lies_flat(grid: Grid, layout: str | None) -> bool:
    """Whether two rows are times and ids, where one of them is whole numbers that recur."""
    lines = grid.lines("rows")
    if layout is not None or len(lines[0]) != len(lines[1]):
        return False
    if all(map(is_whole, lines)):
        lines = without_padding(lines)[0]
    return any(is_whole(line) and recurs(line) for line in lines)


def _event_layouts(first: NDArray, second: NDArray) -> list[str]:
    """The orders in which two columns could be a time and an id."""
    whole = [is_whole(column) for column in (second, first)]
    if all(whole):
        counts = len(np.unique(first)), len(np.unique(second))
        if 2 * counts[1] <= counts[0] and second.max() < first.max():
            return ["time,neuron"]
        if 2 * counts[0] <= counts[1] and first.max() < second.max():
            return ["neuron,time"]
    return [layout for layout, possible in zip(EVENT_LAYOUTS, whole) if possible]


def _ascends(grid: Grid, along: str) -> bool:
    """Whether the trains would be in order, and without gaps, in this layout."""
    return not grid.has_gaps(along) and all(map(ascends, without_padding(grid.lines(along))[0]))


def _rises(train: NDArray) -> bool:
    return bool((train[1:] > train[:-1]).all())


def is_raster(grid: Grid) -> bool:
    """Small whole times beside ids, or padded with zeros, are in order one way or the other."""
    if not is_binned(grid.values):
        return False
    is_events = grid.is_pairs and any(map(ascends, grid.lines("columns")))
    is_padded = _ascends(grid, "rows") or _ascends(grid, "columns")
    return grid.values.max() <= 1 or np.mean(grid.values == 0) > 0.5 or not (is_events or is_padded)


def _of_raster(counts: Sequence[NDArray], reading: Reading) -> Found:
    if reading.time_step is None:
        raise _raster("")
    reading.note("it is a raster: each spike is put at the start of its bin")
    return Found(
        [np.repeat(np.arange(len(x), dtype=float), x.astype(int)) for x in counts], unit=STEPS
    )


def _raster(more: str) -> ValueError:
    return ValueError(
        "it holds only zeros and ones, or other small counts, so it is a binned raster and not "
        f"spike times. To read it, give the width of a bin as {option('time-step', 'MS')}{more}"
    )

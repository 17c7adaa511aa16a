"""Finds the trains in numbers that have no headings, whether from a text table or a matrix.

A *layout* says how the numbers are arranged. In `"time,neuron"` and `"neuron,time"`, each row is
one spike. In `"rows"` and `"columns"`, each row or column is one train, or the bins of a raster.
Where the values fit several layouts, the user is asked to choose.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .context import ReadContext, listed, option_hint
from .grid import Grid
from .grouping import Ids, group_by_neuron
from .heuristics import (
    ascends,
    find_id_line,
    find_padding,
    has_repeats,
    is_binned,
    is_whole,
    strictly_ascends,
    warn_of_odd_trains,
    without_padding,
)
from .raw import STEPS, RawTrains
from .types import Values

EVENT_LAYOUTS = ("time,neuron", "neuron,time")
TRAIN_LAYOUTS = ("rows", "columns")
LAYOUTS = (*EVENT_LAYOUTS, *TRAIN_LAYOUTS)

_SAMPLE_CELLS = 20_000  # the layout is judged by this many


def read_vector(values: Values, context: ReadContext) -> RawTrains:
    """Reads one train."""
    return read_lines([values], context)


def read_lines(
    lines: Sequence[Values], context: ReadContext, labels: list[str] | None = None
) -> RawTrains:
    """Reads one train from each line, without NaN, infinity or other padding."""
    trains = [line if (line < np.inf).all() else line[line < np.inf] for line in lines]
    names = labels or range(len(trains))
    with_gaps = [
        name
        for name, line, train in zip(names, lines, trains)
        if not (line[: len(train)] < np.inf).all()
    ]
    if with_gaps:
        context.warn(
            f"a blank, NaN or infinity among the times of {listed(with_gaps, 10)} is no spike"
        )
    have_one_length = len(set(map(len, trains)) - {0}) == 1
    may_be_bins = have_one_length and not all(map(strictly_ascends, trains))
    if may_be_bins and is_binned(np.concatenate(trains)):
        return _read_raster(trains, context)._replace(labels=labels)
    if (padding := find_padding(trains)) is not None:
        context.warn(f"the {padding:g}s after the last spike of a train count as padding")
        trains = without_padding(trains)
    warn_of_odd_trains(trains, names, context)
    return RawTrains(trains, labels)


def read_grid(grid: Grid, context: ReadContext, labels: list[str] | None = None) -> RawTrains:
    """Reads a grid in the layout asked for, or else in the one that its values show.

    `labels` name the columns, and are used only if the columns turn out to be the trains.
    """
    layout, why = context.layout, "as asked"
    if layout is None and min(grid.shape) > 1 and is_raster(grid):
        hint = option_hint("layout", "rows or columns")
        raise _raster_error(f" and {hint}, whichever are the neurons")
    if _has_a_spike_a_column(grid, layout):
        context.note("its two rows count as two columns")
        grid = grid.transposed()
    sample = grid.head(_SAMPLE_CELLS)
    if layout is None:
        if labels and grid.width > 1 and grid.is_one_row:
            raise ambiguity_error(TRAIN_LAYOUTS)
        layout, why = detect_layout(sample)
    if layout in EVENT_LAYOUTS:
        times, ids = _times_and_ids(grid, layout)
        note_event_layout(sample, layout, why, context)
        return group_by_neuron(times, Ids.from_values(ids))

    context.note(f"one train in each of its {layout}: {why}")
    raw = read_lines(grid.lines(layout), context, labels if layout == "columns" else None)
    if raw.unit != STEPS:  # the bins of a raster would all look like ids
        is_padded = sum(map(len, raw.trains)) < len(grid.values)
        _check_for_id_line(grid, layout, context, is_padded=is_padded)
    return raw


def detect_layout(grid: Grid) -> tuple[str, str]:
    """Returns the one layout that fits the values, and the reason for it."""
    if grid.width <= 1:
        return "columns", "there is only one"
    train_layouts = [layout for layout in TRAIN_LAYOUTS if _has_ordered_trains(grid, layout)]
    event_layouts = _possible_event_layouts(grid)
    if len(event_layouts) == 1:
        _, ids = _times_and_ids(grid, event_layouts[0])
        if not train_layouts or has_repeats(ids) or ids.max() <= len(ids):
            return event_layouts[0], "only that column of the two can hold ids"
    if not event_layouts and grid.is_one_row:
        return "rows", "there is only one"
    if not event_layouts and len(train_layouts) == 1:
        return train_layouts[0], "only that way are the times in order"
    raise ambiguity_error(event_layouts + train_layouts or TRAIN_LAYOUTS)


def ambiguity_error(layouts: Sequence[str]) -> ValueError:
    """The error that asks the user to choose among these layouts."""
    return ValueError(
        "its layout is ambiguous: add a header such as time_ms,neuron, or give "
        + option_hint("layout", " or ".join(layouts))
    )


def note_event_layout(sample: Grid, layout: str, why: str, context: ReadContext) -> None:
    """Notes that each row is one spike, and warns if the ids could be a second train.

    Two trains look like times and ids if one of them is in whole numbers.
    """
    context.note(f"one spike a row, in the order {layout}: {why}")
    if context.layout is None:
        times, ids = _times_and_ids(sample, layout)
        (unpadded,) = without_padding([ids])
        if strictly_ascends(unpadded) and (ascends(times) or 0 < len(unpadded) < len(ids)):
            context.warn(
                "its whole numbers count as neuron ids. If they are a second train, give "
                + option_hint("layout", "rows or columns")
            )


def is_raster(grid: Grid) -> bool:
    """Whether a grid holds counts of spikes in bins.

    Small whole times look much the same when they stand beside ids or are padded with zeros. But
    those are in order along the rows or the columns, and counts are not.
    """
    if not is_binned(grid.values):
        return False
    if grid.values.max() <= 1 or np.mean(grid.values == 0) > 0.5:
        return True
    is_event_list = grid.is_pairs and any(map(ascends, grid.lines("columns")))
    return not (is_event_list or any(_has_ordered_trains(grid, along) for along in TRAIN_LAYOUTS))


def _times_and_ids(
    grid: Grid, layout: str
) -> tuple[Float[np.ndarray, " spikes"], Float[np.ndarray, " spikes"]]:
    if not grid.is_pairs:
        raise ValueError(f"the layout {layout} needs two values in every row")
    left, right = grid.values.reshape(-1, 2).T
    return (left, right) if layout == "time,neuron" else (right, left)


def _has_a_spike_a_column(grid: Grid, layout: str | None) -> bool:
    """Whether a grid is a row of times and a row of ids, which are whole numbers that recur."""
    if not grid.height == 2 < grid.width:
        return False
    if layout is not None:
        return layout in EVENT_LAYOUTS
    rows = grid.lines("rows")
    if len(rows[0]) != len(rows[1]):
        return False
    if all(map(is_whole, rows)):
        rows = without_padding(rows)
    return any(is_whole(row) and has_repeats(row) for row in rows)


def _possible_event_layouts(grid: Grid) -> list[str]:
    """The orders in which the columns of a grid could be a time and an id."""
    if not grid.is_pairs:
        return []
    left, right = grid.values.reshape(-1, 2).T
    can_hold_ids = {"time,neuron": is_whole(right), "neuron,time": is_whole(left)}
    if all(can_hold_ids.values()):  # then the ids are the fewer and the smaller values
        distinct_left, distinct_right = len(np.unique(left)), len(np.unique(right))
        if 2 * distinct_right <= distinct_left and right.max() < left.max():
            return ["time,neuron"]
        if 2 * distinct_left <= distinct_right and left.max() < right.max():
            return ["neuron,time"]
    return [layout for layout in EVENT_LAYOUTS if can_hold_ids[layout]]


def _has_ordered_trains(grid: Grid, along: str) -> bool:
    """Whether the rows, or the columns, would be trains in order and without gaps."""
    return not grid.has_gaps(along) and all(map(ascends, without_padding(grid.lines(along))))


def _check_for_id_line(grid: Grid, layout: str, context: ReadContext, *, is_padded: bool) -> None:
    """Refuses a grid of trains that clearly holds ids as well, and warns if it may."""
    id_line = find_id_line(grid, is_padded=is_padded)
    if id_line is None:
        return
    advice = f"If it holds ids, give {option_hint('neuron', 'NUMBER')}; if an index, remove it"
    if id_line.is_certain and context.layout is None:
        raise ValueError(
            f"{id_line.description}, unlike times. {advice}; if times, give --layout {layout}"
        )
    context.warn(f"{id_line.description}, yet counts as spike times. {advice}")


def _read_raster(lines: Sequence[Values], context: ReadContext) -> RawTrains:
    """Turns each neuron's counts of spikes into times, measured in bins."""
    if context.time_step is None:
        raise _raster_error()
    context.note("it is a raster: each spike is put at the start of its bin")
    trains = [np.repeat(np.arange(len(line), dtype=float), line.astype(int)) for line in lines]
    return RawTrains(trains, unit=STEPS)


def _raster_error(more_advice: str = "") -> ValueError:
    return ValueError(
        "it holds only zeros and ones, or other small counts, so it is a binned raster and not "
        "spike times. To read it, give the width of a bin as "
        f"{option_hint('time-step', 'MS')}{more_advice}"
    )

"""Reads one train from each *line* of numbers: a row, a column, a vector or a cell.

A line may also hold padding or an id, or be no train at all. Only its values can show that.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..context import RawTrains, ReadContext, Values, listed, option_hint
from ..ids import require_few_trains
from .bins import are_counts, read_counts
from .table import ascends, has_repeats, is_whole


def read_lines(
    lines: Sequence[Values],
    context: ReadContext,
    labels: Sequence[str] | None = None,
    *,
    is_named: bool = False,
) -> RawTrains:
    """Returns the trains without padding. `is_named` says that a name calls them times."""
    require_few_trains(len(lines))
    trains, names = list(map(filled, lines)), labels or range(len(lines))
    if with_gaps := [name for name, line in zip(names, lines) if has_gaps(line)]:
        context.warn(f"a blank or NaN among the times of {listed(with_gaps, 10)} is no spike")
    if are_counts(trains):
        return read_counts(trains, context)._replace(labels=labels)
    unpadded = without_padding(trains)
    if sum(map(len, unpadded)) < sum(map(len, trains)):
        context.note("the value that fills its trains up is padding")
    elif context.time is None:
        _refuse_repeated_ends(trains, names)
    if context.layout is None and not is_named:
        _refuse_unordered(unpadded, names)
    return RawTrains(unpadded, labels)


def filled(line: Values) -> Values:
    """A line without NaN, which pads a matrix, and infinity, which pads `Spikes.times`."""
    is_filled = line < np.inf
    return line if is_filled.all() else line[is_filled]


def has_gaps(line: Values) -> bool:
    """Whether a blank comes before a value."""
    is_filled = line < np.inf
    return bool((is_filled[1:] > is_filled[:-1]).any())


def without_padding(lines: Sequence[Values]) -> list[Values]:
    """Drops a value such as 0 or -999 from the lines' ends, if it cannot be a time in one of them.

    That is so where it repeats, or where it follows a train that had passed it.
    """
    for padding in {line[-1] for line in lines if len(line) > 1 and line[-1] <= 0}:
        trimmed = [_without_last(line, padding) for line in lines]
        for line, train in zip(lines, trimmed):
            is_late = len(line) > len(train) > 0 and train[-1] > padding and ascends(train)
            if len(line) - len(train) > 1 or (is_late and padding % 1 == 0):
                return trimmed
    return list(lines)


def refuse_ids(lines: Sequence[Values], along: str, *, is_labelled: bool) -> None:
    """Refuses the rows or columns of a table if they begin with ids, or if one is made of ids."""
    trains = without_padding(list(map(filled, lines)))
    sample = np.concatenate([train[1:100] for train in trains[:100]])
    has_fractions = bool(len(sample) and np.mean(sample % 1 > 0) > 0.5)
    as_times = f"If they are times, give {option_hint('neuron', repr(''))} and --layout {along}"
    is_full = all((line < np.inf).all() for line in lines)  # as an event list is
    for end, where in ((0, "begin"), (-1, "end")):
        ends = np.array([x[end] for x in (trains if end else map(filled, lines)) if len(x)])
        if is_labelled or len(ends) < max(len(trains), 2 - end) or not is_whole(ends):
            continue
        is_out_of_order = not all(ascends(train[:2]) for train in trains)
        if has_fractions or (np.diff(ends) == 1).all() or is_out_of_order:
            raise ValueError(
                f"its {along} all {where} with whole numbers, which may be ids. If they are, give "
                f"their place in the {along}, as in --neuron 1 --layout {along}. {as_times}"
            )
    for index, train in enumerate(trains if len(trains) > 1 else ()):
        if len(train) > 2 and is_whole(train):
            is_index = train[0] in (0, 1) and (np.diff(train) == 1).all()
            if is_index or (has_repeats(train) and (has_fractions or is_full)):
                raise ValueError(
                    f"number {index + 1} of its {along} holds ids or an index rather than times. "
                    f"If each spike has a row, give --time and --neuron. {as_times}"
                )


def _without_last(line: Values, padding: float) -> Values:
    others = np.flatnonzero(line != padding)
    return line[: others[-1] + 1 if len(others) else 0]


def _refuse_repeated_ends(trains: Sequence[Values], names: Sequence[object]) -> None:
    """Refuses trains of one length that seem to have been filled up to it with a time."""
    if len(set(map(len, trains)) - {0}) != 1:
        return
    run = 2 if len(trains) > 1 else 3  # pooled neurons may end in a tie
    ends = np.array([train[-2:] for train in trains if len(train) > 1]).reshape(-1, 2)
    have_one_end = len(set(ends[:, 1])) == 1 < len(set(ends[:, 0]))
    for name, train in zip(names, trains):
        is_end_repeated = len(train) >= run and (train[-run:] == train[-1]).all()
        if have_one_end or is_end_repeated or (len(train) > 1 and train[0] == train[1] <= 0):
            raise ValueError(
                f"at an end of train {name}, one time comes over and over. If that is padding, "
                "store NaN or blank cells instead; if those are spikes, store one spike a row"
            )


def _refuse_unordered(trains: Sequence[Values], names: Sequence[object]) -> None:
    """Refuses a line out of order that may hold a value for each spike of another, or intervals."""
    lengths = Counter(map(len, trains))
    for name, train in zip(names, trains):
        if len(trains) > 1:
            is_doubtful = lengths[len(train)] > 1 and not ascends(train)
        else:
            is_doubtful = len(train) >= 20 and bool(np.mean(train[1:] < train[:-1]) > 0.1)
        if is_doubtful:
            raise ValueError(
                f"the values of train {name} are not in order, so they may be no spike times. If "
                f"they are, give {option_hint('layout', 'rows or columns')}"
            )

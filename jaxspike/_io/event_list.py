"""One spike a row: a column of times beside columns of ids, in a table or as arrays."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._common.units import unit_named
from . import headings
from .grouping import Ids, group_by_neuron
from .layouts import of_vector
from .reading import Found, Reading, listed, option

_NEST_STEPS = ["time_step", "time_offset"]


class Columns(Protocol):
    """Columns of equal length. The methods refuse a missing value."""

    header: list[str]

    def times(self, column: int) -> NDArray: ...

    def ids(self, column: int) -> Ids: ...

    def counts_rows(self, column: int) -> bool: ...

    def has_numbers(self, column: int) -> bool: ...

    def is_blank(self, column: int) -> bool: ...


def is_event_list(header: list[str], reading: Reading) -> bool:
    if reading.layout in ("rows", "columns"):
        return False
    has_one_time = sum(map(headings.is_time, header)) == 1
    is_asked = reading.time is not None or reading.neuron is not None
    return is_asked or has_one_time or headings.neuron_column(header) is not None


def read_event_list(columns: Columns, reading: Reading) -> Found:
    """Each column is used, or named in a warning."""
    header = columns.header
    time, offset = _time_columns(header, reading)
    times, unit = columns.times(time), headings.unit_of_heading(header[time])
    if offset is not None and reading.time_step is not None:
        times = times - columns.times(offset) / reading.time_step
        reading.note("NEST's times are in steps, less an offset in ms")
    why = "as asked" if reading.time else "by its heading"
    reading.note(f"one spike a row: the time is {_called(header, [time])}, {why}")

    others = [x for x in range(len(header)) if x not in (time, offset)]
    others = [x for x in others if header[x] or not columns.is_blank(x)]
    if reading.neuron is None:
        keys, ids = _neuron_columns(columns, others, reading)
    else:
        keys = [place_of(name, header) for name in reading.neuron]
        ids = _joined(columns, keys)
    if time in keys:
        raise ValueError(f"{_called(header, [time])} cannot be both the time and the neuron")
    unused = _without_index(columns, [x for x in others if x not in keys], reading)
    if ids is None:
        may_be_ids = not all(headings.is_note(header[x]) for x in unused)
        if may_be_ids and reading.time is None and reading.neuron is None:
            raise ValueError(
                f"no column of {header} names the neuron: give {option('neuron', 'NAME')}, or "
                f"{option('time', 'NAME')} if all spikes are one neuron's"
            )
        found = of_vector(times, reading)
    else:
        why = "as asked" if reading.neuron else "by its heading"
        reading.note(f"the neuron is {_called(header, keys)}, {why}")
        found = group_by_neuron(times, ids)

    if reading.time is None and (values := [x for x in unused if columns.has_numbers(x)]):
        _refuse_samples(header, values, found)
    if reading.neuron is None:
        _refuse_merged_trials(columns, times, unused, keys)
    if unused:
        say = reading.warn if reading.neuron is None else reading.note
        say(f"not used: {_called(header, unused)}")
    return found._replace(unit=found.unit or unit)


def place_of(name: str, header: list[str]) -> int:
    """Of a column, by its heading or else by its number from 1."""
    for same in (str.strip, lambda x: x.strip().casefold()):
        places = [place for place, heading in enumerate(header) if same(heading) == same(name)]
        if len(places) == 1:
            return places[0]
    if name.isdecimal() and 1 <= int(name) <= len(header):
        return int(name) - 1
    known = listed(x or str(place + 1) for place, x in enumerate(header))
    raise ValueError(f"{name!r} is not one of its columns, which are {known}")


def _time_columns(header: list[str], reading: Reading) -> tuple[int, int | None]:
    """That of the time, and that of NEST's offset from it."""
    if set(_NEST_STEPS) <= set(header) and reading.time in (None, _NEST_STEPS[0]):
        return header.index(_NEST_STEPS[0]), header.index(_NEST_STEPS[1])
    if reading.time is not None:
        return place_of(reading.time, header), None
    times = [place for place, heading in enumerate(header) if headings.is_time(heading)]
    if not times and len(header) == 2 and reading.neuron:
        times = [1 - place_of(reading.neuron[0], header)]
    if len(times) != 1:
        problem = "several columns" if times else "no column"
        raise ValueError(f"{problem} of {header} could be the time: give {option('time', 'NAME')}")
    return times[0], None


def _neuron_columns(
    columns: Columns, places: list[int], reading: Reading
) -> tuple[list[int], Ids | None]:
    """The most specific one, and any others that tell more neurons apart."""
    header = columns.header
    main = headings.neuron_column([x if at in places else "" for at, x in enumerate(header)])
    if main is None:
        return [], None
    keys, ids = [main], checked_ids(columns, main)
    if len(ids.codes) > 1 and len(ids.labels) == len(ids.codes) and columns.counts_rows(main):
        say = reading.warn if headings.may_count_rows(header[main]) else reading.note
        say(f"{header[main]!r} only counts the rows, so each spike is a train of its own")
    for place in places:
        if place != main and headings.may_tell_neurons_apart(header[place]):
            # The wider group comes first in a label, as in population/id.
            finer = _joined(columns, [*keys[:-1], place, main])
            if finer is not None and len(finer.labels) > len(ids.labels):
                keys, ids = [*keys[:-1], place, main], finer
    if len(keys) > 1:
        is_sure = all("population" in header[x].casefold() for x in keys[:-1])
        (reading.note if is_sure else reading.warn)(
            f"its neurons are told apart by {_called(header, keys)} together, since ids recur. "
            f"To choose, give {option('neuron', ','.join(header[x] for x in keys))}"
        )
    return keys, ids


def _joined(columns: Columns, keys: list[int]) -> Ids | None:
    ids = None
    for part in (checked_ids(columns, key) for key in keys):
        ids = part if ids is None else ids.joined(part)
    return ids


def checked_ids(columns: Columns, column: int) -> Ids:
    ids = columns.ids(column)
    may_be_a_name = ids.labels == ["s"] and columns.header[column]
    if ids.labels and all(map(unit_named, ids.labels)) and not may_be_a_name:
        raise ValueError(
            f"its times have a unit ({listed(ids.labels)}) in each row: keep the numbers alone, "
            "and put the unit in a heading such as time_ms"
        )
    seen: dict[str, str] = {}
    for label in ids.labels:
        key = label.casefold().rstrip(".")
        if key in ("total", "sum", "mean", "average"):
            raise ValueError(f"its row {label!r} looks like a summary, not a spike: remove it")
        if seen.setdefault(key, label) != label and not label[:1].isdigit():
            raise ValueError(f"{seen[key]!r} and {label!r} may be one neuron: rename one of them")
    return ids


def _without_index(columns: Columns, places: list[int], reading: Reading) -> list[int]:
    index = [
        x for x in places if headings.may_count_rows(columns.header[x]) and columns.counts_rows(x)
    ]
    if index:
        reading.note(f"not used, as it only counts the rows: {_called(columns.header, index)}")
    return [x for x in places if x not in index]


def _refuse_samples(header: list[str], unused: list[int], found: Found) -> None:
    """A value beside each time makes a signal, if it is named as one or sampled at even steps."""
    steps = [np.diff(train[:1000]) for train in found.trains[:100]]
    is_even = all(len(x) > 2 and np.allclose(x, steps[0][0], rtol=1e-2, atol=0) for x in steps)
    is_nests = header[:2] in (["sender", "time_ms"], ["sender", "time_step"])
    is_signal = any(headings.is_signal(header[x]) for x in unused)
    if is_nests or is_signal or (steps and is_even):
        raise ValueError(
            f"it looks like samples of {_called(header, unused)}, not like spikes. If each row is "
            f"a spike after all, give {option('time', 'NAME')}"
        )


def _refuse_merged_trials(
    columns: Columns, times: NDArray, unused: list[int], keys: list[int]
) -> None:
    """Trials may share a train only if they share a clock, and so do not overlap."""
    header = columns.header
    for place in (x for x in unused if headings.is_trial(header[x])):
        trials = group_by_neuron(times, columns.ids(place)).trains
        spans = np.array(sorted((x.min(), x.max()) for x in trials)).reshape(-1, 2)
        if (spans[1:, 0] <= spans[:-1, 1]).any():
            names = ",".join(header[x] for x in (place, *keys))
            raise ValueError(
                f"its times begin again for each {header[place]!r}, and would be merged. Read it "
                f"with read_trials (fit --trials), or give "
                f"{option('neuron', names)} for a train of each"
            )


def _called(header: Sequence[str], places: Sequence[int]) -> str:
    return listed(repr(header[x]) if header[x] else f"column {x + 1}" for x in places)

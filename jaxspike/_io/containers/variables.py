"""Picks the spikes out of named arrays: one array of times, or times beside ids."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import headings
from ..event_list import read_event_list
from ..grouping import Ids
from ..impostors import counts_up
from ..reading import Found, Reading, listed, option
from .arrays import numbers, of_array, of_cells, require_few_spikes


class Variable(NamedTuple):
    """An array that is not loaded until it is wanted."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray]
    unit: Callable[[], str | None] = lambda: None
    refusal: str | None = None  # what it is, if it cannot hold times
    is_cells: bool = False

    @property
    def length(self) -> int | None:
        """If it is a vector."""
        is_vector = sum(size != 1 for size in self.shape) <= 1 and self.refusal is None
        return int(np.prod(self.shape)) if is_vector else None

    def values(self, name: str) -> NDArray:
        if self.refusal is not None:
            raise ValueError(f"{name} is {self.refusal}")
        require_few_spikes(np.prod(self.shape, dtype=float))
        return self.load()


def read_variables(variables: Mapping[str, Variable], reading: Reading) -> Found:
    """A name may be a path, such as `sp.st` or `group/times`."""
    if reading.name not in variables:
        within = {x: y for x, y in variables.items() if reading.name in (None, _parent(x))}
        if (time := _time_beside_ids(within, reading)) is not None:
            return _of_columns(within, time, reading)
    usable = [name for name, x in variables.items() if x.refusal is None] or list(variables)
    name = choose(variables if reading.name in variables else usable, reading.name)
    variable = variables[name]
    values = variable.values(name)
    reading.note(f"the spikes are in {name!r}: {'as asked' if reading.name else 'the only array'}")
    is_times = headings.is_time(_leaf(name)) and values.dtype != object and reading.time is None
    if is_times and _siblings(variables, name, _is_id):
        reading.warn(
            f"all of {name!r} counts as one train, though it has ids beside it. For one train an "
            f"id, give {option('time', name)} in place of FILE:NAME"
        )
    found = of_value(values, reading)
    return found._replace(unit=found.unit or variable.unit())


def of_value(values: NDArray, reading: Reading) -> Found:
    if values.dtype == object:
        return of_cells(list(values.ravel("F")), reading)
    if values.dtype.names:
        return _of_fields(values.ravel(), reading)
    if reading.time is not None and values.ndim == 2:
        return read_event_list(Arrays([""] * values.shape[1], values.T.__getitem__), reading)
    if reading.time is not None or reading.neuron is not None:
        raise ValueError("time and neuron must name two arrays, or the columns of a matrix from 1")
    return of_array(values, reading)


def choose(names: Iterable[str], name: str | None) -> str:
    """The variable asked for, or else the only one."""
    names = sorted(names)
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if not names:
        raise ValueError("it holds no variable that could be spike times")
    problem = "it holds several variables" if name is None else f"it has no variable {name!r}"
    raise ValueError(
        f"{problem}: write FILE:NAME with one of {listed(names)}. For times beside ids, give "
        f"{option('time', 'NAME')} and --neuron NAME"
    )


class Arrays:
    """Vectors of one length, as the columns of a table."""

    def __init__(self, header: Sequence[str], load: Callable[[int], NDArray]) -> None:
        self.header, self._load = list(header), cache(load)  # a load may unpack a whole array

    def times(self, column: int) -> NDArray:
        return numbers(self._load(column)).ravel()

    def ids(self, column: int) -> Ids:
        values = self._load(column).ravel()
        if values.dtype == object:  # of strings, which MATLAB wraps in arrays
            values = np.array([np.ravel(x).item() for x in values])
        return Ids.of(values.astype(np.uint8) if values.dtype == bool else values)

    def counts_rows(self, column: int) -> bool:
        values = self._load(column).ravel()
        return values.dtype.kind in "iuf" and counts_up(values)

    def has_numbers(self, column: int) -> bool:
        return self._load(column).dtype.kind in "iuf"

    def is_blank(self, column: int) -> bool:
        return False


def _of_fields(events: NDArray, reading: Reading) -> Found:
    names: Any = events.dtype.names
    columns = Arrays(names, lambda place: events[names[place]])
    if not {"t", "x"} <= set(names) <= set("xytp") or reading.neuron is not None:
        return read_event_list(columns, reading)
    reading.note("its fields are those of tonic's events: one train an address")
    address = tuple(name for name in "xyp" if name in names)
    return read_event_list(columns, reading.asking(neuron=address))._replace(usual_unit="us")


def _time_beside_ids(variables: Mapping[str, Variable], reading: Reading) -> str | None:
    """The array of times, if one is asked for or only one has ids beside it."""
    if len(variables) == 1 and reading.time not in (*variables, *map(_leaf, variables)):
        return None  # a matrix or a table, whose columns may be asked for
    if reading.time is not None:
        return _full_name(reading.time, variables)
    times = [x for x, y in variables.items() if headings.is_time(_leaf(x)) and not y.is_cells]
    is_id = _is_id if reading.neuron is None else lambda _: True
    times = [name for name in times if _siblings(variables, name, is_id)]
    return times[0] if len(times) == 1 else None


def _of_columns(variables: Mapping[str, Variable], time: str, reading: Reading) -> Found:
    keys = [_full_name(name, variables) for name in reading.neuron or ()]
    names = list(dict.fromkeys([time, *keys, *_siblings(variables, time, lambda _: True)]))
    for name in (time, *keys):
        if variables[name].length is None or variables[name].length != variables[time].length:
            shapes = listed(
                f"{x} is {variables[x].refusal or variables[x].shape}" for x in (time, *keys)
            )
            raise ValueError(f"times and ids must be vectors of one length, but {shapes}")
    header = list(map(_leaf, names))
    header = header if len(set(header)) == len(header) else names
    asked = reading.asking(
        time=reading.time and header[0],
        neuron=reading.neuron and tuple(header[names.index(x)] for x in keys),
    )
    if others := sorted(set(variables) - set(names)):
        reading.note(f"not used, as they are of other lengths or elsewhere: {listed(others)}")
    found = read_event_list(Arrays(header, lambda x: variables[names[x]].values(names[x])), asked)
    return found._replace(unit=variables[time].unit() or found.unit)


def _siblings(
    variables: Mapping[str, Variable], name: str, is_wanted: Callable[[str], bool]
) -> list[str]:
    """Vectors of the same length, in the same struct or group."""
    length = variables[name].length
    beside = (x for x in variables if x != name and _parent(x) == _parent(name))
    return [x for x in beside if length and variables[x].length == length and is_wanted(x)]


def _full_name(name: str, variables: Mapping[str, Variable]) -> str:
    matches = [name] if name in variables else [x for x in variables if _leaf(x) == name]
    if len(matches) != 1:
        raise ValueError(
            f"{name!r} is not one of its arrays, which are {listed(sorted(variables))}"
        )
    return matches[0]


def _is_id(name: str) -> bool:
    return headings.neuron_column([_leaf(name)]) is not None


def _leaf(name: str) -> str:
    return re.split(r"[./]", name)[-1]


def _parent(name: str) -> str:
    return name[: -len(_leaf(name)) - 1] if _leaf(name) != name else ""

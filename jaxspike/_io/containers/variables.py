"""Finds the spikes among a file's named arrays: one array of trains, or times beside ids.

A name may be a path, such as `sp.st` for a field of a struct or `group/times` for a dataset. Its
last part is its *leaf*, and the rest its *parent*.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from .. import headings
from ..context import ReadContext, listed, option_hint
from ..event_list import read_event_list
from ..grouping import Ids
from ..heuristics import counts_up
from ..raw import RawTrains
from .arrays import StoredArray, as_numbers, read_cells, read_numeric_array, require_few_spikes


class Variable(NamedTuple):
    """An array in a file, which is not loaded until it is wanted."""

    shape: tuple[int, ...]
    load: Callable[[], StoredArray]
    unit: Callable[[], str | None] = lambda: None  # reads the unit of time, if the file states it
    refusal: str | None = None  # if it cannot hold times: completes the message "NAME is ..."
    is_cells: bool = False  # whether it is a cell array

    @classmethod
    def unusable(cls, refusal: str) -> "Variable":
        """Something that has a name in the file, but is no array."""
        return cls((), lambda: np.empty(0), refusal=refusal)

    @property
    def size(self) -> float:
        """The number of values, as a float so that a damaged header cannot make it overflow."""
        return float(np.prod(self.shape, dtype=float))

    @property
    def length(self) -> int | None:
        """The number of values if it is a usable vector, and otherwise None."""
        is_vector = sum(size != 1 for size in self.shape) <= 1 and self.refusal is None
        return int(np.prod(self.shape)) if is_vector else None

    def values(self, name: str) -> StoredArray:
        """Loads it, or says under this name why it cannot be used."""
        if self.refusal is not None:
            raise ValueError(f"{name} is {self.refusal}")
        require_few_spikes(self.size)
        return self.load()


Variables = Mapping[str, Variable]


def read_variables(variables: Variables, context: ReadContext) -> RawTrains:
    """Reads the variable that `FILE:NAME` picks, or times beside ids, or the only variable.

    NAME may also be a struct or a group, within which the times and ids are then looked for.
    """
    if context.name not in variables:
        within = {
            name: variable
            for name, variable in variables.items()
            if context.name in (None, _parent(name))
        }
        if (time := _find_times_beside_ids(within, context)) is not None:
            return _read_times_beside_ids(within, time, context)
    usable = [name for name, variable in variables.items() if variable.refusal is None]
    choices = variables if context.name in variables or not usable else usable
    name = choose_name(choices, context.name)
    variable = variables[name]
    values = variable.values(name)
    context.note(f"the spikes are in {name!r}: {'as asked' if context.name else 'the only array'}")
    is_times = headings.is_time(_leaf(name)) and values.dtype != object and context.time is None
    if is_times and any(map(_names_ids, _siblings(variables, name))):
        context.warn(
            f"all of {name!r} counts as one train, though it has ids beside it. For one train an "
            f"id, give {option_hint('time', name)} in place of FILE:NAME"
        )
    raw = read_array(values, context)
    return raw._replace(unit=raw.unit or variable.unit())


def read_array(array: StoredArray, context: ReadContext) -> RawTrains:
    """Reads one array of any kind: a cell array, a structured array, or plain numbers."""
    if array.dtype == object:
        return read_cells(list(array.ravel("F")), context)  # in MATLAB's order
    if array.dtype.names:
        return _read_fields(array.ravel(), array.dtype.names, context)
    if context.time is not None and array.ndim == 2:
        columns = ArrayColumns([""] * array.shape[1], lambda column: array[:, column])
        return read_event_list(columns, context)
    if context.time is not None or context.neuron is not None:
        raise ValueError("time and neuron must name two arrays, or the columns of a matrix from 1")
    return read_numeric_array(array, context)


def choose_name(names: Iterable[str], asked: str | None) -> str:
    """Returns the name that was asked for, or if none was, the only one."""
    names = sorted(names)
    if asked in names or (asked is None and len(names) == 1):
        return asked or names[0]
    if not names:
        raise ValueError("it holds no variable that could be spike times")
    problem = "it holds several variables" if asked is None else f"it has no variable {asked!r}"
    raise ValueError(
        f"{problem}: write FILE:NAME with one of {listed(names)}. For times beside ids, give "
        f"{option_hint('time', 'NAME')} and --neuron NAME"
    )


class ArrayColumns:
    """Vectors of one length, as the `Columns` that `read_event_list` takes."""

    def __init__(self, header: Sequence[str], load: Callable[[int], StoredArray]) -> None:
        self.header, self._load = list(header), cache(load)  # a load may unpack a whole array

    def times(self, column: int) -> Float[np.ndarray, " spikes"]:
        return as_numbers(self._load(column)).ravel()

    def ids(self, column: int) -> Ids:
        values = self._load(column).ravel()
        if values.dtype == object:  # of strings, which MATLAB wraps in arrays
            values = np.array([np.ravel(cell).item() for cell in values])
        return Ids.from_values(values.astype(np.uint8) if values.dtype == bool else values)

    def counts_rows(self, column: int) -> bool:
        return self.has_numbers(column) and counts_up(self._load(column).ravel())

    def has_numbers(self, column: int) -> bool:
        return self._load(column).dtype.kind in "iuf"

    def is_blank(self, column: int) -> bool:
        return False


def _read_fields(
    events: Shaped[np.ndarray, " spikes"], fields: Sequence[str], context: ReadContext
) -> RawTrains:
    """Reads a structured array as an event list, with a column for each field."""
    columns = ArrayColumns(fields, lambda column: events[fields[column]])
    is_from_tonic = {"t", "x"} <= set(fields) <= {"t", "x", "y", "p"}
    if not is_from_tonic or context.neuron is not None:
        return read_event_list(columns, context)
    context.note("its fields are those of tonic's events: one train an address")
    address = tuple(field for field in ("x", "y", "p") if field in fields)
    raw = read_event_list(columns, dataclasses.replace(context, neuron=address))
    return raw._replace(usual_unit="us")


def _find_times_beside_ids(variables: Variables, context: ReadContext) -> str | None:
    """The name of the array of times, if one is asked for or only one has ids beside it."""
    if len(variables) == 1 and context.time not in (*variables, *map(_leaf, variables)):
        return None  # a matrix or a table, whose columns may be asked for
    if context.time is not None:
        return _full_name(context.time, variables)

    def has_ids_beside(name: str) -> bool:
        siblings = _siblings(variables, name)
        return any(map(_names_ids, siblings)) if context.neuron is None else bool(siblings)

    candidates = [
        name
        for name, variable in variables.items()
        if headings.is_time(_leaf(name)) and not variable.is_cells and has_ids_beside(name)
    ]
    return candidates[0] if len(candidates) == 1 else None


def _read_times_beside_ids(variables: Variables, time: str, context: ReadContext) -> RawTrains:
    """Reads the array `time` and its siblings as the columns of an event list."""
    id_names = [_full_name(name, variables) for name in context.neuron or ()]
    _require_one_length(variables, [time, *id_names])
    names = list(dict.fromkeys([time, *id_names, *_siblings(variables, time)]))
    leaves = list(map(_leaf, names))
    header = leaves if len(set(leaves)) == len(leaves) else names
    heading_of = dict(zip(names, header))
    by_headings = dataclasses.replace(
        context,
        time=context.time and heading_of[time],
        neuron=context.neuron and tuple(heading_of[name] for name in id_names),
    )
    if others := sorted(set(variables) - set(names)):
        context.note(f"not used, as they are of other lengths or elsewhere: {listed(others)}")
    columns = ArrayColumns(header, lambda column: variables[names[column]].values(names[column]))
    raw = read_event_list(columns, by_headings)
    return raw._replace(unit=variables[time].unit() or raw.unit)


def _require_one_length(variables: Variables, names: list[str]) -> None:
    lengths = {variables[name].length for name in names}
    if None in lengths or len(lengths) > 1:
        shapes = listed(
            f"{name} is {variables[name].refusal or variables[name].shape}" for name in names
        )
        raise ValueError(f"times and ids must be vectors of one length, but {shapes}")


def _siblings(variables: Variables, name: str) -> list[str]:
    """The other vectors of the same length, in the same struct or group."""
    length = variables[name].length
    beside = (other for other in variables if other != name and _parent(other) == _parent(name))
    return [other for other in beside if length and variables[other].length == length]


def _full_name(name: str, variables: Variables) -> str:
    """The path of the variable that has this path, or of the only one with this leaf."""
    matches = [name] if name in variables else [path for path in variables if _leaf(path) == name]
    if len(matches) != 1:
        raise ValueError(
            f"{name!r} is not one of its arrays, which are {listed(sorted(variables))}"
        )
    return matches[0]


def _names_ids(name: str) -> bool:
    return headings.is_neuron(_leaf(name))


def _leaf(name: str) -> str:
    return re.split(r"[./]", name)[-1]


def _parent(name: str) -> str:
    return name[: -len(_leaf(name)) - 1] if _leaf(name) != name else ""

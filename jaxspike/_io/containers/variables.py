"""Finds the spikes among a file's named arrays: one array, times beside ids, or an array a train.

A name may be a path, such as `sp.st` for a field of a struct or `group/times` for a dataset. Its
last part is its *leaf*, and the rest its *parent*.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.times import milliseconds
from ..context import STEPS, RawTrains, ReadContext, listed, option_hint, require_few_values
from ..ids import in_natural_order, label_of
from ..tables.headings import is_neuron, is_time
from ..tables.layouts import read_table
from ..tables.lines import read_lines
from ..tables.table import Table, has_repeats


class Variable(NamedTuple):
    """An array in a file, which is not loaded until it is wanted."""

    shape: tuple[int, ...] = ()
    load: Callable[[], np.ndarray] = lambda: np.empty(0)
    unit: Callable[[], str | None] = lambda: None  # reads the unit of time, if the file states it
    refusal: str | None = None  # if it cannot hold times: completes the message "NAME is ..."
    is_cells: bool = False  # whether it is a cell array

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return sum(size != 1 for size in self.shape) <= 1 and self.refusal is None

    def values(self, name: str) -> np.ndarray:
        """Loads it, or says under this name why it cannot be used."""
        if self.refusal is not None:
            raise ValueError(f"{name} is {self.refusal}")
        require_few_values(self.size)
        return self.load()


Variables = Mapping[str, Variable]


def read_variables(variables: Variables, context: ReadContext) -> RawTrains:
    """Reads what `FILE:NAME` picks: a variable, a struct or group, or a pattern with `*`.

    Without a name, the file must hold times beside ids, or one variable only.
    """
    name = context.name
    patterns = ("*",) if name is None else (name, f"{name}[./]*")
    within = {
        x: variables[x] for x in variables if x == name or any(fnmatchcase(x, y) for y in patterns)
    }
    if not within:
        choose_name(variables, name)
    if name is None or name not in variables:
        if name is not None and ("*" in name or _are_trains(within)):
            return _read_each(within, context)
        if (time := _find_times_beside_ids(within, context)) is not None:
            return _read_times_beside_ids(within, time, context)
        name = choose_name([x for x in within if within[x].refusal is None] or within, None)
    is_named = is_time(_leaf(name)) and not variables[name].is_cells
    if (
        is_named
        and context.neuron is None
        and any(is_neuron(_leaf(x)) for x in _siblings(variables, name))
    ):
        raise ValueError(
            f"{name!r} has ids beside it. For one train an id, give {option_hint('time', name)} "
            "in place of FILE:NAME; for all as one train, --neuron ''"
        )
    context.note(f"the spikes are in {name!r}")
    raw = read_array(variables[name].values(name), context, is_named=is_time(_leaf(name)))
    return raw._replace(unit=raw.unit or variables[name].unit())


def read_array(array: np.ndarray, context: ReadContext, *, is_named: bool = False) -> RawTrains:
    """Reads an array of any kind. `is_named` says that its name calls it times."""
    if array.dtype == object:
        require_few_values(sum(map(np.size, array.flat)))
        return read_lines(list(map(_as_train, array.ravel("F"))), context, is_named=is_named)
    if fields := array.dtype.names:
        is_from_tonic = {"t", "x"} <= set(fields) <= {"t", "x", "y", "p"}
        if is_from_tonic and context.neuron is None:  # one train for each address
            context = dataclasses.replace(context, neuron=tuple(x for x in "xyp" if x in fields))
        raw = read_table(_as_table({field: array[field] for field in fields}), context)
        return raw._replace(usual_unit="us" if is_from_tonic else None)
    if array.dtype.kind == "m":  # timedelta64, which carries its unit
        return read_array(milliseconds(array, "the array"), context)._replace(unit="ms")
    if array.size and np.isnan(as_numbers(array.flat[:1])).all() and np.isnan(array).all():
        raise ValueError("it holds only NaN")
    array, is_chosen = array.squeeze() if array.ndim > 2 else array, context.time or context.neuron
    if array.ndim == 2 and array.size and (1 not in array.shape or context.layout or is_chosen):
        return read_table(
            Table.from_matrix(array * np.uint8(1) if array.dtype == bool else array), context
        )
    if is_chosen:
        raise ValueError("time and neuron must name two arrays, or the columns of a matrix from 1")
    return read_lines([_as_train(array)], context, is_named=is_named)


def as_numbers(values: ArrayLike) -> np.ndarray:
    """Converts to float64. Booleans become zeros and ones, which are then taken for a raster."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"spike times must be real numbers, not {array.dtype}")
    return array.astype(float)


def choose_name(names: Iterable[str], asked: str | None) -> str:
    """Returns the name that was asked for, or if none was, the only one."""
    names = sorted(names)
    if asked in names or (asked is None and len(names) == 1):
        return asked or names[0]
    if not names:
        raise ValueError("it holds no variable that could be spike times")
    if len(names) > 30:  # the likely ones must not be cut off
        names.sort(key=lambda name: -("spike" in name.casefold()) - 2 * is_time(_leaf(name)))
    problem = "it holds several variables" if asked is None else f"it has no variable {asked!r}"
    raise ValueError(
        f"{problem}: write FILE:NAME with one of {listed(names, 30)}, or with * for a train from "
        f"each. For times beside ids, give {option_hint('time', 'NAME')} and --neuron NAME"
    )


def _as_train(array: ArrayLike) -> np.ndarray:
    if sum(size > 1 for size in np.shape(array)) > 1:
        raise ValueError(f"it has an array of shape {np.shape(array)}, where a train is a vector")
    return as_numbers(array).ravel()


def _as_table(vectors: Mapping[str, np.ndarray]) -> Table:
    return Table(pd.DataFrame({name: _plain(x) for name, x in vectors.items()}, copy=False))


def _plain(vector: np.ndarray) -> np.ndarray:
    """A vector as pandas needs it. MATLAB wraps each string of a cell array in an array."""
    if vector.dtype == object:
        return np.array(["".join(map(label_of, np.ravel(cell))) for cell in vector.ravel()])
    return vector.ravel().astype(
        np.uint8 if vector.dtype == bool else vector.dtype.newbyteorder("=")
    )


def _are_trains(group: Variables) -> bool:
    """Whether a group has a vector for each neuron, and nothing that describes those."""
    leaves, parents = set(map(_leaf, group)), set(map(_parent, group))
    are_alike = len({re.sub(r"\d+", "0", leaf) for leaf in leaves}) == 1
    is_described = any(is_time(x) or is_neuron(x) for x in leaves) or len(parents) > 1
    is_described |= any(variable.shape in ((), (1, 1)) for variable in group.values())
    are_vectors = all(x.is_vector and not x.is_cells for x in group.values())
    return len(group) > 1 and are_vectors and (are_alike or not is_described)


def _read_each(group: Variables, context: ReadContext) -> RawTrains:
    """Reads a train from each variable, and labels it by the parts of its path that vary."""
    require_few_values(sum(variable.size for variable in group.values()))
    units = {variable.unit() for variable in group.values() if variable.size} or {None}
    if len(units) > 1:
        raise ValueError("its arrays are in different units of time")
    names = list(group) if context.name == "*" else in_natural_order(group)
    parts = [re.split(r"[./]", name) for name in names]
    shared = set.intersection(*map(set, parts)) if context.name != "*" else set()
    labels = ["/".join(x for x in own if x not in shared) or own[-1] for own in parts]
    context.note("one train an array")
    trains = [_as_train(group[name].values(name)) for name in names]
    raw = read_lines(trains, context, names if context.name == "*" else labels)
    return raw._replace(unit=raw.unit or units.pop())


def _find_times_beside_ids(variables: Variables, context: ReadContext) -> str | None:
    """The name of the array of times, if one is asked for or only one has ids beside it."""
    if len(variables) == 1 and context.time not in (*variables, *map(_leaf, variables)):
        return None  # a matrix or a table, whose columns may be asked for
    if context.time is not None:
        return _full_name(context.time, variables)

    def is_event_list(time: str) -> bool:
        ids = [x for x in _siblings(variables, time) if context.neuron or is_neuron(_leaf(x))]
        # Where no id recurs, the rows may describe neurons whose spikes are elsewhere.
        is_largest = all(x.size <= variables[time].size for x in variables.values())
        return any(
            (is_largest and set(cells) <= set(ids)) or has_repeats(_plain(variables[x].values(x)))
            for x in ids
        )

    cells = [name for name, variable in variables.items() if variable.is_cells]
    candidates = [x for x in variables if is_time(_leaf(x)) and (x in cells or is_event_list(x))]
    return candidates[0] if len(candidates) == 1 and candidates[0] not in cells else None


def _read_times_beside_ids(variables: Variables, time: str, context: ReadContext) -> RawTrains:
    """Reads the array `time` and its siblings as the columns of a table."""
    ids = [_full_name(name, variables) for name in context.neuron or ()]
    if not all(
        variables[x].is_vector and variables[x].size == variables[time].size for x in (time, *ids)
    ):
        shapes = listed(
            f"{x} is {variables[x].refusal or variables[x].shape}" for x in (time, *ids)
        )
        raise ValueError(f"times and ids must be vectors of one length, but {shapes}")
    heading = {name: _leaf(name) for name in (time, *_siblings(variables, time))}
    heading |= {name: name for name in ids if name not in heading}
    neuron = context.neuron and tuple(heading[name] for name in ids)
    context = dataclasses.replace(context, time=context.time and heading[time], neuron=neuron)
    raw = read_table(_as_table({heading[x]: variables[x].values(x) for x in heading}), context)
    return raw._replace(unit=raw.unit if raw.unit == STEPS else variables[time].unit() or raw.unit)


def _siblings(variables: Variables, name: str) -> list[str]:
    """The other vectors of the same length, in the same struct or group."""
    size = variables[name].is_vector and variables[name].size
    beside = (other for other in variables if other != name and _parent(other) == _parent(name))
    return [x for x in beside if size and variables[x].is_vector and variables[x].size == size]


def _full_name(name: str, variables: Variables) -> str:
    """The path of the variable that has this path, or of the only one with this leaf."""
    matches = [name] if name in variables else [path for path in variables if _leaf(path) == name]
    if len(matches) != 1:
        raise ValueError(f"{name!r} is not one of its arrays, which are {listed(variables)}")
    return matches[0]


def _leaf(name: str) -> str:
    return re.split(r"[./]", name)[-1]


def _parent(name: str) -> str:
    return name.removesuffix(_leaf(name))

"""Tells whether a further column of an event list separates trains, or only describes spikes.

If neuron 1 occurs under two of its values, that may be two neurons (a column of mice), two clocks
(of trials), or one neuron after all (of stimuli). The order of the rows often shows which.
"""

from collections.abc import Sequence

import numpy as np

from ..context import Values
from ..ids import Codes, Ids, are_disjoint
from .headings import Kind, kind_of
from .table import Column, Table, ascends, is_number, is_whole, sample

NEURON_GROUPS = (Kind.NEURON, Kind.ID, Kind.SITE, Kind.GROUP)
_MANY_ROWS = 10  # with fewer, it says nothing that most values occur only once


def groupings(table: Table, columns: Sequence[Column]) -> list[tuple[Column, Ids]]:
    """The columns that could hold ids, with those. The one that changes least often is first."""
    found = [(x, table.ids(x)) for x in columns if not _is_measured(table, x)]
    found = [(x, ids) for x, ids in found if len(ids.labels) > 1 and ids.codes.min() >= 0]
    return sorted(found, key=lambda item: _changes(item[1].codes))


def separates(column: Column, groups: Ids, trains: Ids, times: Values) -> bool | None:
    """Whether a column's `groups` split the `trains` that the rows are in. None if it is unsure."""
    kind, (pairs, _) = kind_of(column), groups.pairs(trains)
    is_one_spike_each = len(pairs) == len(times)
    if kind in (Kind.TRIAL, Kind.SESSION):
        # One spike a trial looks the same on any clock. SpikeInterface's segments have their own.
        stretches = groups.split(times)
        is_in_order = ascends(np.array(list(map(np.min, stretches)))) or ascends(times)
        is_one_clock = is_in_order and are_disjoint(stretches)
        return not is_one_clock or is_one_spike_each or column == "segment_index"
    is_counter = kind in (Kind.ROW, Kind.INDEX, Kind.ID, Kind.EXAMPLE) and is_one_spike_each
    if is_counter or len(pairs) == len(trains.labels):
        return False
    if kind in (*NEURON_GROUPS, Kind.SUBJECT):
        # Ids that start again recur at most sites. A cluster that drifts is seen at a few.
        sites_of_an_id = np.bincount(pairs % len(trains.labels)).max()
        return None if kind is Kind.SITE and 2 * sites_of_an_id < len(groups.labels) else True

    order = np.concatenate(trains.split(np.arange(len(times))))
    is_boundary = (np.diff(trains.codes[order]) == 0) & (np.diff(groups.codes[order]) != 0)
    is_grouped = is_boundary.sum() == len(pairs) - len(trains.labels)
    clock_starts_again = is_grouped and (np.diff(times[order])[is_boundary] <= 0).any()
    if len(times) >= _MANY_ROWS and 2 * len(groups.labels) > len(
        times
    ):  # a measurement, or a count
        return None if clock_starts_again and ascends(groups.codes) else False
    if clock_starts_again:
        return True
    # A state of the experiment lasts for many spikes, where the spikes of two mice alternate.
    in_time = _changes(groups.codes[np.argsort(times, kind="stable")])
    if in_time < len(groups.labels):  # each value comes once, as those of two recordings would
        return False if kind in (Kind.LABEL, Kind.CONDITION) and not is_one_spike_each else None
    by_chance = len(times) - np.square(np.bincount(groups.codes)).sum() / len(times)
    return False if in_time < by_chance / 5 else None


def _changes(codes: Codes) -> int:
    return int(np.count_nonzero(codes[1:] != codes[:-1]))


def _is_measured(table: Table, column: Column) -> bool:
    """Whether a column is named as a measurement, or has negative, fractional or many values."""
    kind, cells = kind_of(column), sample(table.cells[column])
    if kind in (Kind.SIGNAL, Kind.MEASURE, Kind.NOTE):
        return True
    values = np.array([x.replace(",", ".") for x in cells if is_number(x)], float)
    if kind is None and (values < -1).any():
        return True
    has_fractions = not is_whole(values)
    if table.cells[column].dtype.kind == "f" and has_fractions:
        return True
    is_varied = 2 * len(set(cells)) > len(cells)
    return is_varied and (has_fractions or (kind is not Kind.TRIAL and len(table.cells) > 10**5))

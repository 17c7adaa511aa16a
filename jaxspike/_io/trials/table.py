"""Reads an event list that also says to which trial each spike belongs.

A row without a time stands for a trial without spikes.
"""

from pathlib import Path

import numpy as np

from ..context import ReadContext, Values
from ..ids import Ids
from ..tables.event_list import joined_ids, neuron_columns, option, read_times, report_unused
from ..tables.headings import Kind, columns_of, kind_of
from ..tables.separation import NEURON_GROUPS, groupings, separates
from ..tables.table import Column, Table
from ..tables.text import open_table
from .numbering import RawTrials, as_indices

# From the surest name to the vaguest.
_TRIAL_KINDS = (Kind.TRIAL, Kind.EXAMPLE)
_LABEL_KINDS = (Kind.LABEL, Kind.TARGET, Kind.CONDITION)


def read_trial_table(source: Path | bytes, context: ReadContext) -> RawTrials:
    """Reads a table whose header is like `trial,time_ms,neuron,label`."""
    table = open_table(source, context)
    of_trial = (
        list(map(table.column, context.trial or ())) or columns_of(table.cells, _TRIAL_KINDS)[:1]
    )
    if not of_trial:
        raise ValueError(
            f"its headings are {list(table.cells)}, but it needs one column for the trial and one "
            "for the time, as in trial,time_ms,neuron,label. For another name, give trial=NAME"
        )
    times, unit, others = read_times(table, context)
    if not len(times):
        raise ValueError("it holds no trials")
    of_label = (
        [table.column(context.label)] if context.label else columns_of(others, _LABEL_KINDS)[:1]
    )
    others = [x for x in others if x not in of_trial + of_label]
    of_neuron = neuron_columns(table, others, context)
    is_spike = ~np.isnan(times)
    table.require(is_spike | table.cells[of_neuron].isna().all(axis=1).to_numpy(), "time")
    spikes = table if is_spike.all() else table._replace(cells=table.cells[is_spike])
    times = times[is_spike]
    for column, groups in groupings(spikes, [x for x in others if x not in of_neuron]):
        _assign(column, groups, spikes, times, of_trial, of_neuron, context)
    unused = [x for x in others if x not in of_trial + of_neuron]
    report_unused(table, unused, context, has_ids=bool(of_neuron))

    trials, neurons = joined_ids(table, of_trial), joined_ids(spikes, of_neuron)
    channels, names = as_indices(neurons.labels if of_neuron else [0])
    by_spike = Ids(trials.codes[is_spike], trials.labels)
    pairs = list(zip(by_spike.split(times), by_spike.split(channels[neurons.codes])))
    labels = _labels(table.ids(of_label[0]), trials) if of_label else None
    return RawTrials(pairs, labels, unit, ids=trials.labels, channel_names=names)


def _assign(
    column: Column,
    groups: Ids,
    spikes: Table,
    times: Values,
    of_trial: list[Column],
    of_neuron: list[Column],
    context: ReadContext,
) -> None:
    """Adds a column to those of the trial or of the neuron, if their ids start again across it."""
    trials, neurons, kind = (
        joined_ids(spikes, of_trial),
        joined_ids(spikes, of_neuron),
        kind_of(column),
    )
    splits_trials = len(groups.pairs(trials)[0]) > len(trials.labels)
    # Each of its groups starts the trials again, and each trial runs through the neurons.
    steps, is_boundary = np.diff(trials.codes), np.diff(groups.codes) != 0
    is_outer = (
        is_boundary.any() and np.where(steps, steps < 0, np.diff(times) < 0)[is_boundary].all()
    )
    is_by_neuron = (np.diff(neurons.codes)[~is_boundary] >= 0).all()
    is_outer &= not (is_by_neuron and len(neurons.labels) > 1 and (steps[~is_boundary] < 0).any())
    verdict: bool | None
    if kind in NEURON_GROUPS:
        role, verdict = of_neuron, separates(column, groups, neurons, times)
    elif kind in (Kind.TRIAL, Kind.SESSION, Kind.SUBJECT) or is_outer:
        role, verdict = of_trial, bool(splits_trials)
    else:
        pairs, codes = trials.pairs(neurons)
        on_one_clock = times + trials.codes * (np.ptp(times) + 1)
        verdict = separates(column, groups, Ids(codes, [""] * len(pairs)), on_one_clock)
        role, verdict = of_trial, verdict if verdict is False else None
    if verdict is None and context.trial is None and context.neuron is None:
        raise ValueError(
            f"its column {column!r} may tell trials or neurons apart, or only describe spikes. "
            f"Give trial={option([column, *of_trial])!r}, neuron={option([column, *of_neuron])!r} "
            f"or trial={option(of_trial)!r}"
        )
    if verdict and (context.trial if role is of_trial else context.neuron) is None:
        role.insert(-1, column)


def _labels(classes: Ids, trials: Ids) -> list[str]:
    """The one label of each trial, which need not be repeated in each of its rows."""
    pairs, _ = trials.pairs(Ids(classes.codes + 1, ["", *classes.labels]))
    of_trial, of_class = np.divmod(pairs, len(classes.labels) + 1)
    counts = np.bincount(of_trial[of_class > 0], minlength=len(trials.labels))
    if (counts != 1).any():
        trial = (counts != 1).argmax()
        raise ValueError(
            f"trial {trials.labels[trial]} must have one label, but has {counts[trial]}. If trials "
            "are numbered within each class, name both columns, as in trial='label,trial'"
        )
    return [classes.labels[code - 1] for code in of_class[of_class > 0]]

"""Lays repeated trials end to end, with unobserved time between them in which all is forgotten."""

import math
from typing import Any

import numpy as np

from .._common.foreign import holds_trains
from .._common.intervals import Intervals
from .._io.recording import Recording, as_recording, observed_time
from .._io.trials.collection import Trials
from .._model.events import Events
from .._model.spikes import Spikes, is_batch
from .._running.stream import first_spike, last_spike

_GAP = 1000.0  # ms at least


def as_trials(given: Any, name: str) -> list[Recording] | None:
    """None, if this is one recording."""
    if isinstance(given, Trials):
        channels = range(given.channels)
        trials = (given[index] for index in range(len(given)))
        return [
            Recording([times[sources == x] for x in channels], given.channel_names)
            for times, sources in trials
        ]
    if isinstance(given, Spikes | Events) and is_batch(given):
        given = [given[index] for index in range(len(given.times))]
    elif not (isinstance(given, list | tuple) and any(map(_is_recording, given))):
        return None
    return [as_recording(trial, f"{name}[{index}]") for index, trial in enumerate(given)]


def _is_recording(item: Any) -> bool:
    if isinstance(item, Spikes | Events) or holds_trains(item):
        return True
    return (
        isinstance(item, list | tuple)
        and len(item) > 0
        and isinstance(item[0], list | tuple | np.ndarray)
        and np.ndim(item[0]) == 1
    )


def joined(
    trials: dict[str, list[Recording] | None], observed: Intervals | None
) -> tuple[list[Recording], Intervals, list[float]]:
    """One recording for each set of trials, the time that counts, and where each trial starts.

    Each trial lasts from time zero to the latest spike of any, unless `observed` is less.
    """
    sets = {name: some or [] for name, some in trials.items()}
    if len(counts := set(map(len, sets.values()))) > 1:
        sizes = " and ".join(f"{name} has {len(x) or 'no'} trials" for name, x in sets.items())
        raise ValueError(f"{sizes}: give as many of each")
    trains = [train for some in sets.values() for trial in some for train in trial]
    first, end = min(first_spike(trains), 0), last_spike(trains) + 1e-3
    span = Intervals([first, end])
    span &= span if observed is None else observed
    starts = np.arange(counts.pop()) * _GAP * (1 + math.ceil((end - first) / _GAP))
    counted = Intervals(span.spans + starts[:, None, None])
    return [_in_a_row(x, starts, span, name) for name, x in sets.items()], counted, starts.tolist()


def _in_a_row(trials: list[Recording], starts: np.ndarray, span: Intervals, name: str) -> Recording:
    labels = trials[0].labels
    for index, trial in enumerate(trials):
        if sorted(trial.labels) != sorted(labels):
            raise ValueError(f"trial {index} of {name} has other trains than the first")
    trials = [trial[labels] for trial in trials]
    trains = [np.concatenate([x + y for x, y in zip(pieces, starts)]) for pieces in zip(*trials)]
    recording = Recording(trains, labels)
    if any(trial.observed is not None for trial in trials):
        recording.observed = [
            np.vstack([(x & span).spans + y for x, y in zip(pieces, starts)])
            for pieces in zip(*map(observed_time, trials))
        ]
    return recording

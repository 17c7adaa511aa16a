"""Lays repeated trials end to end, so that `fit` can treat them as one recording.

Between two trials lies a gap of unobserved time, long enough for the model to forget the first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._common.foreign import holds_trains
from .._common.intervals import Intervals
from .._io.recording import Recording, as_recording, observed_time
from .._io.trials.collection import Trials
from .._model.events import Events, Trial, as_trial
from .._model.spikes import Inputs, Spikes, is_batch
from .._running.stream import first_spike, last_spike

TrainsOrTrials = Inputs | Trials | Sequence[Inputs]

_SHORTEST_GAP = 1000.0  # ms
_FEW_SILENT = 64  # so many channels may never fire, however few others there are


class JoinedTrials(NamedTuple):
    """Trials on one axis of time."""

    recordings: list[Recording]  # one for each argument of `fit`
    observed: Intervals  # the trials, without the gaps
    starts: list[float]  # where time zero of each trial lies


def as_trials(argument: TrainsOrTrials, name: str) -> list[Recording] | None:
    """A recording for each trial, or None if `argument` is a single recording."""
    if isinstance(argument, Trials):
        events = [argument[index] for index in range(len(argument))]
        return _by_channel(events, argument.channels, argument.channel_names)
    if isinstance(argument, Events) and argument.times.ndim == 2:
        rows = zip(np.asarray(argument.times), np.asarray(argument.sources))
        pairs = ((times[times != np.inf], sources[times != np.inf]) for times, sources in rows)
        events = [as_trial(pair, argument.channels, name) for pair in pairs]
        return _by_channel(events, argument.channels)
    if isinstance(argument, Spikes | Events) and is_batch(argument):
        trials = [argument[index] for index in range(len(argument.times))]
    elif isinstance(argument, list | tuple) and any(map(_is_recording, argument)):
        trials = list(argument)
    else:
        return None
    return [as_recording(trial, f"{name}[{index}]") for index, trial in enumerate(trials)]


def _by_channel(
    trials: list[Trial], channels: int, names: list[str] | None = None
) -> list[Recording]:
    """A recording for each trial. If most channels never fire, those get no train."""
    used = np.unique(np.concatenate([sources for _, sources in trials]))
    if not len(used):
        raise ValueError("the trials hold no spikes")
    # One large id makes a billion channels, so the work must not grow with their number.
    kept = used if channels - len(used) > max(len(used), _FEW_SILENT) else range(channels)
    labels = [channel if names is None else names[channel] for channel in kept]
    return [Recording([times[sources == x] for x in kept], labels) for times, sources in trials]


def _is_recording(item: object) -> bool:
    """Whether an item of a list holds several trains, and is not itself one train."""
    if isinstance(item, Spikes | Events) or holds_trains(item):
        return True
    return (
        isinstance(item, list | tuple)
        and len(item) > 0
        and isinstance(item[0], list | tuple | np.ndarray)
        and np.ndim(item[0]) == 1
    )


def join_trials(
    by_argument: dict[str, list[Recording] | None], observed: Intervals | None
) -> JoinedTrials:
    """Joins the trials of each argument of `fit`, which must all have as many.

    Each trial lasts from time zero to the latest spike of any trial, unless `observed` is less.
    """
    trial_sets = {name: trials or [] for name, trials in by_argument.items()}
    counts = {len(trials) for trials in trial_sets.values()}
    if len(counts) > 1:
        sizes = (f"{name} has {len(trials) or 'no'} trials" for name, trials in trial_sets.items())
        raise ValueError(f"{' and '.join(sizes)}: give as many of each")
    trains = [train for trials in trial_sets.values() for trial in trials for train in trial]
    first, end = min(first_spike(trains), 0), last_spike(trains) + 1e-3
    span = Intervals([first, end])
    if observed is not None:
        span &= observed
    starts = (
        np.arange(counts.pop()) * _SHORTEST_GAP * (1 + math.ceil((end - first) / _SHORTEST_GAP))
    )
    return JoinedTrials(
        recordings=[
            _concatenate(trials, starts, span, name) for name, trials in trial_sets.items()
        ],
        observed=Intervals(span.spans + starts[:, None, None]),
        starts=starts.tolist(),
    )


def _concatenate(
    trials: list[Recording], starts: Float[np.ndarray, " trials"], span: Intervals, name: str
) -> Recording:
    """One recording, with each trial shifted to its start. `span` is what counts of a trial."""
    labels = trials[0].labels
    for index, trial in enumerate(trials):
        if sorted(trial.labels) != sorted(labels):
            raise ValueError(f"trial {index} of {name} has other trains than the first")
    trials = [trial[labels] for trial in trials]
    trains = [
        np.concatenate([train + start for train, start in zip(by_trial, starts)])
        for by_trial in zip(*trials)
    ]
    recording = Recording(trains, labels)
    if any(trial.observed is not None for trial in trials):
        recording.observed = [
            np.vstack(
                [(observed & span).spans + start for observed, start in zip(by_trial, starts)]
            )
            for by_trial in zip(*map(observed_time, trials))
        ]
    return recording

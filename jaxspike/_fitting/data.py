"""What `fit` was given, as one recording: inputs, targets, and when each target was observed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.intervals import Intervals
from .._io.reading import listed
from .._io.recording import Recording, as_recording, observed_time
from .._model.spikes import Trains, between
from .._running.stream import last_spike, start_of
from .likelihood.task import Task
from .trials import as_trials, joined

_SAME_SPIKE, _SAME_TRAIN = 0.01, 0.9  # ms; and the share of a target's spikes that an input has


class Data(NamedTuple):
    """No train has a spike at a time when it was not observed."""

    inputs: Recording
    desired: Recording
    observed: list[Intervals]  # one a target
    allowed: NDArray  # [targets, inputs]: no target is an input to itself
    copies: list[tuple[str, str]]  # inputs that turned out to be a target, with that target
    trial_starts: list[float] | None  # where time zero of each trial lies

    @property
    def any_observed(self) -> Intervals:
        return Intervals(np.vstack([x.spans for x in self.observed]))

    def tasks(self) -> list[Task]:
        return [
            Task(
                [x if is_allowed else x[:0] for x, is_allowed in zip(self.inputs, row)],
                spikes,
                observed,
            )
            for row, spikes, observed in zip(self.allowed, self.desired, self.observed)
        ]

    def before(self, end: float) -> "Data":
        inputs, desired = (Recording(between(x, -np.inf, end), x.labels) for x in self[:2])
        observed = [x.between(-np.inf, end) for x in self.observed]
        return self._replace(inputs=inputs, desired=desired, observed=observed)


def gather(inputs: Any, desired: Any, target: Any, observed: Any) -> Data:
    """From the arguments of `fit`."""
    if (desired is None) == (target is None):
        raise ValueError("give either the desired trains, or the name of a target among the inputs")
    chosen = None if observed is None else Intervals.checked(observed, "observed")
    given = {"inputs": inputs} | ({} if desired is None else {"desired": desired})
    trials = {name: as_trials(x, name) for name, x in given.items()}
    if any(trials.values()):
        recordings, counted, starts = joined(trials, chosen)
    else:
        recordings, starts = [as_recording(x, name) for name, x in given.items()], None
        counted = _span([train for x in recordings for train in x])
        counted &= counted if chosen is None else chosen
    if not counted.duration:
        raise ValueError("the observed time does not overlap the recording: give it in ms")

    inputs, desired = recordings if target is None else _split(recordings[0], target)
    by_target = [counted & x for x in observed_time(desired)]
    inputs = _within(inputs, [counted & x for x in observed_time(inputs)])
    desired = _within(desired, by_target)
    is_itself = np.equal.outer(desired.labels, inputs.labels) & (target is not None)
    is_copy = np.array([[_is_copy(x, y) for x in inputs] for y in desired]) & ~is_itself
    copies = [(inputs.labels[x], desired.labels[y]) for y, x in np.argwhere(is_copy)]
    return Data(inputs, desired, by_target, ~(is_itself | is_copy), copies, starts)


def _span(trains: Trains) -> Intervals:
    return Intervals([start_of(trains), np.nextafter(last_spike(trains), np.inf)])


def _split(recording: Recording, target: Any) -> tuple[Recording, Recording]:
    """The inputs and the targets. One of several targets is an input to the others."""
    labels = recording.labels
    if len(labels) < 2:
        raise ValueError("a target is fitted from the other trains, but there is only one")
    if isinstance(target, Sequence | np.ndarray) and not isinstance(target, str):
        names = list(map(str, target))
    elif str(target) in labels:
        names = [str(target)]
    else:
        names = labels if target == "all" else str(target).split(",")
    for name in names or [""]:
        if name not in labels:
            raise ValueError(f"there is no train {name!r} to take as target, only {listed(labels)}")
    names = list(dict.fromkeys(names))
    return recording[[x for x in labels if [x] != names]], recording[names]


def _within(recording: Recording, observed: list[Intervals]) -> Recording:
    return Recording([x.keep(train) for x, train in zip(observed, recording)], recording.labels)


def _is_copy(train: NDArray, target: NDArray) -> bool:
    if not len(target) or not _SAME_TRAIN <= len(train) / len(target) <= 1 / _SAME_TRAIN:
        return False
    shared = train.searchsorted(target + _SAME_SPIKE) > train.searchsorted(target - _SAME_SPIKE)
    return bool(shared.mean() >= _SAME_TRAIN)

"""Turns the arguments of `fit` into one `Dataset`.

The user may give the targets as trains or by label, as one recording or as trials, and with or
without the times at which they were observed. The rest of the fit sees only the `Dataset`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from .._common.checks import Unchecked
from .._common.intervals import Intervals
from .._io.context import listed
from .._io.recording import Recording, as_recording, observed_time
from .._model.spikes import Trains, between
from .._running.stream import last_spike, start_of
from .likelihood.cell_data import CellData
from .trials import TrainsOrTrials, as_trials, join_trials
from .types import Train

# One label, several, or "all". A number stands for the label that it prints as.
TargetLabels = str | int | Sequence[str | int] | np.ndarray

_SAME_SPIKE = 0.01  # ms, within which two spikes count as one
_SAME_TRAIN = 0.9  # an input with this share of a target's spikes is a copy of it


class Dataset(NamedTuple):
    """The inputs and the targets. No train has a spike at a time when it was not observed.

    Attributes:
        inputs: The trains that may explain the targets.
        desired: The targets' trains.
        observed: For each target, the time in which it was observed.
        allowed: Which inputs each target may use. It may not use itself, or a copy of itself.
        copies: The label of each input that turned out to be a target, with that of the target.
        trial_starts: For trials, which are laid end to end, where time zero of each one lies.
    """

    inputs: Recording
    desired: Recording
    observed: list[Intervals]
    allowed: Bool[np.ndarray, "targets inputs"]
    copies: list[tuple[str, str]]
    trial_starts: list[float] | None

    @property
    def any_observed(self) -> Intervals:
        """The time in which at least one target was observed."""
        return Intervals(np.vstack([intervals.spans for intervals in self.observed]))

    def by_target(self) -> list[CellData]:
        """The data of each target. An input that it may not use is there, without spikes."""
        return [
            CellData(
                [train if is_allowed else train[:0] for train, is_allowed in zip(self.inputs, row)],
                spikes,
                observed,
            )
            for row, spikes, observed in zip(self.allowed, self.desired, self.observed)
        ]

    def before(self, end: float) -> "Dataset":
        """The dataset cut off at `end`."""
        return self._replace(
            inputs=Recording(between(self.inputs, -np.inf, end), self.inputs.labels),
            desired=Recording(between(self.desired, -np.inf, end), self.desired.labels),
            observed=[intervals.between(-np.inf, end) for intervals in self.observed],
        )

    def observed_from(self, start: float) -> "Dataset":
        """With only the time from `start` on as observed.

        The earlier spikes are kept, as an exception, because they still act on that time.
        """
        later = [intervals.between(start, np.inf) for intervals in self.observed]
        return self._replace(observed=later)


def as_dataset(
    inputs: TrainsOrTrials,
    desired: TrainsOrTrials | None,
    target: TargetLabels | None,
    observed: ArrayLike | None,
) -> Dataset:
    """Checks these arguments of `fit`, and brings them into one form."""
    if (desired is None) == (target is None):
        raise ValueError("give either the desired trains, or the name of a target among the inputs")
    requested = None if observed is None else Intervals.checked(observed, "observed")
    arguments: dict[str, Unchecked] = {"inputs": inputs}
    if desired is not None:
        arguments["desired"] = desired
    trials = {name: as_trials(argument, name) for name, argument in arguments.items()}
    if any(trials.values()):
        joined = join_trials(trials, requested)
        recordings, counted, trial_starts = joined.recordings, joined.observed, joined.starts
    else:
        recordings = [as_recording(argument, name) for name, argument in arguments.items()]
        counted = _span([train for recording in recordings for train in recording])
        if requested is not None:
            counted &= requested
        trial_starts = None
    if not counted.duration:
        raise ValueError("the observed time does not overlap the recording: give it in ms")

    sources, targets = recordings if target is None else _pick_targets(recordings[0], target)
    by_source = [counted & intervals for intervals in observed_time(sources)]
    by_target = [counted & intervals for intervals in observed_time(targets)]
    sources, targets = _keep_observed(sources, by_source), _keep_observed(targets, by_target)

    # Equal labels mean the same neuron only if both come from one recording.
    is_itself = np.equal.outer(targets.labels, sources.labels) & (target is not None)
    is_copy = np.array([[_is_copy(source, train) for source in sources] for train in targets])
    is_copy &= ~is_itself
    copies = [(sources.labels[column], targets.labels[row]) for row, column in np.argwhere(is_copy)]
    return Dataset(sources, targets, by_target, ~(is_itself | is_copy), copies, trial_starts)


def _span(trains: Trains) -> Intervals:
    """The time from the start of a recording up to and including its last spike."""
    return Intervals([start_of(trains), np.nextafter(last_spike(trains), np.inf)])


def _pick_targets(recording: Recording, target: TargetLabels) -> tuple[Recording, Recording]:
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
    for name in names or [""]:  # an empty list is refused too
        if name not in labels:
            raise ValueError(f"there is no train {name!r} to take as target, only {listed(labels)}")
    names = list(dict.fromkeys(names))
    sources = labels if len(names) > 1 else [label for label in labels if label not in names]
    return recording[sources], recording[names]


def _keep_observed(recording: Recording, observed: list[Intervals]) -> Recording:
    trains = [intervals.keep(train) for intervals, train in zip(observed, recording)]
    return Recording(trains, recording.labels)


def _is_copy(train: Train, target: Train) -> bool:
    """Whether `train` has about as many spikes as `target`, and nearly all at the same times."""
    if not len(target) or not _SAME_TRAIN <= len(train) / len(target) <= 1 / _SAME_TRAIN:
        return False
    is_shared = train.searchsorted(target + _SAME_SPIKE) > train.searchsorted(target - _SAME_SPIKE)
    return bool(is_shared.mean() >= _SAME_TRAIN)

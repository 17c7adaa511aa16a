"""Spike trains with their labels, as the readers return them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common.foreign import comes_from, optional, trains_and_labels
from .._common.intervals import Intervals
from .._common.times import milliseconds
from .._model.spikes import as_trains
from .reading import listed


class Recording(list[NDArray[np.float64]]):
    """A list of sorted float64 trains in ms, with a label for each.

    `recording["cell"]` is the train with that label. A slice, or a list of labels, gives a
    `Recording` again.

    Args:
        trains: One list of times a neuron.
        labels: The neurons' names or ids; their indices by default.
        observed: For each train, pairs of times in ms between which it was recorded; by default
            all the time. `fit` leaves the rest out.
    """

    observed: list[NDArray[np.float64]] | None = None

    def __init__(
        self,
        trains: Iterable[ArrayLike],
        labels: Iterable[Any] | None = None,
        *,
        observed: Iterable[Any] | None = None,
    ) -> None:
        super().__init__(as_trains(trains, "trains"))
        self.labels = [str(label) for label in (range(len(self)) if labels is None else labels)]
        if len(self.labels) != len(self):
            raise ValueError(f"there are {len(self.labels)} labels for {len(self)} trains")
        if len(set(self.labels)) != len(self):
            twice = Counter(self.labels).most_common(1)[0][0]
            raise ValueError(f"two trains have the label {twice!r}")
        if observed is not None:
            given = list(observed)
            if len(given) != len(self):
                raise ValueError(f"observed has {len(given)} entries for {len(self)} trains")
            self.observed = [Intervals.checked(x, "each entry of observed").spans for x in given]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return super().__getitem__(self._place_of(index))
        if isinstance(index, list):
            return self._part([self._place_of(x) if isinstance(x, str) else x for x in index])
        if isinstance(index, slice) and len(self.labels) == len(self):  # unless it was changed
            return self._part(range(len(self))[index])
        return super().__getitem__(index)

    def _place_of(self, label: str) -> int:
        if label not in self.labels:
            raise KeyError(f"there is no train {label!r}, only {listed(self.labels)}")
        return self.labels.index(label)

    def _part(self, places: Sequence[int]) -> "Recording":
        part = Recording.__new__(Recording)  # it may be empty, and its trains are checked
        part.extend(self[x] for x in places)
        part.labels = [self.labels[x] for x in places]
        part.observed = self.observed and [self.observed[x] for x in places]
        return part

    def __repr__(self) -> str:
        labels = ", ".join(self.labels[:6] + ["..."] * (len(self) > 6))
        return f"Recording({len(self)} trains [{labels}], {sum(map(len, self))} spikes)"


def as_recording(trains: Any, name: str) -> Recording:
    checked = as_trains(trains, name)
    observed = trains.observed if isinstance(trains, Recording) else None
    if comes_from(trains, "pynapple"):
        observed = [trains.time_support] * len(checked)
    return Recording(checked, trains_and_labels(trains)[1], observed=observed)


def observed_time(recording: Recording) -> list[Intervals]:
    """Of each train."""
    if recording.observed is None:
        return [Intervals.always()] * len(recording)
    return list(map(Intervals, recording.observed))


def to_neo(trains: Any, t_stop: float | None = None) -> list[Any]:
    """A `neo.SpikeTrain` in ms for each train, named by its label. Needs the `neo` extra.

    They run from time zero, or the first spike if earlier, to `t_stop` or else the last spike.
    """
    neo, recording = optional("neo"), as_recording(trains, "trains")
    times = np.concatenate([[0.0], *recording])
    end = times.max() if t_stop is None else milliseconds(t_stop, "t_stop")
    span = {"t_start": times.min(), "t_stop": end}
    named = zip(recording, recording.labels)
    return [neo.SpikeTrain(train, units="ms", name=label, **span) for train, label in named]

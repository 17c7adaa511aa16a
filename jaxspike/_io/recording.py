"""`Recording`, the labelled spike trains that `read_spikes` returns, and its conversions."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, SupportsIndex, overload

import numpy as np
from numpy.typing import ArrayLike

from .._common.foreign import comes_from, import_extra, trains_and_labels
from .._common.intervals import Intervals
from .._common.times import milliseconds
from .._model.spikes import Inputs, as_trains
from .context import listed
from .types import Spans, Train

if TYPE_CHECKING:
    from neo import SpikeTrain

_Several = slice | list[str] | list[int] | list[str | int]  # picks trains by labels or indices


class Recording(list[Train]):
    """A list of sorted float64 trains in ms, with a label for each.

    `recording["cell"]` is the train with that label. A slice, or a list of labels, gives a
    `Recording` again.

    Args:
        trains: One list of times a neuron, in ms and in any order.
        labels: The neurons' names or ids; their indices by default.
        observed: For each train, pairs of times in ms between which it was recorded; by default
            all the time. `fit` leaves the rest out.

    Attributes:
        labels: The label of each train, as a string.
        observed: For each train, an array with a row for each interval; or None.

    Examples:
        >>> import jaxspike as js
        >>> recording = js.Recording([[30.0, 5.0], [12.0], []], ["retina", "lgn", "cortex"])
        >>> recording["retina"].tolist()
        [5.0, 30.0]
        >>> recording[["lgn", "cortex"]]
        Recording(2 trains [lgn, cortex], 1 spikes)
    """

    observed: list[Spans] | None = None

    def __init__(
        self,
        trains: Iterable[ArrayLike],
        labels: Iterable[object] | None = None,
        *,
        observed: Iterable[ArrayLike] | None = None,
    ) -> None:
        super().__init__(as_trains(trains, "trains"))
        self.labels = [str(label) for label in (range(len(self)) if labels is None else labels)]
        if len(self.labels) != len(self):
            raise ValueError(f"there are {len(self.labels)} labels for {len(self)} trains")
        if len(set(self.labels)) != len(self):
            [(repeated, _)] = Counter(self.labels).most_common(1)
            raise ValueError(f"two trains have the label {repeated!r}")
        if observed is not None:
            entries = list(observed)
            if len(entries) != len(self):
                raise ValueError(f"observed has {len(entries)} entries for {len(self)} trains")
            self.observed = [
                Intervals.checked(entry, "each entry of observed").spans for entry in entries
            ]

    @overload
    def __getitem__(self, index: SupportsIndex | str) -> Train: ...

    @overload
    def __getitem__(self, index: _Several) -> "Recording": ...

    def __getitem__(self, index: SupportsIndex | str | _Several) -> Train | list[Train]:
        if isinstance(index, str):
            return super().__getitem__(self._index_of(index))
        if isinstance(index, list):
            return self._subset([self._index_of(x) if isinstance(x, str) else x for x in index])
        # After `append` or `del` the labels no longer fit, and a slice is a plain list.
        if isinstance(index, slice) and len(self.labels) == len(self):
            return self._subset(range(len(self))[index])
        return super().__getitem__(index)

    def _index_of(self, label: str) -> int:
        if label not in self.labels:
            raise KeyError(f"there is no train {label!r}, only {listed(self.labels)}")
        return self.labels.index(label)

    def _subset(self, indices: Sequence[SupportsIndex]) -> "Recording":
        # `__init__` would refuse an empty subset, and would check the trains a second time.
        subset = Recording.__new__(Recording)
        subset.extend(self[index] for index in indices)
        subset.labels = [self.labels[index] for index in indices]
        subset.observed = self.observed and [self.observed[index] for index in indices]
        return subset

    def __repr__(self) -> str:
        labels = listed(self.labels, 6)
        return f"Recording({len(self)} trains [{labels}], {sum(map(len, self))} spikes)"


def as_recording(trains: Inputs, name: str) -> Recording:
    """Checks trains of any kind, and keeps their labels and observed time. Errors use `name`."""
    checked = as_trains(trains, name)
    observed = trains.observed if isinstance(trains, Recording) else None
    if comes_from(trains, "pynapple") and hasattr(trains, "time_support"):
        observed = [trains.time_support] * len(checked)
    _, labels = trains_and_labels(trains)
    return Recording(checked, labels, observed=observed)


def observed_time(recording: Recording) -> list[Intervals]:
    """The time in which each train was observed, which is all time unless the recording says."""
    if recording.observed is None:
        return [Intervals.always()] * len(recording)
    return list(map(Intervals, recording.observed))


def to_neo(trains: Inputs, t_stop: float | None = None) -> "list[SpikeTrain]":
    """Converts spike trains for Neo and Elephant. Needs the `neo` extra.

    Args:
        trains: A `Recording`, `Spikes`, or one list of times in ms a neuron.
        t_stop: The end of every train, in ms; by default the last spike of all.

    Returns:
        A `neo.SpikeTrain` in ms for each train, named by its label. All start at time zero, or at
        the first spike if that is earlier.

    Examples:
        >>> import jaxspike as js
        >>> (train,) = js.to_neo(js.Recording([[5.0, 30.0]], ["lgn"]), t_stop=100.0)
        >>> train.name, train.magnitude.tolist(), float(train.t_stop)
        ('lgn', [5.0, 30.0], 100.0)
    """
    neo, recording = import_extra("neo"), as_recording(trains, "trains")
    times = np.concatenate([[0.0], *recording])
    start = times.min()
    end = times.max() if t_stop is None else milliseconds(t_stop, "t_stop")
    return [
        neo.SpikeTrain(train, units="ms", name=label, t_start=start, t_stop=end)
        for train, label in zip(recording, recording.labels)
    ]

"""`Recording`, the labelled spike trains that `read_spikes` returns, and its conversions."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, SupportsIndex, overload

import numpy as np
from numpy.typing import ArrayLike

from .._common.foreign import comes_from, import_extra, trains_and_labels
from .._common.intervals import Intervals
from .._common.times import milliseconds
from .._model.spikes import Inputs, as_trains
from .context import RawTrains, Spans, Values, listed

if TYPE_CHECKING:
    from neo import SpikeTrain

_Several = slice | list[str] | list[int] | list[str | int]  # picks trains by labels or indices


class Recording(list[Values]):
    """A list of sorted float64 trains in ms, with a label for each.

    `recording["cell"]` is the train with that label. A slice, or a list of labels, gives a
    `Recording` again. Its trains cannot be sorted, added or deleted in place.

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
    def __getitem__(self, index: SupportsIndex | str) -> Values: ...

    @overload
    def __getitem__(self, index: _Several) -> "Recording": ...

    def __getitem__(self, index: SupportsIndex | str | _Several) -> Values | list[Values]:
        if isinstance(index, slice):
            return self._subset(range(len(self))[index])
        if not isinstance(index, str | list):
            return super().__getitem__(index)
        try:
            if isinstance(index, str):
                return self[self.labels.index(index)]
            index_of = {label: place for place, label in enumerate(self.labels)}
            return self._subset([index_of[x] if isinstance(x, str) else x for x in index])
        except (KeyError, ValueError) as error:
            label = index if isinstance(index, str) else error.args[0]
            raise KeyError(f"there is no train {label!r}, only {listed(self.labels)}") from None

    def __setitem__(self, index: Any, train: Any) -> None:
        """Replaces one train under its label. Another from here would leave its own behind."""
        if isinstance(index, slice) or (train is not self[index] and id(train) in map(id, self)):
            self._refuse()
        super().__setitem__(index, train)

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(
            "this would part trains from their labels: pick or reorder trains as in "
            "recording[labels], or change list(recording) and build a new Recording"
        )

    append = extend = insert = pop = remove = clear = reverse = sort = _refuse
    __delitem__ = __iadd__ = __imul__ = _refuse

    def __reduce__(self) -> tuple[object, ...]:
        """By default a copy of a list is filled by `append`, which is refused."""
        return _assemble, (list(self), list(self.labels), self.observed and list(self.observed))

    def _subset(self, indices: Sequence[SupportsIndex]) -> "Recording":
        observed = self.observed and [self.observed[index] for index in indices]
        return _assemble([self[x] for x in indices], [self.labels[x] for x in indices], observed)

    def __repr__(self) -> str:
        labels = listed(self.labels, 6)
        return f"Recording({len(self)} trains [{labels}], {sum(map(len, self))} spikes)"


def _assemble(trains: list[Values], labels: list[str], observed: list[Spans] | None) -> Recording:
    """Skips `__init__`, which would refuse no trains, and would check trains a second time."""
    recording = Recording.__new__(Recording)
    list.extend(recording, trains)
    recording.labels, recording.observed = labels, observed
    return recording


def from_file(raw: RawTrains) -> Recording:
    """Sorts and checks a reader's trains. It has ruled out rasters, which are slow to look for."""
    ordered = (x if (x[1:] >= x[:-1]).all() else np.sort(x) for x in raw.trains)
    # pandas gives read-only views.
    trains = [np.require(train, requirements=["C", "W"]) for train in ordered]
    if not all(np.isfinite(train[[0, -1]]).all() for train in trains if len(train)):
        raise ValueError("it holds a NaN or infinite time")
    checked = Recording([np.empty(0)] * len(trains), raw.labels, observed=raw.observed)
    return _assemble(trains, checked.labels, checked.observed)


def as_recording(trains: Inputs, name: str) -> Recording:
    """Checks trains of any kind, and keeps their labels and observed time. Errors use `name`."""
    checked = as_trains(trains, name)
    originals, labels = trains_and_labels(trains)
    observed = trains.observed if isinstance(trains, Recording) else None
    if comes_from(trains, "pynapple") and hasattr(trains, "time_support"):
        observed = [Intervals.checked(trains.time_support, name).spans] * len(checked)
    elif isinstance(originals, list | tuple) and all(hasattr(x, "t_stop") for x in originals):
        observed = [np.array([milliseconds([x.t_start, x.t_stop], name)]) for x in originals]
    if observed is not None and not isinstance(trains, Recording):
        observed = list(map(with_ends, observed, checked))
    return Recording(checked, labels, observed=observed)


def with_ends(spans: Spans, train: Values) -> Spans:
    """Lengthens the spans that end on a spike. Neo and pynapple count the end as observed."""
    starts, stops = spans.T
    return np.column_stack(
        [starts, np.where(np.isin(stops, train), np.nextafter(stops, np.inf), stops)]
    )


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
        the first spike if that is earlier. If the trains have `observed`, they span that time.

    Examples:
        >>> import jaxspike as js
        >>> (train,) = js.to_neo(js.Recording([[5.0, 30.0]], ["lgn"]), t_stop=100.0)
        >>> train.name, train.magnitude.tolist(), float(train.t_stop)
        ('lgn', [5.0, 30.0], 100.0)
    """
    neo, recording = import_extra("neo"), as_recording(trains, "trains")
    times = np.concatenate([[0.0], *recording])
    if recording.observed and np.isfinite(spans := np.concatenate(recording.observed)).all():
        times = np.append(spans, times[1:]) if len(spans) else times
    start, end = times.min(), times.max() if t_stop is None else milliseconds(t_stop, "t_stop")
    return [
        neo.SpikeTrain(train, units="ms", name=label, t_start=start, t_stop=end)
        for train, label in zip(recording, recording.labels)
    ]

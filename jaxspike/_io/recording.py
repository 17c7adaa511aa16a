"""Spike trains with their labels, as the readers return them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common.foreign import optional, trains_and_labels
from .._common.times import milliseconds
from .._model.spikes import as_trains

MOST_TRAINS = 1_000_000


class Recording(list[NDArray[np.float64]]):
    """A list of sorted float64 trains in ms, with a label for each.

    Args:
        trains: One list of times a neuron.
        labels: The neurons' names or ids; their indices by default.
    """

    def __init__(self, trains: Iterable[ArrayLike], labels: Iterable[Any] | None = None) -> None:
        super().__init__(as_trains(trains, "trains"))
        self.labels = [str(label) for label in (range(len(self)) if labels is None else labels)]
        if len(self.labels) != len(self):
            raise ValueError(f"there are {len(self.labels)} labels for {len(self)} trains")
        if len(set(self.labels)) != len(self):
            twice = Counter(self.labels).most_common(1)[0][0]
            raise ValueError(f"two trains have the label {twice!r}")

    def __repr__(self) -> str:
        labels = ", ".join(self.labels[:6] + ["..."] * (len(self) > 6))
        return f"Recording({len(self)} trains [{labels}], {sum(map(len, self))} spikes)"


def as_recording(trains: Any, name: str) -> Recording:
    return Recording(as_trains(trains, name), trains_and_labels(trains)[1])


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


class Found(NamedTuple):
    """What a reader found, in the file's own unit."""

    trains: Sequence[NDArray]
    labels: Sequence[Any] | None = None
    unit: str | None = None


def group_by_neuron(times: NDArray, ids: NDArray, table: NDArray | None = None) -> Found:
    """One train an id, in the natural order of the ids. They may be places in a `table`."""
    if len(times) != len(ids):
        raise ValueError(f"it has {len(times)} times but {len(ids)} neuron ids")
    distinct, index = np.unique(ids, return_inverse=True)
    require_few_trains(len(distinct))
    names = [label_of(value) for value in (distinct if table is None else table).tolist()]
    labels = sorted(set(names), key=_natural)
    rank = {label: place for place, label in enumerate(labels)}
    index = np.array([rank[name] for name in names], int)[index]
    return Found(split_by_index(times, index, len(labels)), labels)


def select(found: Found, name: str | None) -> Found:
    """The train with this label, or the trains of a list such as `1,2,5`."""
    if name is None:
        return found
    trains = dict(zip(map(str, found.labels or range(len(found.trains))), found.trains))
    labels = [name] if name in trains else name.split(",")
    for label in labels:
        if label not in trains:
            raise ValueError(f"it has no train {label!r}, only {', '.join(list(trains)[:20])}")
    return Found([trains[label] for label in labels], labels, found.unit)


def split_by_index(times: NDArray, index: NDArray, count: int) -> list[NDArray]:
    require_few_trains(count)
    ends = np.cumsum(np.bincount(index, minlength=count))
    return np.split(times[np.argsort(index, kind="stable")], ends[:-1])[:count]


def require_few_trains(count: int) -> None:
    if count > MOST_TRAINS:
        raise ValueError(f"it has {count:,} trains, over the limit of {MOST_TRAINS:,}")


def label_of(value: Any) -> str:
    """The same label for 7, 7.0 and "7.00e+00"."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if re.fullmatch(r"[+-]?\d+[.,]\d*([eE]\+?\d{1,2})?", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def _natural(label: str) -> tuple:
    parts = re.split(r"((?:^-)?\d{1,30})", label.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], label

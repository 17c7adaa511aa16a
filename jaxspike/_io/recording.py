"""Spike trains with their labels, as the readers return them."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common.foreign import optional, trains_and_labels
from .._common.times import milliseconds
from .._model.spikes import as_trains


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

"""Trials of different lengths, and padded batches of them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.checks import require_count
from ..._model.events import Events, Trial, capacity_for


class Trials:
    """What `read_trials` gives. The spikes are kept without padding until a batch is made.

    `trials[3]` is one trial's times (ms, ascending) and channels, as NumPy arrays. A slice, a list
    of indices or a mask gives `Trials` again, whose batches have the same shape.

    Attributes:
        labels: The class of each trial, as integers; None if the source has none.
        classes: The name of each class, if the source names them.
        ids: The name of each trial in the source.
        channels: The number of input channels.
        channel_names: The name of each, if the source has names and not numbers.
        capacity: The room for spikes in each trial of a batch.
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        channels: int,
        labels: NDArray | None,
        classes: list[str] | None,
        ids: list[str],
        channel_names: list[str] | None = None,
        capacity: int | None = None,
    ) -> None:
        self._trials, self.channels = list(trials), channels
        self.channel_names = channel_names
        self.labels, self.classes, self.ids = labels, classes, ids
        self.capacity = capacity or capacity_for(max(len(times) for times, _ in self._trials))

    @property
    def duration(self) -> float:
        """The time of the latest spike, in ms."""
        return max((float(times[-1]) for times, _ in self._trials if len(times)), default=0.0)

    @cached_property
    def events(self) -> Events:
        """All trials as one batch. For a large data set, `batches` needs far less memory."""
        return Events.from_trials(self._trials, self.channels, self.capacity)

    def batches(
        self,
        size: int,
        *,
        shuffle: int | np.random.Generator | None = None,
        drop_last: bool = False,
    ) -> Iterator[tuple[Events, NDArray | None]]:
        """One pass over the trials, as pairs of `Events` and labels, all of one capacity.

        Args:
            size: The trials in a batch.
            shuffle: A seed or a NumPy generator, for a random order.
            drop_last: Whether to leave out a last batch that is smaller. `jit` would compile
                once more for it.
        """
        if require_count(size, "size") > len(self) and drop_last:
            raise ValueError(f"there are {len(self)} trials, too few for a batch of {size}")
        if shuffle is False or shuffle is None:
            order = np.arange(len(self))
        else:
            order = np.random.default_rng(None if shuffle is True else shuffle).permutation(
                len(self)
            )
        starts = range(0, len(self) - (size - 1) * drop_last, size)
        parts = (self[order[start : start + size]] for start in starts)
        return ((part.events, part.labels) for part in parts)

    def __len__(self) -> int:
        return len(self._trials)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return self._trials[index]
        rows = np.arange(len(self))[index]
        labels = None if self.labels is None else self.labels[rows]
        trials, ids = [self._trials[x] for x in rows], [self.ids[x] for x in rows]
        return Trials(
            trials, self.channels, labels, self.classes, ids, self.channel_names, self.capacity
        )

    def __repr__(self) -> str:
        spikes = sum(len(times) for times, _ in self._trials)
        classes = "no labels" if self.labels is None else f"{len(np.unique(self.labels))} classes"
        return (
            f"Trials({len(self)} trials, {self.channels} channels, {spikes:,} spikes "
            f"up to {self.duration:.6g} ms, {classes})"
        )

"""`Trials`: a data set of trials of different lengths, which gives padded batches for JAX."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np
from jaxtyping import Int, Shaped

from ..._common.checks import require_count
from ..._model.events import Events, Trial, capacity_for

Labels = Int[np.ndarray, " _trials"]
_Several = slice | Sequence[int] | Shaped[np.ndarray, " _trials"]  # a slice, indices or a mask


class Channels(int):
    """A number of channels, with the names by which a set of trials numbers channels and classes.

    So `read_trials(path, channels=train.channels)` can number a test set alike.
    """

    names: list[str] | None
    classes: list[str] | None


class Trials:
    r"""What `read_trials` gives. The spikes are kept without padding until a batch is made.

    `trials[3]` is one trial's times (ms, ascending) and channels, as NumPy arrays. A slice, a list
    of indices or a mask gives `Trials` again, whose batches have the same shape.

    Attributes:
        labels: The class of each trial, as integers; None if the source has none.
        classes: The name of each class, if the source names them.
        ids: The name of each trial in the source.
        channels: The number of input channels.
        channel_names: The name of each, if the source has names and not numbers.
        capacity: How many spikes each trial of a batch can hold.

    Examples:
        >>> from pathlib import Path
        >>> import jaxspike as js
        >>> rows = ["trial,label,neuron,time_ms", "a,0,0,2", "a,0,1,7", "b,1,1,4", "c,1,0,9"]
        >>> _ = Path("trials.csv").write_text("\n".join(rows))
        >>> trials = js.read_trials("trials.csv")
        >>> trials.duration, trials.events.times.shape
        (9.0, (3, 64))
        >>> trials[trials.labels == 1].ids
        ['b', 'c']
        >>> for events, labels in trials.batches(2):
        ...     print(events.times.shape, labels.tolist())
        (2, 64) [0, 1]
        (1, 64) [1]
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        channels: int,
        labels: Labels | None,
        classes: list[str] | None,
        ids: list[str],
        channel_names: list[str] | None = None,
        capacity: int | None = None,
    ) -> None:
        self._trials, self.channels = list(trials), Channels(channels)
        self.channel_names = self.channels.names = channel_names
        self.channels.classes = classes
        self.labels, self.classes, self.ids = labels, classes, ids
        self.capacity = capacity or capacity_for(max(len(times) for times, _ in self._trials))

    @property
    def duration(self) -> float:
        """The time of the latest spike, in ms."""
        return max((float(times[-1]) for times, _ in self._trials if len(times)), default=0.0)

    @cached_property
    def events(self) -> Events:
        """All trials as one batch. For a large data set, `batches` needs far less memory."""
        return Events.from_trials(self._trials, int(self.channels), self.capacity)

    def batches(
        self,
        size: int,
        *,
        shuffle: int | np.random.Generator | None = None,
        drop_last: bool = False,
    ) -> Iterator[tuple[Events, Labels | None]]:
        """Makes one pass over the trials, in batches that all have the same capacity.

        Args:
            size: The trials in a batch.
            shuffle: A seed or a NumPy generator, for a random order.
            drop_last: Whether to leave out a last batch that is smaller. `jit` would compile
                once more for it.

        Returns:
            An iterator over pairs of `Events` and labels.
        """
        if require_count(size, "size") > len(self) and drop_last:
            raise ValueError(f"there are {len(self)} trials, too few for a batch of {size}")
        if shuffle is False or shuffle is None:
            order = np.arange(len(self))
        else:
            seed = None if shuffle is True else shuffle  # True means a new order each time
            order = np.random.default_rng(seed).permutation(len(self))
        starts = range(0, len(self) - size + 1 if drop_last else len(self), size)
        batches = (self[order[start : start + size]] for start in starts)
        return ((batch.events, batch.labels) for batch in batches)

    def __len__(self) -> int:
        return len(self._trials)

    @overload
    def __getitem__(self, index: int | np.integer) -> Trial: ...

    @overload
    def __getitem__(self, index: _Several) -> "Trials": ...

    def __getitem__(self, index: int | np.integer | _Several) -> "Trial | Trials":
        if isinstance(index, int | np.integer):
            return self._trials[index]
        chosen = np.arange(len(self))[index]
        return Trials(
            [self._trials[trial] for trial in chosen],
            self.channels,
            labels=None if self.labels is None else self.labels[chosen],
            classes=self.classes,
            ids=[self.ids[trial] for trial in chosen],
            channel_names=self.channel_names,
            capacity=self.capacity,
        )

    def __repr__(self) -> str:
        spikes = sum(len(times) for times, _ in self._trials)
        classes = "no labels" if self.labels is None else f"{len(np.unique(self.labels))} classes"
        return (
            f"Trials({len(self)} trials, {self.channels} channels, {spikes:,} spikes "
            f"up to {self.duration:.6g} ms, {classes})"
        )

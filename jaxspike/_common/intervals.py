"""The stretches of time in which something was observed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .foreign import as_pairs
from .times import milliseconds


class Intervals:
    """Sorted, disjoint spans `[start, stop)`, in ms.

    Their *clock* counts observed time alone: it starts at zero, and stands still in the gaps.
    """

    def __init__(self, spans: Any) -> None:
        """`spans` has a row for each. They may overlap, and come in any order."""
        spans = np.reshape(np.asarray(spans, float), (-1, 2))
        starts, stops = spans[spans[:, 0] < spans[:, 1]].T
        order = np.argsort(starts)
        starts, reached = starts[order], np.maximum.accumulate(stops[order])
        is_first = starts > np.roll(reached, 1)
        is_first[:1] = True
        self.starts, self.stops = starts[is_first], reached[np.roll(is_first, -1)]

    @classmethod
    def always(cls) -> "Intervals":
        return cls([-np.inf, np.inf])

    @classmethod
    def checked(cls, spans: Any, name: str) -> "Intervals":
        """From what a user gave: pairs of times, or a pynapple `IntervalSet`."""
        spans = milliseconds(as_pairs(spans), name)
        try:
            pairs = np.array(spans, float, ndmin=2)
        except (TypeError, ValueError):
            pairs = np.zeros(1)
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise ValueError(f"{name} must be pairs of times in ms, as in [(0, 500), (900, 1400)]")
        if pairs.size and not (is_sound := pairs[:, 0] <= pairs[:, 1]).all():
            start, stop = pairs[~is_sound][0]
            raise ValueError(f"{name} has an interval from {start:g} to {stop:g} ms")
        return cls(pairs)

    @property
    def spans(self) -> NDArray:
        return np.column_stack([self.starts, self.stops])

    @property
    def duration(self) -> float:
        return float((self.stops - self.starts).sum())

    def gaps(self) -> "Intervals":
        """All other time."""
        return Intervals(np.column_stack([[-np.inf, *self.stops], [*self.starts, np.inf]]))

    def __or__(self, other: "Intervals") -> "Intervals":
        return Intervals(np.vstack([self.spans, other.spans]))

    def __and__(self, other: "Intervals") -> "Intervals":
        return (self.gaps() | other.gaps()).gaps()

    def between(self, start: float, stop: float) -> "Intervals":
        return self & Intervals([start, stop])

    def has(self, times: NDArray) -> NDArray:
        return self.starts.searchsorted(times, "right") > self.stops.searchsorted(times, "right")

    def keep(self, train: NDArray) -> NDArray:
        """The spikes that are inside."""
        return train[self.has(train)]

    def clock_of(self, train: NDArray) -> NDArray:
        """The clock at each spike that is inside."""
        inside = self.keep(train)
        return inside - self._skipped()[self.stops.searchsorted(inside, "right")]

    def time_at(self, clock: Any) -> NDArray:
        skipped = self._skipped()
        if len(skipped) == 1:
            return clock + skipped[0]
        return clock + skipped[(self.starts - skipped)[1:].searchsorted(clock, "right")]

    def _skipped(self) -> NDArray:
        """For each span, the time minus the clock."""
        return np.cumsum(self.starts - np.append(0, self.stops[:-1]))

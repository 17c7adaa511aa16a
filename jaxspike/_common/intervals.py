"""Sets of time intervals, which say when a neuron of a recording was observed.

Fitting and scoring count only observed time. They run on the host, so this is all NumPy.
"""

from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Real
from numpy.typing import ArrayLike

from .foreign import as_pairs
from .times import milliseconds

_Times = TypeVar("_Times", float, np.ndarray)


class Intervals:
    """Sorted, disjoint spans `[start, stop)`, in ms. `|` is their union, and `&` their overlap.

    Their *clock* counts observed time alone: it starts at zero, and stands still in the gaps.
    """

    starts: Float[np.ndarray, " spans"]
    stops: Float[np.ndarray, " spans"]

    def __init__(self, spans: ArrayLike) -> None:
        """Merges pairs `(start, stop)`, which may overlap, be empty and come in any order."""
        pairs = np.reshape(np.asarray(spans, float), (-1, 2))
        starts, stops = pairs[pairs[:, 0] < pairs[:, 1]].T
        order = np.argsort(starts)
        starts, latest_stops = starts[order], np.maximum.accumulate(stops[order])
        # A merged span begins with a pair that starts after all earlier ones have stopped.
        is_first = starts > np.roll(latest_stops, 1)
        is_first[:1] = True
        is_last = np.roll(is_first, -1)
        self.starts, self.stops = starts[is_first], latest_stops[is_last]

    @classmethod
    def always(cls) -> "Intervals":
        """All time."""
        return cls([-np.inf, np.inf])

    @classmethod
    def checked(cls, spans: object, name: str) -> "Intervals":
        """Converts a user's argument: pairs of times, or a pynapple `IntervalSet`."""
        in_ms = milliseconds(as_pairs(spans), name)
        expected = f"{name} must be pairs of times in ms, as in [(0, 500), (900, 1400)]"
        try:
            pairs = np.array(in_ms, float, ndmin=2)
        except (TypeError, ValueError):
            raise ValueError(expected) from None
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise ValueError(expected)
        if pairs.size and not (is_ordered := pairs[:, 0] <= pairs[:, 1]).all():
            start, stop = pairs[~is_ordered][0]
            raise ValueError(f"{name} has an interval from {start:g} to {stop:g} ms")
        return cls(pairs)

    @property
    def spans(self) -> Float[np.ndarray, "spans 2"]:
        """A row `(start, stop)` for each span."""
        return np.column_stack([self.starts, self.stops])

    @property
    def duration(self) -> float:
        """The total length of the spans, in ms."""
        return float((self.stops - self.starts).sum())

    def gaps(self) -> "Intervals":
        """The complement: all time that is outside the spans."""
        return Intervals(np.column_stack([[-np.inf, *self.stops], [*self.starts, np.inf]]))

    def __or__(self, other: "Intervals") -> "Intervals":
        return Intervals(np.vstack([self.spans, other.spans]))

    def __and__(self, other: "Intervals") -> "Intervals":
        return (self.gaps() | other.gaps()).gaps()

    def between(self, start: float, stop: float) -> "Intervals":
        """The parts of the spans that lie from `start` until before `stop`."""
        return self & Intervals([start, stop])

    def has(self, times: Real[np.ndarray, " times"]) -> Bool[np.ndarray, " times"]:
        """Which times are inside a span, that is, follow more starts than stops."""
        return self.starts.searchsorted(times, "right") > self.stops.searchsorted(times, "right")

    def keep(self, train: Float[np.ndarray, " spikes"]) -> Float[np.ndarray, " inside"]:
        """The spikes that are inside a span."""
        return train[self.has(train)]

    def clock_of(self, train: Float[np.ndarray, " spikes"]) -> Float[np.ndarray, " inside"]:
        """The clock at each spike that is inside a span."""
        inside = self.keep(train)
        return inside - self._skipped()[self.stops.searchsorted(inside, "right")]

    def time_at(self, clock: _Times) -> _Times:
        """The time at which the clock shows each value: the inverse of `clock_of`."""
        skipped = self._skipped()
        if len(skipped) == 1:
            return clock + skipped[0]
        clock_at_starts = self.starts - skipped
        return clock + skipped[clock_at_starts[1:].searchsorted(clock, "right")]

    def _skipped(self) -> Float[np.ndarray, " spans"]:
        """For each span, the unobserved time before it, which is the time minus the clock."""
        return np.cumsum(self.starts - np.append(0, self.stops[:-1]))

"""Cuts a recording into pieces of one length, for runs that go on from a `State`."""

import numpy as np

from .._common.checks import require_count
from .._common.times import positive_time
from .._model.events import Events
from .._model.spikes import Inputs, as_trains, pooled


def in_pieces(
    inputs: Inputs, length: float, count: int | None = None, *, capacity: int | None = None
) -> Events:
    """A recording as a batch of consecutive pieces, each of which counts time from its own start.

    Plain trains may be of any length, even in float32.

    Args:
        inputs: One train a channel, in ms from zero.
        length: Of a piece, in ms.
        count: The number of pieces. By default, as many as hold every spike.
        capacity: Room for the spikes of a piece, as in `Events.from_trials`.
    """
    trains, length = as_trains(inputs, "inputs"), positive_time(length, "length")
    times, sources = pooled(trains)
    if (times < 0).any():
        raise ValueError(f"inputs has a spike at {times[0]:g} ms, before the first piece begins")
    pieces, offsets = np.divmod(times, length)
    needed = int(pieces.max(initial=0)) + 1
    count = needed if count is None else require_count(count, "count")
    if count < needed:
        raise ValueError(f"inputs has a spike at {times[-1]:g} ms: count must be {needed} or more")
    ends = pieces.searchsorted(np.arange(1, count))
    trials = zip(np.split(offsets, ends), np.split(sources, ends))
    return Events.from_trials(trials, len(trains), capacity)

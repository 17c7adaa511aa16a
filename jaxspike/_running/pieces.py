"""`in_pieces`: cuts a recording into pieces of one length, for runs that go on from a `State`."""

import numpy as np

from .._common.checks import require_count
from .._common.times import positive_time
from .._model.events import Events
from .._model.spikes import Inputs, as_trains, pooled

_MOST_EMPTY = 2**17  # pieces beyond one for each spike


def in_pieces(
    inputs: Inputs, length: float, count: int | None = None, *, capacity: int | None = None
) -> Events:
    """A recording as a batch of consecutive pieces, each of which counts time from its own start.

    Run the pieces in turn, each from the `State` that the one before left, to train on a long
    recording. The times are split in float64, so plain trains may be of any length, even when JAX
    works in float32.

    Args:
        inputs: One train a channel, in ms from zero.
        length: The length of a piece, in ms.
        count: The number of pieces. By default, as many as hold every spike.
        capacity: The most spikes that a piece can hold, as in `Events.from_trials`.

    Returns:
        `Events` whose `times` are `[count, capacity]`, in ms. `jax.lax.scan` can run over them.

    Examples:
        >>> import jaxspike as js
        >>> pieces = js.in_pieces([[10.0, 250.0], [120.0]], length=100.0)
        >>> [[train.tolist() for train in piece.to_trains()] for piece in pieces]
        [[[10.0], []], [[], [20.0]], [[50.0], []]]
    """
    trains, length = as_trains(inputs, "inputs"), positive_time(length, "length")
    times, sources = pooled(trains)
    if (times < 0).any():
        raise ValueError(f"inputs has a spike at {times[0]:g} ms, before the first piece begins")
    piece_indices, offsets = np.divmod(times, length)
    needed = int(piece_indices.max(initial=0)) + 1
    count = needed if count is None else require_count(count, "count")
    if count < needed:
        raise ValueError(f"inputs has a spike at {times[-1]:g} ms: count must be {needed} or more")
    if count > len(times) + _MOST_EMPTY:
        raise ValueError(
            f"{count * length:g} ms make {count} pieces, for only {len(times)} spikes: check the "
            "unit of the times, subtract their start, or give a greater length"
        )
    ends = piece_indices.searchsorted(np.arange(1, count))
    trials = zip(np.split(offsets, ends), np.split(sources, ends))
    return Events.from_trials(trials, len(trains), capacity)

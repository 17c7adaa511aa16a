"""`Events`: the input spikes of a trial as one list of times, with the channel of each spike.

This is the layout of event cameras and of spiking data sets, and the one that the engine works on.
`spikes` has the other layout, with a row for each channel.
"""

from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .._common.checks import Unchecked, is_float_array, is_traced, power_of_two, require_count
from .._common.times import spike_times
from .._common.types import Flag
from .precision import require_times

# The times and the sources of one trial's spikes, on the host and without padding.
Trial = tuple[Float[np.ndarray, " _spikes"], Int[np.ndarray, " _spikes"]]
# What NumPy takes as an index into one axis.
Selection = int | np.integer | slice | Sequence[int] | np.ndarray | Array

_SMALLEST_CAPACITY = 64
_MOST_CHANNELS = 2**31 - 1  # sources are stored as int32
_MOST_TRAINS = 2**23  # an array for each of more channels would take gigabytes
_RENUMBER = "number the sources that occur from 0, as np.unique(sources, return_inverse=True) does"


class Events(eqx.Module):
    """The input spikes of a trial, or of a batch, as one list of times and channels a trial.

    It goes wherever `Spikes` does as an input. Unlike `Spikes` it does not pad each channel to the
    busiest one, so it suits many channels and uneven ones. It is a pytree, so `jax.vmap` maps over
    a batch, and `events[i]` selects trials of one.

    Attributes:
        times: `[..., capacity]`, in ms and in any order; ascending is fastest. `inf` pads.
        sources: `[..., capacity]`, the channel of each spike, from 0.
        channels: The number of channels.

    Examples:
        >>> import jaxspike as js
        >>> trial = js.Events([1.0, 12.5, 3.0], sources=[0, 0, 1], channels=2)
        >>> [train.tolist() for train in trial.to_trains()]
        [[1.0, 12.5], [3.0]]

        Trials of different lengths are padded to one batch:

        >>> batch = js.Events.from_trials([([1.0, 12.5], [0, 0]), ([7.0], [1])], channels=2)
        >>> batch
        Events(batch (2,), 2 channels, 3 spikes, capacity 64)
        >>> batch[1].counts.tolist()
        [0, 1]
    """

    times: Float[Array, "*batch capacity"]
    sources: Int[Array, "*batch capacity"]
    channels: int = eqx.field(static=True)

    def __init__(self, times: ArrayLike, sources: ArrayLike, channels: int) -> None:
        self.channels = _checked_channels(channels)
        in_ms, _ = spike_times(times, "times")
        indices = jnp.asarray(sources) if is_traced(sources) else np.asarray(sources)
        if in_ms.shape != indices.shape or in_ms.shape[-1:] in ((), (0,)):
            raise ValueError(
                "times and sources must both be [..., capacity], but have the shapes "
                f"{in_ms.shape} and {indices.shape}"
            )
        if isinstance(in_ms, np.ndarray):  # traced times are checked when the network runs
            require_times(in_ms, "times")
        if not is_traced((in_ms, indices)):
            is_spike = in_ms < np.inf  # padding may have any source
            _require_sources(np.ma.asarray(sources)[is_spike], self.channels, "sources")
        elif not jnp.issubdtype(indices.dtype, jnp.integer):
            raise ValueError(f"sources must be integers, not {indices.dtype}")
        elif isinstance(indices, np.ndarray):  # the padding is unknown, but no source may wrap
            _require_sources(indices[indices != indices.astype(np.int32)], channels, "sources")
        elif indices.dtype.itemsize > 4:  # one that would wrap stays invalid, for the run to report
            indices = jnp.where(indices == indices.astype(np.int32), indices, _MOST_CHANNELS)
        self.times = jnp.asarray(in_ms)
        self.sources = jnp.asarray(indices.astype(np.int32))

    @classmethod
    def from_trials(
        cls,
        trials: Iterable[tuple[ArrayLike, ArrayLike]],
        channels: int,
        capacity: int | None = None,
    ) -> "Events":
        """Pads trials of different lengths to one batch.

        Args:
            trials: For each trial, the times of its spikes (ms, any order) and their channels.
            channels: The number of channels.
            capacity: The most spikes that a trial can hold. Each capacity is compiled once, so by
                default it is the power of two that fits the longest trial, and 64 at least.

        Returns:
            A batch whose `times` are `[trials, capacity]`, in ascending order within each trial.
        """
        channels = _checked_channels(channels)
        checked = [as_trial(x, channels, f"trials[{index}]") for index, x in enumerate(trials)]
        if not checked:
            raise ValueError("trials is empty; a trial without spikes is written ([], [])")
        longest = max(len(times) for times, _ in checked)
        capacity = capacity_for(longest) if capacity is None else capacity
        if longest > require_count(capacity, "capacity"):
            raise ValueError(f"a trial has {longest} spikes: increase capacity from {capacity}")
        padded_times = np.full((len(checked), capacity), np.inf, jnp.result_type(float))
        padded_sources = np.zeros(padded_times.shape, np.int32)
        for row, (times, sources) in enumerate(checked):
            padded_times[row, : len(times)] = times
            padded_sources[row, : len(times)] = sources
        return cls(padded_times, padded_sources, channels)

    @property
    def counts(self) -> Int[Array, "*batch channels"]:
        """The number of spikes on each channel, `[..., channels]`."""

        def of_trial(times: Array, sources: Array) -> Array:
            is_spike = jnp.isfinite(times).astype(jnp.int32)
            return jnp.bincount(sources, weights=is_spike, length=self.channels)

        return jnp.vectorize(of_trial, signature="(n),(n)->(c)")(self.times, self.sources)

    def to_trains(self) -> list[Float[np.ndarray, " _spikes"]]:
        """The spikes of one trial as a sorted float64 NumPy array for each channel, in ms."""
        times, sources = np.asarray(self.times, np.float64), np.asarray(self.sources)
        if times.ndim != 1:
            raise ValueError("these events are a batch: pick one trial first, as in events[0]")
        if self.channels > _MOST_TRAINS:
            raise ValueError(
                f"{self.channels:,} channels are too many for a train each: {_RENUMBER}"
            )
        is_spike = times != np.inf
        times, sources = times[is_spike], sources[is_spike]
        _require_sources(sources, self.channels, "sources")
        ends = np.bincount(sources, minlength=self.channels).cumsum()
        return np.split(times[np.lexsort((times, sources))], ends[:-1])

    def _is_as_built(self) -> bool:
        """Whether the arrays still have the types and shapes that the constructor gives them."""
        is_int32 = np.dtype(getattr(self.sources, "dtype", float)) == np.int32
        return is_float_array(self.times) and is_int32 and self.sources.shape == self.times.shape

    def _is_channel(self) -> Bool[Array, "*batch capacity"]:
        return (self.sources >= 0) & (self.sources < self.channels)

    def _within_channels(self) -> tuple["Events", Flag]:
        """These events with every source a valid index, and whether all spikes had one already.

        The constructor cannot check traced sources, and JAX raises no error for a bad index.
        """
        is_valid = self._is_channel()
        safe = eqx.tree_at(lambda x: x.sources, self, jnp.where(is_valid, self.sources, 0))
        return safe, (is_valid | (self.times == jnp.inf)).all()

    def __repr__(self) -> str:
        if is_traced(self.times) or np.ndim(self.times) < 1:
            return f"Events(times={self.times}, channels={self.channels})"
        *batch, capacity = self.times.shape
        size = f"{self.channels} channels, {np.isfinite(self.times).sum()} spikes"
        return f"Events({f'batch {tuple(batch)}, ' if batch else ''}{size}, capacity {capacity})"

    def __len__(self) -> int:
        """The number of trials of a batch, or else of channels, as for `Spikes`."""
        return len(self.times) if self.times.ndim > 1 else self.channels

    def __getitem__(self, index: Selection) -> "Events":
        """Selects trials of a batch."""
        if self.times.ndim < 2:
            raise TypeError("these events are one trial: use to_trains() for its channels")
        # NumPy raises for an index out of range, which JAX would clip. That also ends a `for` loop.
        rows = index if is_traced(index) else np.arange(len(self))[index]
        return jax.tree.map(lambda x: x[rows], self)


def capacity_for(longest: int) -> int:
    """The default capacity of a batch whose longest trial has this many spikes."""
    return power_of_two(max(longest, _SMALLEST_CAPACITY))


def as_trial(trial: Unchecked, channels: int | None, name: str) -> Trial:
    """Checks a pair of times and sources, and sorts it by time. `channels` may be unknown."""
    try:
        times, sources = trial
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair of times and sources") from None
    times, is_masked = spike_times(times, f"{name}: times")
    sources = np.asanyarray(sources)
    if times.ndim != 1 or times.shape != sources.shape:
        raise ValueError(f"{name} has times of shape {times.shape} and sources of {sources.shape}")
    if is_masked is not None:
        times, sources = times[~is_masked], sources[~is_masked]
    if not np.isfinite(times).all():
        raise ValueError(f"{name} holds a NaN or infinite time")
    _require_sources(sources, channels, f"{name}: sources")
    order = slice(None) if (times[1:] >= times[:-1]).all() else np.argsort(times, kind="stable")
    return times[order], np.asarray(sources[order], np.int32)


def _checked_channels(channels: int) -> int:
    if require_count(channels, "channels") > _MOST_CHANNELS:
        raise ValueError(
            f"channels must be at most {_MOST_CHANNELS}, but got {channels}: {_RENUMBER}"
        )
    return int(channels)


def _require_sources(sources: np.ndarray, channels: int | None, name: str) -> None:
    """Raises unless every source is the index of a channel. Whole floats count too."""
    if np.ma.is_masked(sources):
        raise ValueError(f"{name} is masked where the time is not")
    sources = np.asarray(sources)
    if sources.size and sources.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be whole numbers, not {sources.dtype}")
    last = (_MOST_CHANNELS if channels is None else _checked_channels(channels)) - 1
    is_valid = (sources >= 0) & (sources <= np.int64(last)) & (sources == np.round(sources))
    if not is_valid.all():
        raise ValueError(
            f"{name} must be channels from 0 to {last}, but got {sources[~is_valid][0]}"
        )

"""Input spikes as one list of times and sources a trial."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from .._common.checks import is_float_array, is_traced, power_of_two, require_count
from .._common.times import spike_times
from .precision import require_times

Trial = tuple[NDArray, NDArray]  # times and sources

_SMALLEST_CAPACITY = 64


class Events(eqx.Module):
    """The input spikes of a trial, or of a batch. It goes wherever `Spikes` does as an input.

    Unlike `Spikes` it needs no room for each channel, so it suits many channels and uneven ones.

    Attributes:
        times: `[..., capacity]`, in ms and in any order; ascending is fastest. `inf` pads.
        sources: `[..., capacity]`, the channel of each spike, from 0.
        channels: The number of channels.
    """

    times: Array
    sources: Array
    channels: int = eqx.field(static=True)

    def __init__(self, times: ArrayLike, sources: ArrayLike, channels: int) -> None:
        self.channels = require_count(channels, "channels")
        array, _ = spike_times(times, "times")
        indices = jnp.asarray(sources) if is_traced(sources) else np.asarray(sources)
        if array.shape != indices.shape or array.shape[-1:] in ((), (0,)):
            raise ValueError(
                "times and sources must both be [..., capacity], but have the shapes "
                f"{array.shape} and {indices.shape}"
            )
        if not is_traced(array):
            require_times(array, "times")
        if not is_traced((array, indices)):
            _require_sources(np.ma.asarray(sources)[array < np.inf], self.channels, "sources")
        elif not jnp.issubdtype(indices.dtype, jnp.integer):
            raise ValueError(f"sources must be integers, not {indices.dtype}")
        self.times, self.sources = jnp.asarray(array), jnp.asarray(indices.astype(np.int32))

    @classmethod
    def from_trials(
        cls,
        trials: Iterable[tuple[ArrayLike, ArrayLike]],
        channels: int,
        capacity: int | None = None,
    ) -> "Events":
        """A padded batch.

        Args:
            trials: For each trial, the times of its spikes (ms, any order) and their channels.
            channels: The number of channels.
            capacity: Room for the spikes of a trial. Each capacity is compiled once, so by
                default it is the power of two that fits the longest trial.
        """
        require_count(channels, "channels")
        checked = [as_trial(x, channels, f"trials[{index}]") for index, x in enumerate(trials)]
        if not checked:
            raise ValueError("trials is empty; a trial without spikes is written ([], [])")
        longest = max(len(times) for times, _ in checked)
        capacity = capacity_for(longest) if capacity is None else capacity
        if longest > require_count(capacity, "capacity"):
            raise ValueError(f"a trial has {longest} spikes: increase capacity from {capacity}")
        times = np.full((len(checked), capacity), np.inf, jnp.result_type(float))
        sources = np.zeros(times.shape, np.int32)
        for index, trial in enumerate(checked):
            times[index, : len(trial[0])], sources[index, : len(trial[0])] = trial
        return cls(times, sources, channels)

    @property
    def counts(self) -> Array:
        """The number of spikes on each channel, `[..., channels]`."""

        def of_trial(times: Array, sources: Array) -> Array:
            is_spike = jnp.isfinite(times).astype(jnp.int32)
            return jnp.bincount(sources, is_spike, length=self.channels)

        return jnp.vectorize(of_trial, signature="(n),(n)->(c)")(self.times, self.sources)

    def to_trains(self) -> list[NDArray[np.float64]]:
        """One sorted float64 NumPy array a channel."""
        times, sources = np.asarray(self.times, np.float64), np.asarray(self.sources)
        if times.ndim != 1:
            raise ValueError("these events are a batch: pick one trial first, as in events[0]")
        times, sources = times[times != np.inf], sources[times != np.inf]
        _require_sources(sources, self.channels, "sources")
        ends = np.bincount(sources, minlength=self.channels).cumsum()
        return np.split(times[np.lexsort((times, sources))], ends[:-1])

    def _is_as_built(self) -> bool:
        is_whole = np.dtype(getattr(self.sources, "dtype", float)) == np.int32
        return is_float_array(self.times) and is_whole and self.sources.shape == self.times.shape

    def _within_channels(self) -> tuple["Events", Array]:
        """With sources that are safe to look up, and whether every spike had such a source."""
        is_valid = (self.sources >= 0) & (self.sources < self.channels)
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

    def __getitem__(self, index: Any) -> "Events":
        """Selects trials of a batch."""
        if self.times.ndim < 2:
            raise TypeError("these events are one trial: use to_trains() for its channels")
        rows = index if is_traced(index) else np.arange(len(self))[index]
        return jax.tree.map(lambda x: x[rows], self)


def capacity_for(longest: int) -> int:
    return power_of_two(max(longest, _SMALLEST_CAPACITY))


def as_trial(trial: Any, channels: int | None, name: str) -> Trial:
    """Checked times and sources, in order of time."""
    try:
        times, sources = trial
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair of times and sources") from None
    (times, is_masked), sources = spike_times(times, f"{name}: times"), np.asanyarray(sources)
    if times.ndim != 1 or times.shape != sources.shape:
        raise ValueError(f"{name} has times of shape {times.shape} and sources of {sources.shape}")
    if np.any(is_masked):
        times, sources = times[~is_masked], sources[~is_masked]
    if not np.isfinite(times).all():
        raise ValueError(f"{name} holds a NaN or infinite time")
    _require_sources(sources, channels, f"{name}: sources")
    order = slice(None) if (times[1:] >= times[:-1]).all() else np.argsort(times, kind="stable")
    return times[order], np.asarray(sources[order], np.int32)


def _require_sources(sources: Any, channels: int | None, name: str) -> None:
    if np.ma.is_masked(sources):
        raise ValueError(f"{name} is masked where the time is not")
    sources = np.asarray(sources)
    if sources.size and sources.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be whole numbers, not {sources.dtype}")
    last = np.iinfo(np.int32).max if channels is None else channels - 1
    valid = (sources >= 0) & (sources <= np.int64(last)) & (sources == np.round(sources))
    if not valid.all():
        needed = "from 0" if channels is None else f"from 0 to {last}"
        raise ValueError(f"{name} must be channels {needed}, but got {sources[~valid][0]}")

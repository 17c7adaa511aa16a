"""Spike trains: ragged NumPy lists on the host, one padded array under JAX."""

import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from .._common.checks import is_float_array, is_traced, require_count
from .._common.foreign import trains_and_labels
from .._common.times import spike_times
from .events import Events
from .precision import require_times

Trains = list[NDArray[np.float64]]

_FEWEST_BINS = 8


class Spikes(eqx.Module):
    """One spike train a channel.

    Attributes:
        times: `[channels, capacity]`, in ms. Each row ascends and is padded with `inf`.
    """

    times: Array

    def __init__(self, times: ArrayLike) -> None:
        array, _ = spike_times(times, "times")
        if array.ndim < 2:
            raise ValueError(f"times must be [channels, capacity], but has shape {array.shape}")
        if not is_traced(array):
            require_times(array, "times")
            array = np.sort(array, axis=-1)
        self.times = jnp.asarray(array)

    @classmethod
    def from_trains(cls, trains: Iterable[ArrayLike], capacity: int | None = None) -> "Spikes":
        """Pads one list of times (ms, any order) a channel to `capacity` spikes each.

        Instances of a `vmap` batch need the same capacity. The default fits the longest train.
        """
        checked = as_trains(trains, "trains")
        longest = max(len(train) for train in checked)
        capacity = max(longest, 1) if capacity is None else require_count(capacity, "capacity")
        if longest > capacity:
            raise ValueError(f"a train has {longest} spikes: increase capacity from {capacity}")
        return cls(pad(checked, capacity))

    @property
    def counts(self) -> Array:
        """The number of spikes on each channel."""
        return jnp.isfinite(self.times).sum(-1)

    def to_trains(self) -> Trains:
        """One sorted float64 NumPy array a channel, without padding."""
        times = np.asarray(self.times, np.float64)
        if times.ndim != 2:
            raise ValueError("these spikes are a batch: pick one first, as in spikes[0]")
        return [np.sort(row[row != np.inf]) for row in times]

    def __repr__(self) -> str:
        if is_traced(self.times) or np.ndim(self.times) < 2:
            return f"Spikes(times={self.times})"
        *batch, channels, capacity = self.times.shape
        size = f"{channels} trains, {np.isfinite(self.times).sum()} spikes, capacity {capacity}"
        return f"Spikes({f'batch {tuple(batch)}, ' if batch else ''}{size})"

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Any:
        raise TypeError("Spikes is not iterable: use to_trains()")

    def __getitem__(self, index: Any) -> "Spikes":
        """Selects instances of a batch, or else channels."""
        rows = np.arange(len(self))[index]
        return Spikes(jnp.atleast_2d(self.times[rows]))


Inputs = Spikes | Events | Iterable[ArrayLike]


def pad(trains: Trains, capacity: int) -> NDArray[np.float64]:
    times = np.full((len(trains), capacity), np.inf)
    for row, train in zip(times, trains):
        row[: len(train)] = train
    return times


def between(trains: Trains, start: float, end: float) -> Trains:
    """The spikes of sorted trains from `start` until before `end`."""
    return [train[train.searchsorted(start) : train.searchsorted(end)] for train in trains]


def pooled(trains: Trains) -> tuple[np.ndarray, np.ndarray]:
    """The times of all spikes in order, and the train that each is from."""
    times = np.concatenate([[], *trains])
    sources = np.repeat(np.arange(len(trains), dtype=np.int32), [len(x) for x in trains])
    order = np.argsort(times, kind="stable")
    return times[order], sources[order]


def as_trains(trains: Inputs, name: str) -> Trains:
    """Checked, sorted float64 trains."""
    checked = []
    rows = (
        trains.to_trains() if isinstance(trains, Spikes | Events) else trains_and_labels(trains)[0]
    )
    if isinstance(rows, str) or not isinstance(rows, Iterable):
        raise ValueError(f"{name} must be spike trains; read_spikes reads them from a file")
    for index, train in enumerate(rows):
        times, is_masked = spike_times(train, f"{name}[{index}]")
        if times.ndim != 1:
            raise ValueError(f"{name} must hold one list of times a channel, as in [[1.0, 2.5]]")
        times = np.asarray(times[~is_masked] if np.any(is_masked) else times, np.float64)
        if not np.isfinite(times).all():
            raise ValueError(f"{name}[{index}] holds a NaN or infinite time")
        checked.append(times if (times[1:] >= times[:-1]).all() else np.sort(times))
    if not checked:
        raise ValueError(f"{name} has no channels; a channel without spikes is written [[]]")
    if is_raster(checked):
        warnings.warn(
            f"{name} holds only zeros and ones, which count as times in ms. If it is a binned "
            "raster, pass np.flatnonzero(row) * bin_width for each row",
            stacklevel=3,
        )
    return checked


def is_raster(trains: Trains) -> bool:
    """Whether sorted trains are more likely to be flags, one for each bin of time."""
    if len(set(map(len, trains))) > 1 or len(trains[0]) < _FEWEST_BINS:
        return False
    is_binary = all(x[0] >= 0 and x[-1] <= 1 and np.isin(x, (0, 1)).all() for x in trains)
    return is_binary and any(train[0] < train[-1] for train in trains)


def as_spikes(spikes: Inputs, name: str) -> Spikes:
    if not isinstance(spikes, Spikes):
        return Spikes.from_trains(as_trains(spikes, name))
    return spikes if is_float_array(spikes.times) else Spikes(spikes.times)


def as_trial_inputs(inputs: Inputs) -> Spikes | Events:
    """The inputs of one trial, as a pytree."""
    trial = inputs if isinstance(inputs, Events) else as_spikes(inputs, "inputs")
    if isinstance(trial, Events) and not trial._is_as_built():
        trial = Events(trial.times, trial.sources, trial.channels)
    if is_batch(trial):
        raise ValueError(f"inputs is a batch {trial.times.shape}: map over it with jax.vmap")
    return trial


def is_batch(inputs: Inputs) -> bool:
    axes = 1 if isinstance(inputs, Events) else 2
    return isinstance(inputs, Spikes | Events) and inputs.times.ndim != axes


def as_events(spikes: Spikes | Events) -> Events:
    """Of one trial."""
    if isinstance(spikes, Events):
        return spikes
    channels, capacity = spikes.times.shape
    sources = jnp.arange(channels * capacity, dtype=jnp.int32) // capacity
    return Events(spikes.times.ravel(), sources, channels)


def as_pair(output: Any, desired: Any) -> tuple[Spikes, Spikes]:
    output, desired = as_spikes(output, "output"), as_spikes(desired, "desired")
    if output.times.shape[:-1] != desired.times.shape[:-1]:
        shapes = desired.times.shape[:-1], output.times.shape[:-1]
        raise ValueError("desired has channels {}, but output has {}".format(*shapes))
    return output, desired

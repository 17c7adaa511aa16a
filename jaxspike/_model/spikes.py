"""`Spikes`, and the conversions between the forms that spike trains take.

On the host they are `Trains`: a sorted float64 NumPy array for each channel, of any length. JAX
needs fixed shapes, so there they are `Spikes`, with a padded row for each channel, or `Events`.
Public functions accept all three, and convert them with the `as_...` functions here.
"""

from collections.abc import Iterable
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from .._common.checks import is_float_array, is_traced, require_count
from .._common.foreign import trains_and_labels
from .._common.times import RASTER_ADVICE, spike_times
from .events import Events, Selection
from .precision import require_times

Trains = list[Float[np.ndarray, " _spikes"]]

_FEWEST_BINS = 8  # fewer equal values in order are simultaneous spikes, not a raster


class Spikes(eqx.Module):
    """One spike train a channel, padded to one array so that JAX can trace it.

    `simulate` returns its spikes in this form. As an input, plain lists of times do as well, unless
    they pass through `jit`, `grad` or `vmap`. `spikes[i]` selects instances of a batch, or else
    channels.

    Mask the padding before you divide by it or take its exponential, or the gradient is NaN.

    Attributes:
        times: `[channels, capacity]`, in ms, after any axes of a batch. Each row ascends and is
            padded with `inf`.

    Examples:
        >>> import jaxspike as js
        >>> spikes = js.Spikes.from_trains([[12.5, 1.0], [3.0]])
        >>> spikes.times.tolist()
        [[1.0, 12.5], [3.0, inf]]
        >>> spikes.counts.tolist()
        [2, 1]
        >>> [train.tolist() for train in spikes.to_trains()]
        [[1.0, 12.5], [3.0]]
    """

    times: Float[Array, "*batch channels capacity"]

    def __init__(self, times: ArrayLike) -> None:
        array, _ = spike_times(times, "times")
        if array.ndim < 2:
            raise ValueError(f"times must be [channels, capacity], but has shape {array.shape}")
        if isinstance(array, np.ndarray):  # traced times are checked when the network runs
            require_times(array, "times")
            given, array = array, np.sort(array, axis=-1)
            # Rows that ascend or are padded have the layout of spikes, whatever they repeat.
            if array.max(initial=0) < np.inf and not np.array_equal(given, array):
                _refuse_raster([given], [array], "times")
        self.times = jnp.asarray(array)

    @classmethod
    def from_trains(cls, trains: Iterable[ArrayLike], capacity: int | None = None) -> "Spikes":
        """Pads trains of different lengths to one array.

        Args:
            trains: One list of times a channel, in ms and in any order. A binned raster is refused.
            capacity: The most spikes that a channel can hold. The default fits the longest train.
                The instances of a `vmap` batch need the same capacity.

        Returns:
            Spikes whose `times` are `[channels, capacity]`.
        """
        checked = as_trains(trains, "trains")
        longest = max(len(train) for train in checked)
        capacity = max(longest, 1) if capacity is None else require_count(capacity, "capacity")
        if longest > capacity:
            raise ValueError(f"a train has {longest} spikes: increase capacity from {capacity}")
        return cls(pad(checked, capacity))

    @property
    def counts(self) -> Int[Array, "*batch channels"]:
        """The number of spikes on each channel, `[..., channels]`."""
        return jnp.isfinite(self.times).sum(-1)

    def to_trains(self) -> Trains:
        """A sorted float64 NumPy array for each channel, in ms and without padding."""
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
        """The number of instances of a batch, or else of channels."""
        return len(self.times)

    def __iter__(self) -> NoReturn:
        raise TypeError("Spikes is not iterable: use to_trains()")

    def __getitem__(self, index: Selection) -> "Spikes":
        """Selects instances of a batch, or else channels."""
        rows = np.arange(len(self))[index]  # NumPy raises for an index that JAX would clip
        return Spikes(jnp.atleast_2d(self.times[rows]))


Inputs = Spikes | Events | Iterable[ArrayLike]  # every form in which a user may give spikes


def pad(trains: Trains, capacity: int) -> Float[np.ndarray, "channels capacity"]:
    """The trains as the rows of one array, filled up with `inf`."""
    times = np.full((len(trains), capacity), np.inf)
    for row, train in zip(times, trains):
        row[: len(train)] = train
    return times


def between(trains: Trains, start: float, end: float) -> Trains:
    """The spikes of sorted trains from `start` until before `end`."""
    return [train[train.searchsorted(start) : train.searchsorted(end)] for train in trains]


def pooled(trains: Trains) -> tuple[Float[np.ndarray, " spikes"], Int[np.ndarray, " spikes"]]:
    """The times of all spikes in order, and the index of the train that each is from."""
    times = np.concatenate([[], *trains])
    sources = np.repeat(np.arange(len(trains), dtype=np.int32), [len(train) for train in trains])
    order = np.argsort(times, kind="stable")
    return times[order], sources[order]


def as_trains(trains: Inputs, name: str) -> Trains:
    """Converts spikes in any form, and with any unit, to checked and sorted trains in ms."""
    if isinstance(trains, Spikes | Events):
        rows = trains.to_trains()
    else:
        rows, _ = trains_and_labels(trains)
    if isinstance(rows, str) or not isinstance(rows, Iterable):
        raise ValueError(f"{name} must be spike trains; read_spikes reads them from a file")
    given = [_as_train(train, name, channel) for channel, train in enumerate(rows)]
    if not given:
        raise ValueError(f"{name} has no channels; a channel without spikes is written [[]]")
    ordered = [times if (times[1:] >= times[:-1]).all() else np.sort(times) for times in given]
    if not isinstance(trains, Spikes | Events):
        _refuse_raster(given, ordered, name)
    return ordered


def _as_train(train: object, name: str, channel: int) -> Float[np.ndarray, " spikes"]:
    """Checks one channel of the argument `name`, and drops its masked values."""
    in_ms, is_masked = spike_times(train, f"{name}[{channel}]")
    if in_ms.ndim != 1:
        raise ValueError(f"{name} must hold one list of times a channel, as in [[1.0, 2.5]]")
    times = np.asarray(in_ms if is_masked is None else in_ms[~is_masked], np.float64)
    if not np.isfinite(times).all():
        raise ValueError(f"{name}[{channel}] holds a NaN or infinite time")
    return times


def _refuse_raster(given: list[np.ndarray], ordered: list[np.ndarray], name: str) -> None:
    """Raises if the rows, as `given` and sorted, hold a value for each bin and not spike times.

    A neuron fires only once at a time, so a train hardly repeats a value. Bins repeat a few values
    over and over, zero most of all, and in no order.
    """
    repeats = sum(np.count_nonzero(x[..., 1:] == x[..., :-1]) for x in ordered)
    size, rows = sum(x.size for x in ordered), sum(len(np.atleast_2d(x)) for x in ordered)
    if not repeats or 3 * (repeats + 2 * rows) < size:  # too few for any of the tests below
        return
    zeros, ones = (sum(np.count_nonzero(x == value) for x in ordered) for value in (0, 1))
    is_binary, is_repetitive = zeros + ones == size, repeats >= 0.75 * size
    if all(map(np.array_equal, given, ordered)):
        is_one_volley = not zeros or zeros == size == ordered[0].shape[-1]
        is_raster = is_binary and is_repetitive and size >= _FEWEST_BINS and not is_one_volley
    else:
        are_counts = is_repetitive and all((x == np.abs(np.round(x))).all() for x in ordered)
        is_raster = is_binary or are_counts or zeros >= max(size / 3, 2)
    if is_raster:
        raise ValueError(
            f"{name} repeats zero or a few other values, as bins or padding do and spike times do "
            f"not. {RASTER_ADVICE}. Leave any padding out. If these are times, pass Events"
        )


def as_spikes(spikes: Inputs, name: str) -> Spikes:
    """Converts spikes in any form to `Spikes`. Ones whose array was replaced are built anew."""
    if not isinstance(spikes, Spikes):
        trains = as_trains(spikes, name)
        return Spikes(pad(trains, max(1, *map(len, trains))))
    return spikes if is_float_array(spikes.times) else Spikes(spikes.times)


def as_trial_inputs(inputs: Inputs) -> Spikes | Events:
    """The inputs of one trial as a pytree that JAX can trace. A batch is refused."""
    trial = inputs if isinstance(inputs, Events) else as_spikes(inputs, "inputs")
    if isinstance(trial, Events) and not trial._is_as_built():
        trial = Events(trial.times, trial.sources, trial.channels)
    if is_batch(trial):
        raise ValueError(f"inputs is a batch {trial.times.shape}: map over it with jax.vmap")
    return trial


def is_batch(inputs: Inputs) -> bool:
    """Whether these are `Spikes` or `Events` with other axes than those of one trial."""
    axes_of_a_trial = 1 if isinstance(inputs, Events) else 2
    return isinstance(inputs, Spikes | Events) and inputs.times.ndim != axes_of_a_trial


def as_events(spikes: Spikes | Events) -> Events:
    """One trial as `Events`. The rows of `Spikes` are joined with their padding, and not sorted."""
    if isinstance(spikes, Events):
        return spikes
    channels, capacity = spikes.times.shape
    sources = jnp.arange(channels * capacity, dtype=jnp.int32) // capacity
    return Events(spikes.times.ravel(), sources, channels)


def as_pair(output: Inputs, desired: Inputs) -> tuple[Spikes, Spikes]:
    """The two arguments of a loss as `Spikes`, which must have the same channels."""
    output, desired = as_spikes(output, "output"), as_spikes(desired, "desired")
    of_output, of_desired = output.times.shape[:-1], desired.times.shape[:-1]
    if of_output != of_desired:
        raise ValueError(f"desired has channels {of_desired}, but output has {of_output}")
    return output, desired

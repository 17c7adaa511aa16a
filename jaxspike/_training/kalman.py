"""The Kalman step over a whole recording.

This file runs on the host. It cuts the recording into segments of a few desired spikes, grows the
buffers as they need, and keeps the checkpoint. `filtering.py` has the mathematics of one segment.
"""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from .._common.checks import power_of_two, require_count, require_positive
from .._common.progress import progress_bar
from .._io.checkpoint import Checkpoint, Reader
from .._io.positional import with_copies
from .._model.checked_network import checked_for_rule
from .._model.memory import kept_for
from .._model.network import (
    Network,
    cast_network,
    float_type,
    require_rest,
    with_bias_as_threshold,
)
from .._model.spikes import Inputs, Spikes, Trains, as_trains, between, pad, pooled
from .._model.status import Status, raise_on_failure, require_valid_values
from .._running.predict import predict
from .._running.runaway import RunawayError
from .._running.simulate import simulate
from .._running.stream import SEGMENT, last_spike
from .._xla.host import on_host
from . import fingerprints
from .filtering import Noise, Segment, Settings, filter_segment, hidden_layers
from .result import Curve, LearningResult, SilenceWatch
from .trainable import are_named, paths_in

_MOST_PARAMETERS = 4096
_MEASUREMENTS = 24  # desired spikes in one segment, at most


class _Recording(NamedTuple):
    """The trains, and the desired spikes that get an update, in the order of their times."""

    inputs: Trains
    desired: Trains
    times: Float[np.ndarray, " updates"]
    neurons: Int[np.ndarray, " updates"]


class _Capacities(NamedTuple):
    """How many spikes of one train a segment holds. They only grow, since each change compiles."""

    inputs: int = 64
    desired: int = 64
    hidden: int = 64


class _Progress(NamedTuple):
    """The state of a run. Checkpoints store its leaves, so their names and shapes must stay."""

    updates: int
    network: Network
    covariance: Float[np.ndarray | Array, "parameters parameters"]
    capacities: Int[np.ndarray, " 3"]  # `_Capacities`, as one leaf
    curve: Curve


@on_host
def kalman(
    network: Network,
    inputs: Inputs,
    desired: Spikes | Iterable[ArrayLike],
    *,
    train: Iterable[str] = ("weights",),
    prior_variance: float = 4.0,
    process_noise: float = 1e-4,
    measurement_noise: float = 1e-4,
    outliers: float = 0.1,
    keep_sign: bool = True,
    max_updates: int | None = None,
    callback: Callable[[Network, int], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> LearningResult:
    """Fits a network with one Kalman update at each desired spike, in one pass over a recording.

    At a desired spike the potential (Eq 1) should be at the threshold. Let `e` be the potential
    less the threshold, `h` its gradient by the parameters `θ`, and `C` their covariance. Then

        C ← C + process_noise · I
        v = hᵀ C h + measurement_noise + outliers · e²
        θ ← θ − C h · e / v
        C ← C − C h hᵀ C / v

    This rule is not the paper's. On spikes that the network can produce, it needs far fewer updates
    than `learn`, and it wakes a silent output neuron. It learns nothing from the absence of a
    spike, so on noisy recordings it fires too much.

    Args:
        network: The network to start from.
        inputs: One train an input channel, in ms.
        desired: One train an output neuron, in ms.
        train: The arrays to fit, named as for `trainable`. The cost is the square of their size.
        prior_variance: The variance of each parameter at the start.
        process_noise: What each update adds to that variance.
        measurement_noise: The variance of the potential at a desired spike.
        outliers: The share of `e²` that is added to it, so that a wide miss counts for less.
        keep_sign: Whether a weight stays on its side of zero, as in `learn`.
        max_updates: Stop after this many updates.
        callback: Called with the network and the number of updates, after every 24 or fewer.
        checkpoint: A file that keeps the state. The same call goes on from there, and any other
            is refused.
        progress: Whether to show a progress bar in runs that take a while.

    Returns:
        The trained `network`, the number of `updates`, whether a neuron is `silent`, and the
        `curve` of the mean `e²`.

    Examples:
        A neuron that starts silent recovers the weights of a witness from its spikes.

        >>> import jaxspike as js
        >>> witness = js.Network([js.Layer([[3.0, 5.0]])])
        >>> inputs = js.experiments.poisson(2, 5000.0, rate=20.0)
        >>> desired = js.predict(witness, inputs)
        >>> result = js.kalman(js.Network([js.Layer([[0.1, 0.1]])]), inputs, desired)
        >>> [round(weight, 1) for weight in result.network.layers[0].weights[0].tolist()]
        [3.0, 5.0]
    """
    inputs, desired = as_trains(inputs, "inputs"), as_trains(desired, "desired")
    network = checked_for_rule(network, "kalman", len(inputs))
    require_rest(network)
    require_valid_values(network)
    if len(desired) != network.layers[-1].size:
        raise ValueError(f"desired has {len(desired)} trains for {network.layers[-1].size} neurons")
    dtype = float_type(network)
    initial = cast_network(network, dtype)
    train = [train] if isinstance(train, str) else list(train)
    is_trained = are_named(initial, train)
    size = _count_parameters(initial, is_trained)
    noise = Noise(
        process=require_positive(process_noise, "process_noise"),
        measurement=require_positive(measurement_noise, "measurement_noise"),
        outliers=require_positive(outliers, "outliers"),
    )
    covariance = require_positive(prior_variance, "prior_variance") * np.eye(size, dtype=dtype)
    limit = None if max_updates is None else require_count(max_updates, "max_updates")
    times, neurons = pooled(desired)
    recording = _Recording(inputs, desired, times[:limit], neurons[:limit])
    total = len(recording.times)

    def identity(network: Network) -> PyTree:
        trained = are_named(network, train)
        return network, inputs, desired, trained, noise, prior_variance, keep_sign, total

    settings = partial(fingerprints.of_network, initial)
    saved = Checkpoint(checkpoint, identity(initial), settings=settings)
    fresh = _Progress(0, initial, covariance, np.array(_Capacities()), Curve())
    upgrade = partial(_upgrade, fresh, train)
    state = saved.restore(fresh, upgrade, lambda: identity(with_copies(initial)))
    with progress_bar("filtering" if progress else None, total, "updates", state.updates) as bar:
        while (done := state.updates) < total:
            state = _advance(state, recording, initial, noise, is_trained, keep_sign=keep_sign)
            bar.update(state.updates - done)
            saved.store(state, every=2.0)
            if callback is not None:
                callback(state.network, state.updates)
    silent = _watch_free_run(state.network, recording).warn(
        "The filter wakes an output neuron only if its inputs, or the hidden neurons, fire before "
        "its desired spikes: start from larger weights (scale_to_rate)"
    )
    return LearningResult(state.network, int(state.updates), silent, state.curve.rows())


def _upgrade(fresh: _Progress, train: list[str], version: int, read: Reader) -> _Progress:
    """From a checkpoint before version 4, whose covariance had rows for a LIF layer's copies."""
    old, earlier, present = read(fresh), with_copies(fresh.network), paths_in(fresh.network)
    arrays = zip(paths_in(earlier), jax.tree.leaves(earlier), are_named(earlier, train))
    rows = np.concatenate([np.full(x.size, path in present) for path, x, named in arrays if named])
    return old._replace(covariance=old.covariance[np.ix_(rows, rows)])


def _count_parameters(network: Network, is_trained: tuple[bool, ...]) -> int:
    """How many numbers are trained. It refuses more than a covariance matrix can cover."""
    size = sum(leaf.size for leaf, trained in zip(jax.tree.leaves(network), is_trained) if trained)
    if size > _MOST_PARAMETERS:
        raise ValueError(f"train names {size} parameters, over the limit of {_MOST_PARAMETERS}")
    return size


def _advance(
    state: _Progress,
    recording: _Recording,
    initial: Network,
    noise: Noise,
    is_trained: tuple[bool, ...],
    *,
    keep_sign: bool,
) -> _Progress:
    """Filters the next segment. If a hidden neuron fills its buffer, it tries a larger one."""
    first, times = int(state.updates), recording.times
    end = min(first + _MEASUREMENTS, int(times.searchsorted(times[first] + SEGMENT)))
    capacities = _Capacities(*state.capacities.tolist())
    segment, capacities = _cut_segment(recording, first, end, state.network, capacities)
    while True:
        settings = Settings(is_trained, keep_sign, max_spikes=capacities.hidden)
        result = filter_segment(settings, state.network, state.covariance, initial, segment, noise)
        if int(result.status) != Status.MAX_SPIKES:
            break
        needed = _hidden_capacity(state.network, segment)
        capacities = capacities._replace(hidden=max(2 * capacities.hidden, needed))
    raise_on_failure(result.status)
    curve = state.curve.add(end, float(result.error))
    return _Progress(end, result.network, result.covariance, np.array(capacities), curve)


def _cut_segment(
    recording: _Recording, first: int, end: int, network: Network, capacities: _Capacities
) -> tuple[Segment, _Capacities]:
    """The segment for the updates from `first` until before `end`, and capacities that hold it."""
    times, dtype = recording.times[first:end], float_type(network)
    origin = times[0]
    # The spikes that act on a layer depend on those of the layer before it in turn.
    since = origin - len(network.layers) * float(kept_for(network))

    def padded(trains: Trains, capacity: int) -> Float[np.ndarray, "trains capacity"]:
        recent = [train - origin for train in between(trains, since, times[-1])]
        return pad(recent, max(capacity, power_of_two(max(map(len, recent))))).astype(dtype)

    inputs = padded(recording.inputs, capacities.inputs)
    desired = padded(recording.desired, capacities.desired)
    segment = Segment(
        inputs,
        desired,
        times=pad([times - origin], _MEASUREMENTS)[0].astype(dtype),
        neurons=np.resize(recording.neurons[first:end], _MEASUREMENTS),
    )
    return segment, capacities._replace(inputs=inputs.shape[1], desired=desired.shape[1])


def _hidden_capacity(network: Network, segment: Segment) -> int:
    """A capacity for the busiest hidden neuron of a segment, from a run whose buffers can grow."""
    times = np.asarray(segment.times)
    end = times[times < np.inf].max()
    run = simulate(hidden_layers(with_bias_as_threshold(network)), Spikes(segment.inputs), end)
    return power_of_two(max(int(layer.counts.max()) for layer in run.layers))


def _watch_free_run(network: Network, recording: _Recording) -> SilenceWatch:
    """Runs the trained network, to see whether it is silent. The filter never lets it run free."""
    desired = [recording.times[recording.neurons == i] for i in range(len(recording.desired))]
    try:
        fired = predict(network, recording.inputs, last_spike(desired) + float(kept_for(network)))
    except RunawayError as error:  # the result is still worth having
        warnings.warn(f"when the fitted network runs free, there is {error}", stacklevel=4)
        fired = desired
    last_fired = [train.max(initial=-np.inf) for train in fired]
    return SilenceWatch(
        fired=np.array([len(train) for train in fired]),
        desired=np.array([len(train) for train in desired]),
        unanswered=np.array([(train > last).sum() for train, last in zip(desired, last_fired)]),
    )

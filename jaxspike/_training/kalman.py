"""The Kalman step: each desired spike is a measurement, `potential = threshold` (Eq 1).

The AHP is taken from the desired train, so for one layer the measurement is linear in the
weights, and the filter is recursive least squares. Through hidden layers, or for delays, it is
linearised by the implicit rule once in each stretch of time.
"""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from .._common.checks import power_of_two, require_count, require_positive
from .._common.progress import progress_bar
from .._engine.layers import layer_potential
from .._io.checkpoint import Checkpoint
from .._model.forgetting import warn_if_forgetful
from .._model.network import (
    Network,
    as_chosen,
    cast,
    float_type,
    require_finite_memory,
    require_rest,
    settled,
)
from .._model.spikes import Inputs, Spikes, Trains, as_trains, between, pad, pooled
from .._model.status import Status, first_failure, raise_on_failure, require_valid_values
from .._model.usable import usable
from .._running.predict import predict
from .._running.runaway import RunawayError
from .._running.simulate import simulate
from .._running.stream import STRETCH, last_spike
from .._xla.arrays import where
from .._xla.cpu import tuned_jit
from . import fingerprints
from .result import Curve, LearningResult, SilenceWatch
from .trainable import constrain, names_in

_MOST_PARAMETERS = 4096
_MEASUREMENTS = 24  # desired spikes in one stretch


class _Noise(NamedTuple):
    process: float
    measurement: float
    outliers: float


class _Stretch(NamedTuple):
    """Times count from its first measurement, and reach back to warm the network up."""

    inputs: Any
    desired: Any
    times: Any
    neurons: Any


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
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> LearningResult:
    """Fits a network with one Kalman update at each desired spike, in one pass over a recording.

    On spikes that the network can produce, it needs far fewer updates than `learn`, and it wakes
    a silent output neuron. It learns nothing from the absence of a spike, so on noisy recordings
    it fires too much.

    Args:
        network: The network to start from.
        inputs: One train an input channel, in ms.
        desired: One train an output neuron, in ms.
        train: The arrays to fit, named as for `trainable`. The cost is the square of their size.
        prior_variance: Of each parameter at the start.
        process_noise: What each update adds to that variance.
        measurement_noise: The variance of the potential at a desired spike.
        outliers: The share of a squared miss that is added to it.
        keep_sign: Whether a weight stays on its side of zero, as in `learn`.
        max_updates: Stop after this many.
        callback: Called with the network and the number of updates, after each stretch.
        checkpoint: A file that keeps the state. The same call goes on from there, and any other
            is refused.
        progress: Whether to show a progress bar in runs that take a while.
    """
    trains, wanted = as_trains(inputs, "inputs"), as_trains(desired, "desired")
    network = usable(network, len(trains))
    require_finite_memory(network)
    require_rest(network)
    require_valid_values(network)
    warn_if_forgetful(network)
    if len(wanted) != network.layers[-1].size:
        raise ValueError(f"desired has {len(wanted)} trains for {network.layers[-1].size} neurons")
    initial = network = cast(network, dtype := float_type(network))
    chosen = tuple(name is not None for name in names_in(network, train))
    size = sum(leaf.size for leaf, is_chosen in zip(jax.tree.leaves(network), chosen) if is_chosen)
    if size > _MOST_PARAMETERS:
        raise ValueError(f"train names {size} parameters, over the limit of {_MOST_PARAMETERS}")
    named = {"process_noise": process_noise, "measurement_noise": measurement_noise}
    noise = _Noise(
        *(require_positive(x, name) for name, x in (named | {"outliers": outliers}).items())
    )
    covariance = require_positive(prior_variance, "prior_variance") * np.eye(size, dtype=dtype)

    most = None if max_updates is None else require_count(max_updates, "max_updates")
    times, neurons = (x[:most] for x in pooled(wanted))
    saved = Checkpoint(
        checkpoint,
        *(network, trains, wanted, chosen, noise, prior_variance, keep_sign, len(times)),
        settings=lambda: fingerprints.of_network(initial),
    )
    done, network, covariance, rooms, curve = saved.restore(
        (0, network, covariance, np.array([64, 64, 64]), Curve())
    )
    with progress_bar("filtering" if progress else None, len(times), "updates", done) as bar:
        while done < len(times):
            end = min(done + _MEASUREMENTS, times.searchsorted(times[done] + STRETCH))
            span = times[done] - len(network.layers) * network.memory, times[end - 1]
            pieces = [[t - times[done] for t in between(x, *span)] for x in (trains, wanted)]
            rooms[:2] = [
                max(room, power_of_two(max(map(len, x)))) for room, x in zip(rooms, pieces)
            ]
            given, wished = (pad(x, room).astype(dtype) for x, room in zip(pieces, rooms))
            measured = pad([times[done:end] - times[done]], _MEASUREMENTS)[0].astype(dtype)
            stretch = _Stretch(given, wished, measured, np.resize(neurons[done:end], _MEASUREMENTS))
            *stepped, error, status = _filter(
                chosen, keep_sign, int(rooms[2]), network, covariance, initial, stretch, noise
            )
            if int(status) == Status.MAX_SPIKES:
                rooms[2] = max(2 * rooms[2], _room_needed(network, stretch))
                continue
            raise_on_failure(status)
            bar.update(end - done)
            done, (network, covariance), curve = end, stepped, curve.add(end, float(error))
            saved.store((done, network, covariance, rooms, curve), every=2.0)
            if callback is not None:
                callback(network, int(done))
    silent = _watch(network, trains, [times[neurons == x] for x in range(len(wanted))]).warn(
        "The filter wakes an output neuron only if its inputs, or the hidden neurons, fire before "
        "its desired spikes: start from larger weights (scale_to_rate)"
    )
    return LearningResult(network, int(done), silent, curve.rows())


def _hidden(network: Network) -> Network:
    return Network(network.layers[:-1], as_chosen(network.memory))


def _room_needed(network: Network, stretch: _Stretch) -> int:
    end = stretch.times[stretch.times < np.inf].max()
    run = simulate(_hidden(settled(network)), Spikes(stretch.inputs), end)
    return power_of_two(max(int(layer.counts.max()) for layer in run.layers))


def _watch(network: Network, inputs: Trains, desired: Trains) -> SilenceWatch:
    """The filter never lets the network run free, so only a run afterwards can show silence."""
    counts = np.array([len(train) for train in desired])
    free = Network(network.layers, as_chosen(network.memory))
    try:
        fired = predict(free, inputs, last_spike(desired) + network.memory)
    except RunawayError as error:  # the result is still worth having
        warnings.warn(f"when the fitted network runs free, there is {error}", stacklevel=3)
        fired = desired
    unanswered = [(y > x.max(initial=-np.inf)).sum() for x, y in zip(fired, desired)]
    return SilenceWatch(np.array([len(train) for train in fired]), counts, np.array(unanswered))


@partial(tuned_jit, static_argnums=(0, 1, 2))
def _filter(
    chosen: tuple[bool, ...],
    keep_sign: bool,
    room: int,
    network: Network,
    covariance: Array,
    initial: Network,
    stretch: _Stretch,
    noise: _Noise,
) -> tuple[Network, Array, Array, Array]:
    leaves, structure = jax.tree.flatten(network)
    start, unravel = ravel_pytree([leaf for leaf, is_chosen in zip(leaves, chosen) if is_chosen])
    is_real = stretch.times < jnp.inf
    times = jnp.where(is_real, stretch.times, 0)

    def rebuild(values: Array) -> Network:
        new = iter(unravel(values))
        mixed = [next(new) if is_chosen else x for x, is_chosen in zip(leaves, chosen)]
        return jax.tree.unflatten(structure, mixed)

    def miss(values: Array, time: Array, neuron: Array) -> tuple[Array, Array]:
        changed = settled(rebuild(values))
        *hidden, last = changed.layers
        spikes, status = stretch.inputs, jnp.int32(Status.OK)
        if hidden:
            run = simulate(
                _hidden(changed),
                Spikes(spikes),
                times.max(),
                max_spikes=room,
                throw=False,
            )
            spikes, status = run.output.times, run.status
        potentials = layer_potential(
            last, network.memory, Spikes(spikes), stretch.desired, time[None]
        )
        return (potentials[:, 0] - last.threshold)[neuron], status

    def update(
        state: tuple[Array, Array], measurement: tuple[Array, Array, Array]
    ) -> tuple[Any, Array]:
        (values, covariance), (first_miss, slope, counts) = state, measurement
        error = first_miss + (slope * (values - start)).sum()
        widened = covariance + noise.process * jnp.eye(len(values), dtype=values.dtype)
        gain = (widened * slope).sum(1)
        variance = (slope * gain).sum() + noise.measurement + noise.outliers * error**2
        updated = values - gain * (error / variance), widened - gain[:, None] * gain / variance
        counts &= jnp.isfinite(variance)  # a grazing hidden spike says nothing that is of use
        return where(counts, updated, state), jnp.where(counts, error**2, 0)

    linearised = jax.vmap(jax.value_and_grad(miss, has_aux=True), (None, 0, 0))
    (misses, status), slopes = linearised(start, times, stretch.neurons)
    (values, covariance), errors = lax.scan(update, (start, covariance), (misses, slopes, is_real))
    status = first_failure(
        (status.any(), status.max()), (~jnp.isfinite(values).all(), Status.BAD_UPDATE)
    )
    return constrain(rebuild(values), initial, keep_sign), covariance, errors.sum(), status

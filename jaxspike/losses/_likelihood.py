"""The likelihood of spike trains under escape noise."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter
from .._common.intervals import Intervals
from .._common.times import hertz, positive_time
from .._model.network import Network, float_type
from .._model.precision import require_precision
from .._model.spikes import Inputs, Spikes, as_spikes, as_trial_inputs
from .._model.usable import usable
from .._running.escape import RATE, SOFTNESS, log_hazard
from .._running.membrane import of_layer
from .._running.simulate import simulate


def negative_log_likelihood(
    network: Network,
    inputs: Inputs,
    desired: Spikes | Iterable[ArrayLike],
    duration: float,
    *,
    softness: ArrayLike = SOFTNESS,
    rate: ArrayLike = RATE,
    step: float = 0.5,
    observed: Any = None,
    **options: Any,
) -> Array:
    """How unlikely it is that noisy output neurons fire the desired spikes, in nats.

    Outside its refractory period, a neuron fires at random with the hazard

        λ(t) = rate · exp((potential(t) - threshold) / softness)

    where the potential has the AHPs of the desired spikes. The loss is `∫ λ dt - Σ log λ(spike)`,
    with λ per ms, summed over the neurons. It is differentiable by every array of the network,
    and by `softness` and `rate`. `fit` minimises it, and `Model.noisy` is the result.

    Args:
        network: Any hidden layers fire without noise.
        inputs: One trial, as for `simulate`.
        desired: One train an output neuron, in ms.
        duration: The time that counts runs from zero to this. It sets the size of arrays, so it
            is fixed under `jit`.
        softness: The rise of the potential that makes the hazard `e` times as high; a scalar, or
            one value a neuron.
        rate: The hazard at the threshold, in Hz; likewise.
        step: Of the midpoint rule for the integral, in ms. Keep it under the rise of a PSP.
        observed: Pairs of times. If given, only the time within these counts.
        **options: Arguments of `simulate` for the hidden layers, such as `max_spikes`.
    """
    spikes, wanted = as_trial_inputs(inputs), as_spikes(desired, "desired").times
    network = usable(network, len(spikes))
    *hidden, layer = network.layers
    if wanted.shape[:-1] != (layer.size,):
        raise ValueError(f"desired has channels {wanted.shape[:-1]}, for {layer.size} neurons")
    if is_traced((duration, step, observed)):
        raise ValueError("duration, step and observed set the size of arrays: do not trace them")
    duration, step = positive_time(duration, "duration"), positive_time(step, "step")
    require_precision(duration, dtype := float_type(network), "duration")
    counted = Intervals([0, duration])
    counted &= counted if observed is None else Intervals.checked(observed, "observed")
    noise = (
        parameter(softness, "softness", "positive"),
        parameter(hertz(rate, "rate"), "rate", "positive"),
    )
    if hidden:
        spikes = simulate(Network(hidden, network.memory), spikes, duration, **options).output

    # The hazard jumps at a spike and at the end of its refractory period, so steps end there.
    wanted = jnp.sort(wanted.astype(dtype))
    ready = wanted + layer.refractory.reshape(-1, 1)
    even = jnp.linspace(0, duration, math.ceil(duration / step) + 1, dtype=dtype)
    bounds = jnp.asarray(counted.spans.ravel(), dtype)
    edges = jnp.sort(
        _within(jnp.concatenate([even, bounds, wanted.ravel(), ready.ravel()]), duration)
    )
    middles, due = (edges[1:] + edges[:-1]) / 2, _within(wanted, duration)

    times = jnp.append(middles, due)
    potentials = of_layer(network, len(hidden), None, spikes, wanted, times)
    between, at_all = jnp.split(log_hazard(layer, potentials, *noise), [len(middles)], 1)
    neurons = jnp.arange(layer.size)
    at_own = at_all.reshape(layer.size, *due.shape)[neurons, neurons]

    def is_counted(times: Array) -> Array:
        return jnp.searchsorted(bounds, times, "right") % 2 == 1

    counts = is_counted(middles) & (_passed(wanted, middles) == _passed(ready, middles))
    integral = jnp.exp(jnp.where(counts, between, -jnp.inf)) @ jnp.diff(edges)
    return integral.sum() - jnp.where(is_counted(wanted), at_own, 0).sum()


def _within(times: Array, duration: float) -> Array:
    return jnp.where(times < 0, 0, jnp.where(times > duration, duration, times))


def _passed(trains: Array, times: Array) -> Array:
    """`[trains, times]`: how many of each are earlier."""
    return jnp.vectorize(jnp.searchsorted, signature="(n),(m)->(m)")(trains, times)

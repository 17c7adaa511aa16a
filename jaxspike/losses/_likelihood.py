"""The likelihood of spike trains under escape noise, in which a neuron fires at random.

Unlike the other losses it takes a network and not its spikes. The output layer is never run: its
potential is evaluated as if it had fired the desired spikes.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter, require_broadcast
from .._common.intervals import Intervals
from .._common.times import hertz, positive_time
from .._common.types import Scalar
from .._engine.groups import groups_of
from .._model.checked_network import checked_network
from .._model.events import Events
from .._model.network import Network, float_type
from .._model.precision import require_precision
from .._model.spikes import Inputs, Spikes, as_spikes, as_trial_inputs
from .._running.escape import RATE, SOFTNESS, log_hazard
from .._running.membrane import potential_of_layer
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
    observed: ArrayLike | None = None,
    **options: Any,
) -> Scalar:
    """How unlikely it is that noisy output neurons fire the desired spikes.

    Outside its refractory period, a neuron fires at random with the hazard `λ`:

        λ(t) = rate · exp((potential(t) − threshold) / softness)
        loss = ∫ λ(t) dt − Σ log λ(desired spike)

    The potential has the AHPs of the desired spikes, and `λ` is per ms. The loss is differentiable
    by every array of the network, and by `softness` and `rate`. `fit` minimises it, and
    `Model.noisy` is the result.

    Args:
        network: The network. Any hidden layers fire without noise.
        inputs: One trial, as for `simulate`.
        desired: One train an output neuron, in ms.
        duration: The time that counts runs from zero to this, in ms. It sets the size of arrays,
            so it is fixed under `jit`.
        softness: The rise of the potential that makes the hazard `e` times as high; a scalar, or
            one value a neuron.
        rate: The hazard at the threshold, in Hz; a scalar, or one value a neuron.
        step: The step of the midpoint rule for the integral, in ms. Keep it under the rise time
            of a PSP.
        observed: Pairs of times, in ms. If given, only the time within these counts.
        **options: Arguments of `simulate` for the hidden layers, such as `max_spikes`.

    Returns:
        The loss in nats, summed over the output neurons.

    Examples:
        A spike at the peak of a PSP is far more likely than one long after it.

        >>> import jax
        >>> import jaxspike as js
        >>> network, inputs = js.Network([js.Layer([[5.0]])]), js.Spikes([[10.0]])
        >>> @jax.jit
        ... def loss(desired):
        ...     return js.losses.negative_log_likelihood(network, inputs, desired, 50.0)
        >>> [round(float(loss(js.Spikes([[time]])))) for time in (14.0, 40.0)]
        [2, 9]
    """
    spikes, desired_times = as_trial_inputs(inputs), as_spikes(desired, "desired").times
    network = checked_network(network, len(spikes))
    *hidden, layer = network.layers
    if layer._options or len(groups_of(network)[-1].layers) > 1:
        has = layer._options[0] if layer._options else "synapses back to an earlier layer"
        raise ValueError(f"the likelihood needs a spike-response layer last, but that has {has}")
    if (channels := desired_times.shape[:-1]) != (layer.size,):
        raise ValueError(f"desired has channels {channels}, for {layer.size} neurons")
    if is_traced((duration, step, observed)):
        raise ValueError("duration, step and observed set the size of arrays: do not trace them")
    duration, step = positive_time(duration, "duration"), positive_time(step, "step")
    dtype = float_type(network)
    require_precision(duration, dtype, "duration")
    counted = Intervals([0, duration])
    counted &= counted if observed is None else Intervals.checked(observed, "observed")
    softness = parameter(softness, "softness", "positive")
    rate = parameter(hertz(rate, "rate"), "rate", "positive")
    require_broadcast(softness.ravel(), (layer.size,), "softness")
    require_broadcast(rate.ravel(), (layer.size,), "rate")
    fired = [spikes]
    if hidden:
        fired += simulate(Network(hidden, network.memory), spikes, duration, **options).layers

    desired_times = jnp.sort(desired_times.astype(dtype))
    recoveries = desired_times + layer.refractory.reshape(-1, 1)
    bounds = jnp.asarray(counted.spans.ravel(), dtype)
    # The hazard jumps at a spike and at the end of its refractory period, so steps end there.
    grid = jnp.linspace(0, duration, math.ceil(duration / step) + 1, dtype=dtype)
    edges = jnp.concatenate([grid, bounds, desired_times.ravel(), recoveries.ravel()])
    edges = jnp.sort(_clipped(edges, duration))
    midpoints = (edges[1:] + edges[:-1]) / 2

    at_midpoints, at_spikes = _log_hazards(
        network, fired, desired_times, midpoints, duration, softness=softness, rate=rate
    )
    is_ready = _count_before(desired_times, midpoints) == _count_before(recoveries, midpoints)
    may_fire = _is_inside(bounds, midpoints) & is_ready
    integral = jnp.exp(jnp.where(may_fire, at_midpoints, -jnp.inf)) @ jnp.diff(edges)
    return integral.sum() - jnp.where(_is_inside(bounds, desired_times), at_spikes, 0).sum()


def _log_hazards(
    network: Network,
    fired: list[Spikes | Events],
    desired: Float[Array, "neurons capacity"],
    midpoints: Float[Array, " steps"],
    duration: float,
    *,
    softness: Float[Array, "..."],
    rate: Float[Array, "..."],
) -> tuple[Float[Array, "neurons steps"], Float[Array, "neurons capacity"]]:
    """The last layer's `log λ` at the midpoints, and at each neuron's own desired spikes.

    `fired` has the inputs and the hidden layers' spikes. One pass gives all these potentials.
    """
    last = len(network.layers) - 1
    layer = network.layers[last]
    times = jnp.append(midpoints, _clipped(desired, duration))
    potentials = potential_of_layer(network, last, None, [*fired, Spikes(desired)], times)
    log_hazards = log_hazard(layer, potentials, softness, rate)
    at_midpoints, at_all_spikes = jnp.split(log_hazards, [len(midpoints)], 1)
    neurons = jnp.arange(layer.size)
    return at_midpoints, at_all_spikes.reshape(layer.size, *desired.shape)[neurons, neurons]


def _clipped(times: Float[Array, "*shape"], duration: float) -> Float[Array, "*shape"]:
    """Brings times, and padding, into the trial. `jnp.clip` would halve a gradient at its ends."""
    return jnp.where(times < 0, 0, jnp.where(times > duration, duration, times))


def _is_inside(
    bounds: Float[Array, " bounds"], times: Float[Array, "*shape"]
) -> Bool[Array, "*shape"]:
    """Whether each time lies in an interval. Their starts and ends alternate in `bounds`."""
    return jnp.searchsorted(bounds, times, "right") % 2 == 1


def _count_before(
    trains: Float[Array, "neurons capacity"], times: Float[Array, " times"]
) -> Int[Array, "neurons times"]:
    """How many entries of each sorted train are earlier than each of the `times`."""
    return jnp.vectorize(jnp.searchsorted, signature="(n),(m)->(m)")(trains, times)

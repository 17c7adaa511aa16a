"""The compiled step of `kalman`: the filter's updates for one segment of a recording.

Each desired spike is a *measurement*: at that time, the potential should be at the threshold
(Eq 1). The *miss* is the potential less the threshold.

The AHP is taken from the desired train, so for one layer the miss is linear in the weights, and
the filter is recursive least squares. Through hidden layers, or for delays, the miss is linearised
by the implicit rule, once at the start of each segment.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from .._common.types import Flag, Index, Scalar, Time
from .._engine.groups import Group
from .._engine.layers import group_potential
from .._model.network import Network, with_bias_as_threshold
from .._model.spikes import Spikes
from .._model.status import Status, first_failure
from .._running.simulate import simulate
from .._xla.arrays import tree_where
from .._xla.cpu import tuned_jit
from .trainable import constrain

_Parameters = Float[Array, " parameters"]  # the arrays that are trained, as one vector
_Covariance = Float[Array, "parameters parameters"]


class Settings(NamedTuple):
    """What the compiled program depends on."""

    is_trained: tuple[bool, ...]  # for each leaf of the network
    keep_sign: bool
    max_spikes: int  # of a hidden neuron in one segment


class Noise(NamedTuple):
    """The arguments `process_noise`, `measurement_noise` and `outliers` of `kalman`."""

    process: float
    measurement: float
    outliers: float


class Segment(NamedTuple):
    """A few measurements, with the spikes that their potentials depend on.

    Times count from the first measurement, and reach back to warm the network up. All are padded
    with `inf`. The host fills a segment with NumPy arrays, which `jit` turns into JAX's.
    """

    inputs: Float[np.ndarray | Array, "channels input_capacity"]
    desired: Float[np.ndarray | Array, "neurons desired_capacity"]
    times: Float[np.ndarray | Array, " measurements"]
    neurons: Int[np.ndarray | Array, " measurements"]  # the output neuron that each is for


class Filtered(NamedTuple):
    """The result of one segment."""

    network: Network
    covariance: _Covariance
    error: Scalar  # the sum of the squared misses, each from just before its update
    status: Index


class _Estimate(NamedTuple):
    """What the filter believes of the parameters."""

    mean: _Parameters
    covariance: _Covariance


class _Measurement(NamedTuple):
    """One measurement, linearised at the parameters with which its segment starts."""

    miss: Scalar
    gradient: _Parameters
    is_real: Flag  # false for padding


@partial(tuned_jit, static_argnums=0)
def filter_segment(
    settings: Settings,
    network: Network,
    covariance: _Covariance,
    initial: Network,
    segment: Segment,
    noise: Noise,
) -> Filtered:
    """Makes one update for each measurement. `initial` is the network at the start of the run."""
    start, network_with = _flatten_trained(network, settings.is_trained)
    is_real = segment.times < jnp.inf
    times = jnp.where(is_real, segment.times, 0)

    def miss(parameters: _Parameters, time: Time, neuron: Index) -> tuple[Scalar, Index]:
        changed = with_bias_as_threshold(network_with(parameters))
        *hidden, last = changed.layers
        spikes, status = segment.inputs, jnp.int32(Status.OK)
        if hidden:
            run = simulate(
                hidden_layers(changed),
                Spikes(spikes),
                times.max(),
                max_spikes=settings.max_spikes,
                throw=False,
            )
            spikes, status = run.output.times, run.status
        desired = jnp.asarray(segment.desired)
        potentials = group_potential(
            Group.alone(last), network.memory, Spikes(spikes), desired, time[None]
        )
        return (potentials[:, 0] - last.threshold)[neuron], status

    linearise = jax.vmap(jax.value_and_grad(miss, has_aux=True), in_axes=(None, 0, 0))
    (misses, statuses), gradients = linearise(start, times, segment.neurons)
    estimate, errors = lax.scan(
        partial(_update, noise, start),
        _Estimate(start, covariance),
        _Measurement(misses, gradients, jnp.asarray(is_real)),
    )
    status = first_failure(
        (statuses.any(), statuses.max()), (~jnp.isfinite(estimate.mean).all(), Status.BAD_UPDATE)
    )
    valid = constrain(network_with(estimate.mean), initial, settings.keep_sign)
    return Filtered(valid, estimate.covariance, errors.sum(), status)


def _update(
    noise: Noise, start: _Parameters, estimate: _Estimate, measurement: _Measurement
) -> tuple[_Estimate, Scalar]:
    """One update, as in the docstring of `kalman`. It also gives the squared miss before it."""
    mean, gradient = estimate.mean, measurement.gradient
    miss = measurement.miss + (gradient * (mean - start)).sum()
    covariance = estimate.covariance + noise.process * jnp.eye(len(mean), dtype=mean.dtype)
    direction = (covariance * gradient).sum(1)
    variance = (gradient * direction).sum() + noise.measurement + noise.outliers * miss**2
    updated = _Estimate(
        mean=mean - direction * (miss / variance),
        covariance=covariance - direction[:, None] * direction / variance,
    )
    # A hidden spike that grazes the threshold has an infinite gradient, and says nothing of use.
    counts = measurement.is_real & jnp.isfinite(variance)
    return tree_where(counts, updated, estimate), jnp.where(counts, miss**2, 0)


def _flatten_trained(
    network: Network, is_trained: tuple[bool, ...]
) -> tuple[_Parameters, Callable[[_Parameters], Network]]:
    """The trained arrays as one vector, and a function that puts such a vector back."""
    leaves, structure = jax.tree.flatten(network)
    vector, unravel = ravel_pytree([leaf for leaf, trained in zip(leaves, is_trained) if trained])

    def network_with(parameters: _Parameters) -> Network:
        new = iter(unravel(parameters))
        mixed = [next(new) if trained else leaf for leaf, trained in zip(leaves, is_trained)]
        return jax.tree.unflatten(structure, mixed)

    return vector, network_with


def hidden_layers(network: Network) -> Network:
    """The network without its output layer. Only these layers fire by themselves in the filter."""
    return Network(network.layers[:-1], network.memory)

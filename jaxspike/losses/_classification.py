"""Losses for a classifier, whose output layer has one neuron a class."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import is_traced
from .._common.times import milliseconds, positive_time
from .._common.types import Scalar
from .._model.spikes import Inputs, as_spikes


def first_spike_cross_entropy(
    output: Inputs, label: ArrayLike, latest: float, *, tau: float = 1.0
) -> Scalar:
    """A loss that asks the label's neuron to fire first.

    With `t[c]` the time of the first spike of class `c`, it is

        −log( exp(−t[label] / tau) / Σ exp(−t[c] / tau) )

    Args:
        output: One train a class, for one trial or a batch.
        label: The index of the right class; for a batch, one a trial.
        latest: The time that a silent or later neuron is given, in ms. Such a neuron has no
            gradient; see `shortfall`.
        tau: The scale of time, in ms. The smaller it is, the less lead is asked for.

    Returns:
        The cross-entropy in nats; for a batch, its mean.

    Examples:
        Class 0 fires 2 ms before class 1, and class 2 is silent.

        >>> import jaxspike as js
        >>> output = js.Spikes.from_trains([[3.0, 9.0], [5.0], []])
        >>> for label in (0, 1):
        ...     print(round(float(js.losses.first_spike_cross_entropy(output, label, 20.0)), 3))
        0.127
        2.127
    """
    latest, tau = milliseconds(latest, "latest"), positive_time(tau, "tau")
    first = as_spikes(output, "output").times.min(-1)
    return _cross_entropy(-jnp.where(first >= latest, latest, first) / tau, label)


def max_potential_cross_entropy(
    potentials: Float[Array, "*trials classes times"], label: ArrayLike
) -> Scalar:
    """A loss that asks the label's neuron to reach the highest potential.

    With `v[c]` the highest potential of class `c`, it is

        −log( exp(v[label]) / Σ exp(v[c]) )

    Args:
        potentials: `[classes, times]`, as from `potential(..., spiking=False)`, or a batch of them.
        label: The index of the right class; for a batch, one a trial.

    Returns:
        The cross-entropy in nats; for a batch, its mean.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxspike as js
        >>> potentials = jnp.array([[0.0, 2.0, 1.0], [0.0, 0.5, 1.0]])
        >>> round(float(js.losses.max_potential_cross_entropy(potentials, 0)), 3)
        0.313
    """
    return _cross_entropy(jnp.max(jnp.asarray(potentials), -1), label)


def _cross_entropy(logits: Float[Array, "*trials classes"], label: ArrayLike) -> Scalar:
    """The mean over any trials. A traced label that is out of range cannot raise, so gives NaN."""
    labels, classes = jnp.asarray(label), logits.shape[-1]
    is_valid = (labels >= 0) & (labels < classes)
    if labels.shape != logits.shape[:-1] or not (is_traced(is_valid) or is_valid.all()):
        raise ValueError(f"label must be one class a trial, from 0 to {classes - 1}")
    log_probability = (jax.nn.log_softmax(logits) * jax.nn.one_hot(labels, classes)).sum(-1)
    return -jnp.where(is_valid, log_probability, jnp.nan).mean()

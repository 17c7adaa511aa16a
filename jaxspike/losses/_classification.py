import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import is_traced
from .._common.times import milliseconds, positive_time
from .._model.spikes import Spikes, as_spikes


def first_spike_cross_entropy(
    output: Spikes, label: int | Array, latest: float, *, tau: float = 1.0
) -> Array:
    """The cross-entropy of `softmax(-first spike time / tau)`: the label's neuron should be first.

    Args:
        output: One train a class.
        label: The right class.
        latest: The time that a silent neuron is given, in ms. It has no gradient; see `shortfall`.
        tau: In ms. The smaller, the less lead is asked for.
    """
    latest, tau = milliseconds(latest, "latest"), positive_time(tau, "tau")
    first = as_spikes(output, "output").times.min(-1)
    return _cross_entropy(-jnp.where(first >= latest, latest, first) / tau, label)


def max_potential_cross_entropy(potentials: Array, label: int | Array) -> Array:
    """The cross-entropy of the softmax of each class's highest potential.

    Args:
        potentials: `[classes, times]`, as from `potential(..., spiking=False)`.
        label: The right class.
    """
    return _cross_entropy(jnp.max(jnp.asarray(potentials), -1), label)


def _cross_entropy(logits: Array, label: int | Array) -> Array:
    """For one trial, or the mean over a batch."""
    labels, classes = jnp.asarray(label), logits.shape[-1]
    valid = (labels >= 0) & (labels < classes)
    if labels.shape != logits.shape[:-1] or not (is_traced(valid) or valid.all()):
        raise ValueError(f"label must be one class a trial, from 0 to {classes - 1}")
    chosen = (jax.nn.log_softmax(logits) * jax.nn.one_hot(labels, classes)).sum(-1)
    return -jnp.where(valid, chosen, jnp.nan).mean()

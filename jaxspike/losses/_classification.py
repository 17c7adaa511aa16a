"""Losses for a classifier, whose output layer has one neuron a class."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import as_floats, is_traced
from .._common.times import positive_time, time_limit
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
            gradient; see `shortfall`. With `math.inf`, the loss is infinite if the label's neuron
            is silent while another fires.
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
    latest, tau = time_limit(latest, "latest"), positive_time(tau, "tau")
    first = as_spikes(output, "output").times.min(-1)
    first = jnp.where(first >= latest, latest, first)
    # No infinity may reach the division. If all neurons are silent, they are alike.
    is_never = first == jnp.inf
    logits = -jnp.where(is_never, 0, first) / tau
    is_impossible = is_never & ~is_never.all(-1, keepdims=True)
    return _cross_entropy(jnp.where(is_impossible, -jnp.inf, logits), label)


def max_potential_cross_entropy(
    potentials: Float[Array, "*trials classes times"] | Float[Array, "*trials classes"],
    label: ArrayLike,
) -> Scalar:
    """A loss that asks the label's neuron to reach the highest potential.

    With `v[c]` the highest potential of class `c`, it is

        −log( exp(v[label]) / Σ exp(v[c]) )

    Args:
        potentials: The maxima `[classes]`, as from `run.readout.max()`, or samples
            `[classes, times]`, as from `potential(..., spiking=False)`. For a batch, the axes of
            `label` come first.
        label: The index of the right class; for a batch, one a trial.

    Returns:
        The cross-entropy in nats; for a batch, its mean.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxspike as js
        >>> potentials = jnp.array([[0.0, 2.0, 1.0], [0.0, 0.5, 1.0]])
        >>> round(float(js.losses.max_potential_cross_entropy(potentials, 0)), 3)
        0.313
        >>> round(float(js.losses.max_potential_cross_entropy([2.0, 1.0], 0)), 3)
        0.313
    """
    values = jnp.asarray(as_floats(potentials, "potentials"))
    are_samples = values.ndim > np.ndim(label) + 1
    return _cross_entropy(values.max(-1) if are_samples else values, label)


def _cross_entropy(logits: Float[Array, "*trials classes"], label: ArrayLike) -> Scalar:
    """The mean over any trials. A bad label that is traced cannot raise, so it gives NaN."""
    # NumPy checks labels that are known, even under `jit`, and before JAX cuts them to 32 bits.
    labels = jnp.asarray(label) if is_traced(label) else np.asarray(label)
    if not logits.ndim or not logits.size or labels.shape != logits.shape[:-1]:
        raise ValueError(
            f"label must be one class a trial, but has shape {labels.shape} for outputs of shape "
            f"{logits.shape}, which is [..., classes]"
        )
    classes = logits.shape[-1]
    is_label = labels[..., None] == np.arange(classes)
    is_valid = is_label.any(-1)
    if not (is_traced(is_valid) or is_valid.all()):
        raise ValueError(
            f"label must be one class a trial, a whole number from 0 to {classes - 1}, "
            f"but got {labels[~is_valid].tolist()[0]!r}"
        )
    # The NaN is a factor, so that the gradient has it too and training cannot go on unawares.
    logits = logits * jnp.where(is_valid, 1, jnp.nan)[..., None]
    is_counted = is_label | ~is_valid[..., None]
    return -jnp.where(is_counted, jax.nn.log_softmax(logits), 0).sum(-1).mean()

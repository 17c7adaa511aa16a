"""A `max_spikes` that would do, for a run that overflowed and cannot be repeated, as under `jit`.

The spikes after an overflow are not known, so their number is bounded in two ways. A neuron fires
at most once in each refractory period. And each spike of a LIF neuron takes the threshold from its
potential, so it can fire no more than the charge of its excitatory input pays for:

    spikes · threshold · tau_mem ≤ Σ max(weight, 0) · tau_syn + max(bias, 0) · duration
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Real

from .._common.types import Time
from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Spikes, as_events
from ..kernels import Delta

_GUESS = 4  # times the size of a full buffer, where there is no bound
_MOST = 2**30

_Counts = Float[Array, " _trains"]


class Enough(NamedTuple):
    """A number of spikes, for one neuron or for each."""

    spikes: Real[Array, "*neurons"]
    is_guess: Bool[Array, "..."]  # where neither bound applies


@partial(jax.jit, static_argnames="from_rest")
def enough_spikes(
    network: Network,
    inputs: Spikes | Events,
    duration: float | Real[Array, ""],
    fired: tuple[Spikes, ...],
    from_rest: bool,
) -> Enough:
    """The most spikes that any neuron can fire, given those that were `fired` until an overflow."""
    network, events, end, fired = lax.stop_gradient((network, as_events(inputs), duration, fired))
    span = end - jnp.minimum(events.times.min(), 0)
    is_due = jnp.where(events.times < end, 1.0, 0.0)
    counts = jnp.bincount(events.sources, is_due, length=events.channels)
    most, is_guess, are_inputs_known = jnp.zeros(()), jnp.array(False), jnp.array(True)
    for layer, spikes in zip(network.layers, fired):
        is_full = spikes.counts == spikes.times.shape[1]
        is_known = are_inputs_known & ~(is_full if layer.recurrent is None else is_full.any())
        is_known &= not layer.synapses
        # Charge can also come from an earlier run, from feedback, and from a forgotten reset.
        is_closed = from_rest and layer.recurrent is None and network.memory == math.inf
        bound = _bound(layer, counts, span, spikes.times.shape[1], is_closed)
        counts, are_inputs_known = jnp.where(is_known, spikes.counts, bound.spikes), is_known.all()
        most = jnp.maximum(most, counts.max())
        is_guess |= (bound.is_guess & ~is_known).any()
    return Enough(jnp.minimum(most, _MOST).astype(jnp.int32), is_guess)


def _bound(layer: Layer, inputs: _Counts, span: Time, capacity: int, is_closed: bool) -> Enough:
    """The most spikes of each neuron, if its inputs have at most these counts."""
    by_pauses = jnp.floor(span / layer.refractory) + 1
    has_charge = layer._is_lif and not (layer._extensions or isinstance(layer.psp, Delta))
    by_charge = _paid_for(layer._effective(), inputs, span) if has_charge else 0
    if is_closed and has_charge and layer._has_derived_reset and not layer.terms:
        return Enough(jnp.minimum(by_pauses, by_charge), is_guess=jnp.array(False))
    guess = by_charge + _GUESS * capacity + span / 5  # which is 200 Hz more
    return Enough(jnp.where(layer.refractory > 0, by_pauses, guess), layer.refractory == 0)


def _paid_for(layer: Layer, inputs: _Counts, span: Time) -> _Counts:
    taus = layer.psp._time_constants()
    assert taus is not None
    tau_mem, tau_syn = taus
    charge = (jnp.maximum(layer.weights, 0) * inputs * tau_syn / tau_mem).sum(1)
    if layer.bias is not None:
        charge += jnp.maximum(layer.bias, 0) * span / layer._tau_mem()
    return jnp.floor(charge / layer.threshold) + 1

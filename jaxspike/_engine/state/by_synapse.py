"""The potential of a layer whose synapses each have their own time constants, in linear time.

No one trace of a neuron can hold such inputs. So each synapse gets a trace, which follows the
spikes of its source alone. Plain autodiff applies in every mode.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from .traces import Leak, Trace, accumulate


def has_traces(layer: Layer) -> bool:
    is_leaky = layer.psp._time_constants() is not None and len(layer._projections) == 1
    return is_leaky and bool(layer.ahp._decays())


def potential_at(layer: Layer, memory: float, inputs: Array, own: Array, times: Array) -> Array:
    """`[times, neurons]`. `inputs` and `own` have a padded train in each row."""
    layer = layer._tied()
    constants = layer.weights, layer._each_delay, *(layer.psp._time_constants() or ())
    by_source = [jnp.broadcast_to(x, layer.weights.shape).T for x in constants]

    def of_synapse(train: Array, weight: Array, delay: Array, *taus: Array) -> Array:
        leak = Leak.with_taus(*taus)
        return _voltage(leak, Trace(weight, 0 * weight), train, delay, memory, times)

    def of_part(train: Array, amplitude: Array, tau: Array) -> Array:
        leak = Leak.with_taus(tau, tau)
        return _voltage(leak, Trace(0 * amplitude, amplitude), train, 0 * tau, memory, times)

    @jax.checkpoint
    def add_source(total: Array, source: tuple[Array, ...]) -> tuple[Array, None]:
        return total + jax.vmap(of_synapse, (None, 0, 0, 0, 0))(*source), None

    ahps = jax.vmap(jax.vmap(of_part), (None, 0, 0))(own, *_parts_of_ahp(layer)).sum(0)
    return lax.scan(add_source, ahps, (inputs, *by_source))[0].T


def _parts_of_ahp(layer: Layer) -> tuple[Array, Array]:
    """The signed amplitudes and the time constants, `[parts, neurons]`."""
    amplitudes, taus = (
        jnp.stack([jnp.broadcast_to(x, layer.size) for x in y]) for y in zip(*layer.ahp._decays())
    )
    return amplitudes, taus


def _voltage(
    leak: Leak, jump: Trace, train: Array, delay: Array, memory: float, times: Array
) -> Array:
    """The response to one train, at `times`."""
    emitted = jnp.sort(train)
    is_spike = emitted < jnp.inf
    arrivals = jnp.where(is_spike, emitted, jnp.max(emitted, where=is_spike, initial=0)) + delay
    traces = accumulate(leak, arrivals, Trace(*(x * is_spike for x in jump)))

    def of_first(count: Array) -> Array:
        """What the first `count` spikes add."""
        latest = jnp.maximum(count - 1, 0)
        ages = jnp.where(count > 0, times - arrivals[latest], 0)
        return jnp.where(
            count > 0, leak.decay(ages).of(Trace(*(x[latest] for x in traces))).voltage, 0
        )

    arrived = jnp.searchsorted(emitted + delay, times)
    if memory == math.inf:
        return of_first(arrived)
    expired = jnp.minimum(jnp.searchsorted(emitted + memory, times, "right"), arrived)
    return of_first(arrived) - of_first(expired)

"""The potential of a layer whose synapses each have their own time constants, in linear time.

No one trace of a neuron can hold such inputs. So each synapse gets a trace, which follows the
spikes of its source alone, and so does each exponential of the AHP. The voltage at a time t is the
decay of what the last arrival before t left. With a finite `memory`, the same is worked out for the
last spike that has expired, and taken off. Plain autodiff applies in every mode.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Scalar, Time
from ..._model.layer import Layer
from ...kernels import Delta
from .shapes import Values
from .traces import Leak, Trace, accumulate

_Train = Float[Array, " spikes"]  # padded with `inf`
_Times = Float[Array, " times"]
_Voltages = Float[Array, "neurons times"]


class _Synapses(NamedTuple):
    """The constants of one synapse, of those from one source, or of all as `[sources, neurons]`."""

    weight: Values
    delay: Values
    tau_mem: Values
    tau_syn: Values


def has_traces(layer: Layer) -> bool:
    """Whether `potential_at` serves the layer: it has one projection, and exponential kernels."""
    is_leaky = layer.psp._time_constants() is not None and not isinstance(layer.psp, Delta)
    is_leaky &= len(layer._projections) == 1
    return is_leaky and (layer._is_lif or bool(layer.ahp._decays()))


def potential_at(
    layer: Layer,
    memory: float,
    inputs: Float[Array, "channels input_capacity"],
    own: Float[Array, "neurons capacity"],
    times: _Times,
) -> Float[Array, "times neurons"]:
    """The potential of each neuron at `times`. `inputs` and `own` have a train in each row."""
    layer = layer._effective()
    constants = layer.weights, layer.delays, *(layer.psp._time_constants() or ())
    synapses = _Synapses(*(jnp.broadcast_to(x, layer.weights.shape).T for x in constants))

    def psp_voltage(train: _Train, synapse: _Synapses) -> _Times:
        leak = Leak.with_taus(synapse.tau_mem, synapse.tau_syn)
        jump = Trace(synapse.weight, 0 * synapse.weight)
        return _voltage(leak, jump, train, synapse.delay, memory, times)

    def ahp_voltage(train: _Train, amplitude: Scalar, tau: Time) -> _Times:
        leak = Leak.with_taus(tau, tau)
        return _voltage(leak, Trace(0 * amplitude, amplitude), train, 0 * tau, memory, times)

    @jax.checkpoint  # so that a gradient keeps the traces of only one source at a time
    def add_source(total: _Voltages, source: tuple[_Train, _Synapses]) -> tuple[_Voltages, None]:
        train, synapses = source
        return total + jax.vmap(psp_voltage, (None, 0))(train, synapses), None

    amplitudes, taus = _parts_of_ahp(layer)
    ahps = jax.vmap(jax.vmap(ahp_voltage), (None, 0, 0))(own, amplitudes, taus).sum(0)
    potentials, _ = lax.scan(add_source, ahps, (inputs, synapses))
    return potentials.T


def _parts_of_ahp(
    layer: Layer,
) -> tuple[Float[Array, "parts neurons"], Float[Array, "parts neurons"]]:
    """The signed amplitude and the time constant of each exponential of the AHP."""
    amplitudes, taus = (
        jnp.stack([jnp.broadcast_to(x, layer.size) for x in per_part])
        for per_part in zip(*layer.ahp._decays())
    )
    return amplitudes, taus


def _voltage(
    leak: Leak, jump: Trace, train: _Train, delay: Time, memory: float, times: _Times
) -> _Times:
    """The voltage at `times` of a trace to which each spike of a train adds `jump`."""
    emitted = jnp.sort(train)
    is_spike = emitted < jnp.inf
    # The padding arrives with the last spike, and adds nothing, so that all ages are finite.
    arrivals = jnp.where(is_spike, emitted, jnp.max(emitted, where=is_spike, initial=0)) + delay
    traces = accumulate(leak, arrivals, Trace(*(x * is_spike for x in jump)))

    def voltage_of_first(count: Int[Array, " times"]) -> _Times:
        """What the first `count` spikes add at each time."""
        latest = jnp.maximum(count - 1, 0)
        ages = jnp.where(count > 0, times - arrivals[latest], 0)
        decayed = leak.decay(ages).apply(Trace(*(x[latest] for x in traces)))
        return jnp.where(count > 0, decayed.voltage, 0)

    arrived = jnp.searchsorted(emitted + delay, times)
    if memory == math.inf:
        return voltage_of_first(arrived)
    expired = jnp.minimum(jnp.searchsorted(emitted + memory, times, "right"), arrived)
    return voltage_of_first(arrived) - voltage_of_first(expired)

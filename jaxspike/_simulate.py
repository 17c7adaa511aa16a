"""One trial with fixed weights, layer by layer."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from ._checks import is_traced, power_of_two, require_count
from ._core.adjoint import Reach, differentiable
from ._core.events import flatten, merge
from ._core.locate import Activity, locate, queue_of
from ._guard import guard
from ._network import Network, cast, float_type, require_inputs
from ._spikes import Spikes, as_spikes, latest_time
from ._status import FULL_BUFFERS, Status, earliest_failure, first_failure, network_status

_MOST_DOUBLINGS = 10


class Run(eqx.Module):
    """The result of `simulate`.

    Attributes:
        layers: The spikes of each layer.
        status: A `Status` code: zero if the run is complete.
    """

    layers: tuple[Spikes, ...]
    status: Array

    @property
    def output(self) -> Spikes:
        """The spikes of the last layer."""
        return self.layers[-1]


class _Buffers(NamedTuple):
    max_spikes: int
    max_inputs: int
    max_recent: int


def simulate(
    network: Network,
    inputs: Spikes | Iterable[ArrayLike],
    duration: float | Array,
    *,
    max_spikes: int | None = None,
    max_inputs: int | None = None,
    max_recent: int | None = None,
    throw: bool = True,
) -> Run:
    """Finds every spike that a network at rest fires before time `duration`.

    The spike times are differentiable by every array of `network` and by `inputs`.

    Buffers have fixed sizes, as JAX requires. Those left at `None` start from a guess, and grow
    by themselves outside `jit` and `vmap`.

    Args:
        network: The network.
        inputs: One train an input channel, in ms. Times before zero count too.
        duration: The time at which the trial ends, in ms.
        max_spikes: Room for the spikes of each neuron.
        max_inputs: Room for the spikes that reach one layer within one `network.memory`.
        max_recent: Room for a neuron's own spikes whose AHP still acts.
        throw: Whether a full buffer or an invalid value raises. If not, read `run.status`.
    """
    inputs = as_spikes(inputs, "inputs")
    if inputs.times.ndim != 2:
        raise ValueError(f"inputs is a batch {inputs.times.shape}: map over it with jax.vmap")
    require_inputs(network, len(inputs))
    known = math.inf if is_traced(duration) else float(duration)
    if jnp.ndim(duration) != 0 or not (is_traced(duration) or math.isfinite(known)):
        raise ValueError(f"duration must be one finite time, but got {duration}")

    asked = {"max_spikes": max_spikes, "max_inputs": max_inputs, "max_recent": max_recent}
    sizes = {name: require_count(size, name) for name, size in asked.items() if size is not None}
    growth = dict.fromkeys(asked, 1)
    for _ in range(_MOST_DOUBLINGS):
        run = _run(network, inputs, duration, _buffers(network, inputs, known, sizes, growth))
        full = None if is_traced(run.status) else FULL_BUFFERS.get(Status(int(run.status)))
        if full is None or full in sizes:
            break
        growth[full] *= 2
    return Run(guard(run.layers, run.status), run.status) if throw else run


def _buffers(
    network: Network, inputs: Spikes, duration: float, sizes: dict[str, int], growth: dict[str, int]
) -> tuple[_Buffers, ...]:
    """Each layer's buffers: as asked, or else guessed, and never more than could be filled."""
    span = max(duration, 1.0) if duration < math.inf else 2 * network.memory
    incoming = inputs.times.size
    buffers = []
    for layer in network.layers:
        guess = {
            "max_spikes": min(power_of_two(16 + span / 5), 8192),
            "max_inputs": power_of_two(max(256, 1.5 * incoming * network.memory / span)),
            "max_recent": 64,
        }
        size = _Buffers(**{name: guess[name] * growth[name] for name in guess} | sizes)
        fillable = (min(size.max_inputs, incoming), min(size.max_recent, size.max_spikes))
        buffers.append(_Buffers(size.max_spikes, *fillable))
        incoming = layer.size * size.max_spikes
    return tuple(buffers)


@partial(jax.jit, static_argnames="buffers")
def _run(network: Network, inputs: Spikes, duration: Array, buffers: tuple[_Buffers, ...]) -> Run:
    dtype = jnp.result_type(inputs.times, float_type(network))
    network, times = cast(network, dtype), inputs.times.astype(dtype)
    duration = lax.stop_gradient(jnp.asarray(duration, dtype))
    invalid = network_status(network)
    invalid = first_failure(
        (invalid != Status.OK, invalid),
        (~_is_precise(times), Status.BAD_INPUTS),
        (~jnp.isfinite(duration), Status.BAD_DURATION),
    )
    until = jnp.where(invalid == Status.OK, duration, -jnp.inf)
    times = jnp.where(times < until, times, jnp.inf)

    layers, statuses = [], [invalid]
    for layer, size in zip(network.layers, buffers):
        windowed = size.max_inputs < times.size
        events = merge(times) if windowed else flatten(times)
        fixed_layer, fixed_events = lax.stop_gradient((layer, events))
        located = locate(
            fixed_layer,
            Activity.at_rest(layer, fixed_events.times.min(), size.max_recent),
            queue_of(fixed_events, size.max_inputs) if windowed else fixed_events,
            until,
            size.max_spikes,
            network.memory,
        )
        reach = Reach(network.memory, size.max_inputs, size.max_recent)
        times = differentiable(reach, located.times, layer, events)
        layers.append(Spikes(times))
        statuses.append(located.status)
    return Run(tuple(layers), earliest_failure(*statuses))


def _is_precise(times: Array) -> Array:
    return ((jnp.abs(times) <= latest_time(times.dtype)) | (times == jnp.inf)).all()

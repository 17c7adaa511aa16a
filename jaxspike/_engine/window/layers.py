"""Runs one layer with fixed weights, in the window form: first locates, then differentiates."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Flag, Time
from ..._model.layer import Layer
from ..._xla.fused import fused_map, fused_vmap
from ..._xla.platforms import on_cpu
from ..._xla.primitives import varying_like
from ..implicit import differentiable
from ..queue import OwnQueue, Queue, in_order, split
from .assemble import assemble, chunk_for
from .derivatives import Causes, WindowForm
from .locate import locate
from .potential import Extra, Neuron

# A CPU runs a layer in vector lanes if it has few spikes and many neurons.
_FEW, _MANY = 32, 32

_BySpike = Float[Array, "neurons max_spikes"]


class Fired(NamedTuple):
    times: _BySpike
    overflowed: Flag
    logs: Queue  # for each group, its history and then these spikes


def run_layer(
    memory: float,
    max_spikes: int,
    chunk: int,
    layer: Layer,
    history: Queue,
    incoming: Queue,
    span: tuple[Time, Time],
    extra: Extra | None = None,
) -> Fired:
    """Finds the spikes within a `span` of time, which follow a `history` of earlier ones."""
    group_size = layer.size // count_groups(layer)
    in_lanes = not history.capacity and _runs_in_lanes(layer, incoming, max_spikes)
    groups = _in_groups(layer, memory, chunk, in_lanes, extra)
    groups, incoming = varying_like((groups, incoming), (groups, incoming))

    def locate_group(
        group: tuple[Neuron, Queue], incoming: Queue, span: tuple[Time, Time]
    ) -> tuple[Queue, Flag]:
        (neurons, history), (start, until) = group, span
        return locate(neurons, history, incoming, start, until, group_size * max_spikes)

    over_groups = fused_vmap if in_lanes else fused_map
    history = _as_logs(layer, *(x[:, : history.capacity] for x in history))
    logs, overflowed = over_groups(locate_group, (groups, history), incoming, span)
    logs = jax.vmap(Queue.padded)(*(x[:, : logs.capacity] for x in logs))
    new = Queue(*(x[:, history.capacity : logs.capacity] for x in logs))
    if group_size == 1:
        return Fired(new.times, overflowed.any(), logs)
    times, counts = split(Queue(new.times[0], new.sources[0]), group_size, max_spikes)
    return Fired(times, overflowed.any() | (counts > max_spikes).any(), logs)


def with_derivatives(
    layer: Layer,
    memory: float,
    incoming: Queue,
    times: _BySpike,
    extra: Extra | None,
    simplified: bool,
    forward_mode: bool,
) -> _BySpike:
    """The `times` of a layer's spikes, found by either form, as a function of their causes."""
    max_spikes, times = times.shape[1], lax.stop_gradient(times)
    in_lanes = _runs_in_lanes(layer, incoming, max_spikes)
    groups = _in_groups(layer, memory, chunk_for(incoming.capacity), in_lanes, extra)
    if layer.recurrent is None:
        logs = _as_logs(layer, times, jnp.zeros(times.shape, jnp.int32))
    else:
        slots = jnp.arange(times.size, dtype=jnp.int32)
        ordered, order = (x[: times.size] for x in in_order(times.ravel(), slots))
        logs = _as_logs(layer, ordered[None], order[None] // max_spikes)
    causes = Causes(groups, incoming, logs)
    moving = differentiable(WindowForm(simplified), forward_mode, logs.times, causes)
    if layer.recurrent is None:
        return moving[:, :max_spikes]
    return moving[0, slots.at[order].set(slots)].reshape(times.shape)


def no_history(layer: Layer, capacity: int = 0) -> Queue:
    """Blank histories for `capacity` spikes a neuron, with a row for each group."""
    groups = count_groups(layer)
    blank = Queue.blank_history(capacity * layer.size // groups, layer.weights.dtype)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (groups, len(x))), blank)


def _as_logs(
    layer: Layer, times: Float[Array, "groups slots"], sources: Int[Array, "groups slots"]
) -> Queue:
    queue_type = OwnQueue if count_groups(layer) == layer.size else Queue
    return jax.vmap(queue_type.padded)(times, sources)


def _runs_in_lanes(layer: Layer, incoming: Queue, max_spikes: int) -> bool:
    is_small = max(incoming.capacity, max_spikes) <= _FEW and not layer.terms
    return is_small and count_groups(layer) >= _MANY and on_cpu()


def _in_groups(
    layer: Layer, memory: float, chunk: int, in_lanes: bool, extra: Extra | None
) -> Neuron:
    """The layer's neurons, with the leading axes `[groups, neurons of a group]`."""
    count = count_groups(layer)
    neurons = assemble(layer, memory, 1 if in_lanes else chunk, count < layer.size, in_lanes)
    neurons = replace(neurons, extra=extra)
    return jax.tree.map(lambda x: x.reshape(count, layer.size // count, *x.shape[1:]), neurons)


def count_groups(layer: Layer) -> int:
    """Neurons that can affect each other are one group. Any other is a group by itself."""
    return layer.size if layer.recurrent is None else 1

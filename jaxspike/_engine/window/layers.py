"""Runs one layer with fixed weights, in the window form: first locates, then differentiates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Flag, Time
from ..._model.layer import Layer
from ..._xla.cpu import on_cpu
from ..._xla.fused import fused_map, fused_vmap
from ..._xla.primitives import varying_like
from ..implicit import differentiable
from ..queue import OwnQueue, Queue, split
from .assemble import assemble
from .derivatives import Causes, WindowForm
from .locate import locate
from .potential import Neuron

# A CPU runs a layer in vector lanes if it has few spikes and many neurons.
_FEW, _MANY = 32, 32


class Fired(NamedTuple):
    times: Float[Array, "neurons max_spikes"]
    overflowed: Flag
    logs: Queue  # for each group, its history and then these spikes


def run_layer(
    layer: Layer,
    memory: float,
    history: Queue,
    incoming: Queue,
    span: tuple[Time, Time],
    max_spikes: int,
    chunk: int,
    simplified: bool = False,
    forward_mode: bool = False,
) -> Fired:
    """Finds the spikes within a `span` of time. Without a history, they have derivatives."""
    count = count_groups(layer)
    group_size = layer.size // count
    is_small = max(incoming.capacity, max_spikes) <= _FEW and not (history.capacity or layer.terms)
    in_lanes = is_small and count >= _MANY and on_cpu()
    groups = in_groups(layer, memory, 1 if in_lanes else chunk, in_lanes)
    groups, incoming = varying_like((groups, incoming), (groups, incoming))

    def locate_group(
        group: tuple[Neuron, Queue], incoming: Queue, span: tuple[Time, Time]
    ) -> tuple[Queue, Flag]:
        (neurons, history), (start, until) = group, span
        return locate(neurons, history, incoming, start, until, group_size * max_spikes)

    over_groups = fused_vmap if in_lanes else fused_map
    fixed = lax.stop_gradient
    logs, overflowed = over_groups(
        locate_group, fixed((groups, history)), fixed(incoming), fixed(span)
    )

    times = logs.times
    if not history.capacity:
        causes = Causes(groups, incoming, logs)
        times = differentiable(WindowForm(simplified), forward_mode, times, causes)
    new = Queue(*(x[:, history.capacity : logs.capacity] for x in (times, logs.sources)))
    if group_size == 1:
        return Fired(new.times, overflowed.any(), logs)
    times, counts = split(Queue(new.times[0], new.sources[0]), group_size, max_spikes)
    return Fired(times, overflowed.any() | (counts > max_spikes).any(), logs)


def no_history(layer: Layer, capacity: int) -> Queue:
    """Blank histories for `capacity` spikes a neuron, with a row for each group."""
    groups = count_groups(layer)
    queue_type = OwnQueue if groups == layer.size else Queue
    blank = queue_type.blank_history(capacity * layer.size // groups, layer.weights.dtype)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (groups, len(x))), blank)


def in_groups(layer: Layer, memory: float, chunk: int, in_lanes: bool = False) -> Neuron:
    """The layer's neurons, with the leading axes `[groups, neurons of a group]`."""
    count = count_groups(layer)
    neurons = assemble(layer, memory, chunk, together=count < layer.size, in_lanes=in_lanes)
    return jax.tree.map(lambda x: x.reshape(count, layer.size // count, *x.shape[1:]), neurons)


def count_groups(layer: Layer) -> int:
    """Neurons that can affect each other are one group. Any other is a group by itself."""
    return layer.size if layer.recurrent is None else 1

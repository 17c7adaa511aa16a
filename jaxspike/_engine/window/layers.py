"""Runs one layer with fixed weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.cpu import on_cpu
from ..._xla.native import each, side_by_side, varying_like
from ..implicit import differentiable
from ..queue import OwnQueue, Queue, split
from .assemble import assemble
from .derivatives import Causes, WindowForm
from .locate import locate
from .potential import Neuron

_FEW, _MANY = 32, 32  # spikes and neurons, with which a layer runs in lanes


class Fired(NamedTuple):
    times: Array  # [neurons, max_spikes]
    overflowed: Array
    logs: Queue  # for each group, its history and then these spikes


def no_history(layer: Layer, capacity: int) -> Queue:
    """Room for `capacity` earlier spikes a neuron."""
    groups = count_groups(layer)
    kind = OwnQueue if groups == layer.size else Queue
    blank = kind.none(capacity * layer.size // groups, layer.weights.dtype)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (groups, len(x))), blank)


def run_layer(
    layer: Layer,
    memory: float,
    history: Queue,
    incoming: Queue,
    span: tuple[Array, Array],
    max_spikes: int,
    chunk: int,
    simplified: bool = False,
    forward_mode: bool = False,
) -> Fired:
    """Finds the spikes within a `span` of time. Without a history, they have gradients."""
    count = count_groups(layer)
    size = layer.size // count
    is_small = max(incoming.capacity, max_spikes) <= _FEW and not (history.capacity or layer.terms)
    in_lanes = is_small and count >= _MANY and on_cpu()
    groups = in_groups(layer, memory, 1 if in_lanes else chunk, in_lanes)
    groups, incoming = varying_like((groups, incoming), (groups, incoming))
    logs, overflowed = (side_by_side if in_lanes else each)(
        lambda group, *rest: locate(size * max_spikes, *group, *rest),
        *lax.stop_gradient(((groups, history), incoming, *span)),
    )
    times = logs.times
    if not history.capacity:
        causes = Causes(groups, incoming, logs)
        times = differentiable(WindowForm(simplified), forward_mode, times, causes)
    new = Queue(*(x[:, history.capacity : logs.capacity] for x in (times, logs.sources)))
    if size == 1:
        return Fired(new.times, overflowed.any(), logs)
    times, counts = split(Queue(new.times[0], new.sources[0]), size, max_spikes)
    return Fired(times, overflowed.any() | (counts > max_spikes).any(), logs)


def in_groups(layer: Layer, memory: float, chunk: int, in_lanes: bool = False) -> Neuron:
    """The layer's neurons, `[groups, neurons of a group]`."""
    count = count_groups(layer)
    neurons = assemble(layer, memory, chunk, count < layer.size, in_lanes)
    return jax.tree.map(lambda x: x.reshape(count, layer.size // count, *x.shape[1:]), neurons)


def count_groups(layer: Layer) -> int:
    return layer.size if layer.recurrent is None else 1

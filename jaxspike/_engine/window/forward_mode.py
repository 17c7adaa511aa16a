"""The window form's forward mode, lent to spikes that the state form has located."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Index
from ..._model.layer import Layer
from ..._xla.arrays import get, put
from ..._xla.fused import fused_map
from ..implicit import differentiable
from ..queue import OwnQueue, Queue
from .assemble import chunk_for
from .derivatives import Causes, LogTimes, WindowForm
from .layers import in_groups
from .one_spike import ByOwn
from .potential import Extra, Neuron
from .windows import SeenSpikes, potential

BySpike = Float[Array, "neurons max_spikes"]


def times_and_slopes(
    layer: Layer,
    memory: float,
    incoming: Queue,
    times: BySpike,
    simplified: bool,
    extra: Extra | None,
) -> tuple[BySpike, BySpike]:
    """A layer's spike `times`, and its potential's slope at each, as functions of their causes."""
    groups = in_groups(layer, memory, chunk_for(incoming.capacity))
    grouped_extra = jax.tree.map(lambda x: x.reshape(groups.threshold.shape + x.shape[1:]), extra)
    groups = replace(groups, extra=grouped_extra)

    by_group = lax.stop_gradient(times).reshape(len(groups.threshold), -1)
    order = jnp.argsort(by_group, 1).astype(jnp.int32)
    queue_type = OwnQueue if len(by_group) == layer.size else Queue
    logs = jax.vmap(queue_type.padded)(
        jnp.take_along_axis(by_group, order, 1), order // times.shape[1]
    )

    form, causes = WindowForm(simplified), Causes(groups, incoming, logs)
    moving = differentiable(form, forward_mode=True, spikes=logs.times, causes=causes)
    slopes = fused_map(_slopes, (groups, logs._replace(times=moving)), incoming)
    slots = jnp.argsort(order, 1)

    def by_neuron(by_slot: LogTimes) -> BySpike:
        return jnp.take_along_axis(by_slot, slots, 1).reshape(times.shape)

    return by_neuron(moving), by_neuron(slopes)


def _slopes(group: tuple[Neuron, Queue], incoming: Queue) -> ByOwn:
    neurons, log = group
    seen = SeenSpikes(incoming, log)

    def at_spike(slot: Index, slopes: ByOwn) -> ByOwn:
        time, index = get(log, slot)
        neuron = get(neurons, index)
        _, slope = jax.jvp(lambda t: potential(neuron, seen, t), (time,), (jnp.ones_like(time),))
        return put(slopes, slot, slope)

    count = log.count_before(jnp.inf)
    return lax.fori_loop(jnp.int32(0), count, at_spike, jnp.zeros_like(log.times))

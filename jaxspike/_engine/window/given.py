"""The window form's forward mode, for spikes that were located in another way."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.arrays import get, put
from ..._xla.native import each
from ..implicit import differentiable
from ..queue import OwnQueue, Queue
from .assemble import chunk_for
from .derivatives import Causes, WindowForm
from .layers import in_groups
from .potential import Extra, Neuron, Seen


def times_and_slopes(
    layer: Layer,
    memory: float,
    incoming: Queue,
    times: Array,
    simplified: bool,
    extra: Extra | None,
) -> tuple[Array, Array]:
    """A layer's spike `times`, and its potential's slope at each, as functions of their causes."""
    groups = in_groups(layer, memory, chunk_for(incoming.capacity))
    by_groups = jax.tree.map(lambda x: x.reshape(groups.threshold.shape + x.shape[1:]), extra)
    groups = replace(groups, extra=by_groups)
    by_group = lax.stop_gradient(times).reshape(len(groups.threshold), -1)
    order = jnp.argsort(by_group, 1).astype(jnp.int32)
    kind = OwnQueue if len(by_group) == layer.size else Queue
    logs = jax.vmap(kind.of)(jnp.take_along_axis(by_group, order, 1), order // times.shape[1])
    causes = Causes(groups, incoming, logs)
    logs = logs._replace(times=differentiable(WindowForm(simplified), True, logs.times, causes))
    slopes = each(_slopes, (groups, logs), incoming)
    back = jnp.argsort(order, 1)
    moved, slopes = (
        jnp.take_along_axis(x, back, 1).reshape(times.shape) for x in (logs.times, slopes)
    )
    return moved, slopes


def _slopes(group: tuple[Neuron, Queue], incoming: Queue) -> Array:
    neurons, log = group

    def at_spike(place: Array, slopes: Array) -> Array:
        time, index = get(log, place)
        neuron, seen = get(neurons, index), Seen(incoming, log)
        slope = jax.jvp(lambda t: neuron.potential(seen, t), (time,), (jnp.ones_like(time),))[1]
        return put(slopes, place, slope)

    count = log.count_before(jnp.inf)
    return lax.fori_loop(jnp.int32(0), count, at_spike, jnp.zeros_like(log.times))

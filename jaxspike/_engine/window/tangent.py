"""The implicit rule in forward mode: substitution from a group's first spike to its last."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, put
from ..._xla.native import each
from ..queue import Queue
from .implicit import push_forward
from .potential import Neuron, Seen


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_tangents(simplified: bool, logs: Queue, groups: Neuron, incoming: Queue) -> Array:
    """The times of each group's log, as a function of what they were located with."""
    return logs.times


@with_tangents.defjvp
def _push_forward(simplified: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The rule depends on the times, so higher derivatives come back here.
    times, (logs, groups, incoming) = with_tangents(simplified, *primals), primals

    def of_group(group: tuple[Any, Any, Queue], incoming: Queue, by_inputs: Array) -> Array:
        neurons, by_neurons, log = group

        def step(place: Array, by_own: Array) -> Array:
            time, index = get(log, place)
            changes = get(by_neurons, index), by_inputs, by_own
            moved = push_forward(
                get(neurons, index), Seen(incoming, log), time, changes, simplified
            )
            return put(by_own, place, moved)

        return lax.fori_loop(
            jnp.int32(0), log.count_before(jnp.inf), step, jnp.zeros_like(log.times)
        )

    mapped = groups.one_by_one(), tangents[1].one_by_one(), logs._replace(times=times)
    return times, each(of_group, mapped, incoming, tangents[2].times)

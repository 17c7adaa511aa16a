"""A weight belongs to a spike: an update changes later arrivals only."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import Queue, has_come
from ..._engine.window.potential import Neuron, Pathway, Stamps
from ..._xla.arrays import get


def stamped(
    neurons: Neuron, weights: tuple[Array, ...], stamps: tuple[Array, ...], last_update: Array
) -> Neuron:
    """The neurons with these weights, for the spikes that arrive from `last_update` on."""
    until = jnp.full_like(neurons.threshold, last_update)
    pathways = (
        replace(pathway, weights=matrix, stamps=Stamps(kept, until))
        for pathway, matrix, kept in zip(neurons.pathways, weights, stamps)
    )
    return replace(neurons, pathways=(*pathways, neurons.pathways[-1]))


def stamp(pathway: Pathway, events: Queue, now: Array) -> tuple[Array, Array]:
    """Stamps the spikes that arrived since the last update, before the one at `now`.

    Also returns, for each neuron, a time before which no later spike arrives.
    """
    assert pathway.stamps is not None
    last_update = pathway.stamps.until[0]

    def of_source(array: Array, source: Array) -> Array:
        return lax.dynamic_index_in_dim(array, source, 1, allow_negative_indices=False)

    def stamp_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, stamps, upcoming = carry
        time, source = get(events, place)
        arrival = time + of_source(
            pathway.delays, place if "delays" in pathway.spread_out else source
        )
        is_old = (arrival < last_update).reshape(-1, *[1] * pathway.arity)
        weights = jnp.where(is_old, of_source(stamps, place), of_source(pathway.weights, source))
        stamps = lax.dynamic_update_index_in_dim(
            stamps, weights, place, 1, allow_negative_indices=False
        )
        return (
            place + 1,
            stamps,
            jnp.minimum(upcoming, jnp.where(arrival < now, jnp.inf, arrival)[:, 0]),
        )

    first = events.count_before(
        jnp.maximum(last_update - pathway.latency[0], now - pathway.reach[0])
    )
    place, stamps, upcoming = lax.while_loop(
        lambda carry: has_come(get(events.times, carry[0]), now),
        stamp_next,
        (first, pathway.stamps.weights, jnp.full_like(pathway.reach, jnp.inf)),
    )
    return stamps, jnp.minimum(upcoming, get(events.times, place))

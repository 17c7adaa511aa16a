"""How one spike moves when anything that caused it moves (Eq 11); see `implicit`.

Earlier spikes count as causes like any other; callers chain them (Eq 12, 13).
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import add_at, add_from
from ..clock import resolution
from ..implicit import time_per_potential
from .potential import Chunk, Neuron, Pathway, Seen, Tuples


class _Conditions(NamedTuple):
    """The three forms of `F`, or a factor for each."""

    crossing: Array
    release: Array
    jump: Array


class Totals(NamedTuple):
    """Derivatives by a neuron's arrays and by the times that it sees. None where unwanted."""

    neuron: Any
    incoming: Array | None
    own: Array | None


def pull_back(
    neuron: Neuron, seen: Seen, time: Array, cotangent: Array, totals: Totals, simplified: bool
) -> Totals:
    """Adds `cotangent` times the derivatives of the spike at `time` to `totals`."""
    factors = jax.tree.map(lambda x: cotangent * x, _factors(neuron, seen, time))
    by_neuron, by_pathways = totals.neuron, []
    for pathway, by_pathway in zip(neuron.pathways, by_neuron.pathways):

        def add(chunk: Chunk, tuples: Tuples, sums: tuple, pathway: Pathway = pathway) -> tuple:
            by_tuples = jax.grad(partial(_moved, neuron, pathway, time, factors))(tuples)
            return _gather(chunk, by_tuples, *sums)

        ignored = simplified and pathway is neuron.pathways[-1]
        sums = by_pathway, None if ignored else pathway.events(totals)
        by_pathway, by_times = pathway.fold(seen, pathway.oldest(seen, time), time, add, sums)
        by_pathways.append(by_pathway)
        if not ignored:
            totals = totals._replace(**{"own" if pathway.is_own else "incoming": by_times})
    by_neuron = replace(
        by_neuron,
        pathways=tuple(by_pathways),
        threshold=jax.tree.map(lambda x: x - factors.crossing, by_neuron.threshold),
        refractory=jax.tree.map(lambda x: x - factors.release, by_neuron.refractory),
    )
    return totals._replace(neuron=by_neuron)


def push_forward(
    neuron: Neuron, seen: Seen, time: Array, changes: tuple[Any, Array, Array], simplified: bool
) -> Array:
    """How far the spike at `time` moves with `changes` of the neuron, its inputs and its log."""
    factors = _factors(neuron, seen, time)

    def moved(neuron: Neuron, incoming: Array, own: Array) -> Array:
        def of(pathway: Pathway, tuples: Tuples) -> Array:
            if simplified and pathway is neuron.pathways[-1]:
                tuples = tuples._replace(emitted=lax.stop_gradient(tuples.emitted))
            return _moved(neuron, pathway, time, factors, tuples)

        queues = Seen(seen.incoming._replace(times=incoming), seen.own._replace(times=own))
        extra = sum(x * y for x, y in zip(factors, _of_extra(neuron, time, time)))
        return neuron.total(queues, time, of, extra - factors.crossing * neuron.threshold)

    return jax.jvp(moved, (neuron, seen.incoming.times, seen.own.times), changes)[1]


def _factors(neuron: Neuron, seen: Seen, time: Array) -> _Conditions:
    """`-1 / (∂F/∂t)` for the condition that holds, and zero for the other two."""

    def conditions(pathway: Pathway, tuples: Tuples) -> tuple[Array, _Conditions]:
        at = partial(_conditions, neuron, pathway, time, tuples)
        values, slopes = jax.jvp(at, (time,), (jnp.ones_like(time),))
        return values.crossing, slopes

    extra, slopes = jax.jvp(partial(_of_extra, neuron, time), (time,), (jnp.ones_like(time),))
    potential, slopes = neuron.total(seen, time, conditions, (extra.crossing, slopes))
    released = slopes.release > 0
    overshoots = potential - neuron.threshold > jnp.abs(slopes.crossing) * _near(time)
    jumped = ~released & overshoots & (slopes.jump > 0)
    # A bias over the threshold fires as the run begins, before anything has a slope.
    is_fixed = released | jumped | ((neuron.threshold <= 0) & (slopes.crossing == 0))
    return _Conditions(
        jnp.where(is_fixed, 0, time_per_potential(slopes.crossing, jnp.abs(neuron.threshold))),
        jnp.where(released, -1 / jnp.maximum(slopes.release, 1), 0),
        jnp.where(jumped, -1 / jnp.maximum(slopes.jump, 1), 0),
    )


def _conditions(
    neuron: Neuron, pathway: Pathway, spike: Array, tuples: Tuples, time: Array
) -> _Conditions:
    """What some tuples add to each form of `F` at `time`, around the `spike` found."""

    def since(instant: Array, early: Array | float = 0.0) -> Array:
        just_now = (instant <= spike + early) & (instant >= spike - _near(spike))
        return jnp.where(just_now & (tuples.weight != 0), time - instant, 0)

    jump = since(tuples.expiry(neuron.memory))
    release = jnp.zeros_like(time)
    if pathway is neuron.pathways[-1]:
        (own,) = tuples.emitted
        release = jnp.where(own < spike, since(own + neuron.refractory, _near(spike)), 0)
    else:
        jump = sum((since(x + y) for x, y in zip(tuples.emitted, tuples.delays)), jump)
    return _Conditions(tuples.shares(time, neuron.memory), release, jump)


def _of_extra(neuron: Neuron, spike: Array, time: Array) -> _Conditions:
    """Likewise for what lies outside the window. It begins with a jump, at time zero."""
    if neuron.extra is None:
        return _Conditions(*[jnp.zeros_like(time)] * 3)
    ready = neuron.extra.latest + neuron.refractory
    release = jnp.where(jnp.abs(spike - ready) <= _near(spike), time - ready, 0)
    return _Conditions(neuron.extra.potential(time), release, jnp.where(spike == 0, time, 0))


def _moved(
    neuron: Neuron, pathway: Pathway, time: Array, factors: _Conditions, tuples: Tuples
) -> Array:
    """A function whose derivative by `tuples` is that of the spike."""
    conditions = _conditions(neuron, pathway, time, tuples, time)
    return sum((x * y.sum() for x, y in zip(factors, conditions)), jnp.zeros_like(time))


def _gather(chunk: Chunk, by_tuples: Tuples, total: Pathway, by_times: Array | None) -> tuple:
    """Adds the derivatives by some tuples to those by the arrays that they were picked from."""

    def add(totals: Any, places: Array, parts: Any) -> Any:
        return jax.tree.map(
            lambda x, part: None if x is None else add_at(x, places, part),
            totals,
            parts,
            is_leaf=lambda x: x is None,
        )

    delays = total.delays
    for start, sources, by_emitted, by_delay in zip(*chunk[:2], *by_tuples[:2]):
        delays = add(delays, sources, by_delay)
        by_times = None if by_times is None else add_from(by_times, start, by_emitted.ravel())
    weights = add(total.weights, chunk.synapses, by_tuples.weight)
    kernel = add(total.kernel, chunk.sources[0], by_tuples.kernel)
    return replace(total, weights=weights, delays=delays, kernel=kernel), by_times


def _near(time: Array) -> Array:
    return 4 * resolution(time)

"""The spike search: each neuron's clock approaches its next crossing from below.

A step goes only as far as a bound proves that the potential stays under the threshold. Near a
crossing the bound tends to the tangent, so the steps become Newton's.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .bounds import bound_potential
from .potential import Neurons

_FIRST_TRIAL = 4.0  # ms; like every choice of trial, it affects the cost and not the result


class Search(NamedTuple):
    """One entry a neuron."""

    clock: Array  # no spike is due before this time
    trial: Array  # the length of the interval to try next
    close: Array  # whether the last interval could not be cleared
    found: Array  # whether the neuron fires at its clock


def resolution(time: Array) -> Array:
    """The shortest step, about one float, which guarantees that the search ends."""
    return jnp.finfo(time.dtype).eps * (0.55 * jnp.abs(time) + 32)


def ready_after(spike: Array, refractory: Array) -> Array:
    """When a neuron may fire again."""
    return jnp.where(spike > -jnp.inf, spike + jnp.maximum(refractory, resolution(spike)), spike)


def begin(clock: Array) -> Search:
    no = jnp.zeros(clock.shape, bool)
    return Search(clock, jnp.full_like(clock, _FIRST_TRIAL), no, no)


def restart(search: Search, clock: Array, where: Array) -> Search:
    return Search(*(jnp.where(where, new, old) for new, old in zip(begin(clock), search)))


def seek(neurons: Neurons, search: Search, limit: Array, steps: int) -> Search:
    """Takes `steps` steps. A neuron waits once it reaches a spike or `limit`."""
    return lax.fori_loop(0, steps, lambda _, search: _step(neurons, search, limit), search)


def next_arrival(neurons: Neurons, after: Array) -> Array:
    arrivals = (drive.arrival for drive in neurons.synaptic)
    firsts = (jnp.where(x > after[..., None], x, jnp.inf).min(-1) for x in arrivals)
    return reduce(jnp.minimum, firsts)


def _step(neurons: Neurons, search: Search, limit: Array) -> Search:
    clock, trial, close, found = search
    shortest = resolution(clock)
    potential, slope = neurons.potential_and_slope(clock)
    gap = neurons.threshold - potential

    newton = jnp.where(slope > 0, gap / slope, jnp.inf)
    end = jnp.where(
        close,
        clock + jnp.minimum(trial, 1.5 * newton),
        jnp.maximum(clock + trial, next_arrival(neurons, clock)),
    )
    end = jnp.maximum(jnp.minimum(end, limit), clock + shortest)
    length = end - clock

    bound = bound_potential(neurons, clock, end)
    cleared = (bound.ceiling < neurons.threshold) | (bound.slope * length < gap)
    safe = jnp.fmax(jnp.where(cleared, length, gap / bound.slope), 0)
    reached = jnp.where(cleared, end, jnp.minimum(clock + (safe + shortest), end))
    next_trial = jnp.where(cleared, 2 * jnp.minimum(trial, length), jnp.maximum(safe, length / 4))

    searching = ~found & (clock < limit)
    moves = searching & ~(gap <= 0)
    return Search(
        jnp.where(moves, jnp.minimum(reached, limit), clock),
        jnp.where(moves, next_trial, trial),
        jnp.where(moves, ~cleared, close),
        found | (searching & ~moves),
    )

"""The potential at chosen times, given all spikes. The cost is linear in both.

Each arrival adds its exact share to the next sample, and the samples then pass their traces on.
There is no `while` loop, so plain autodiff applies in every mode.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.batches import choose
from ..queue import Queue
from .circuit import Circuit, Neurons, State, potential
from .routes import Route, routes_of
from .traces import accumulate

_BLOCK = 2**15  # arrivals that are held in memory at once

Carry = TypeVar("Carry")


def potential_at(circuit: Circuit, incoming: Queue, own: Array, times: Array) -> Array:
    """`[times, neurons]`. `own` is `[neurons, capacity]`; no spikes need be in order."""
    order = jnp.argsort(lax.stop_gradient(times))
    samples, neurons = times[order], circuit.neurons
    forgets = lax.stop_gradient(circuit).forgets(circuit.memory)
    log = Queue(own.ravel(), jnp.arange(own.size, dtype=jnp.int32) // own.shape[1])

    resets = neurons.lower(neurons.at_rest(*own.T.shape), neurons.drop)
    bins = _binned(neurons, samples, neurons.at_rest(len(times), circuit.size), own.T, resets)
    if circuit.memory < math.inf:
        left = neurons.lower(neurons.at_rest(*own.T.shape), -neurons.drop_after(circuit.memory))
        expiry = jnp.where(forgets, own.T + circuit.memory, jnp.inf)
        bins = _binned(neurons, samples, bins, expiry, left, at_once=True)

    without_resets = eqx.tree_at(lambda x: x.neurons.drop, circuit, jnp.zeros_like(neurons.drop))
    for route in routes_of(circuit, forgets):
        if route.projection is None:
            continue
        send = partial(_send, without_resets, route, samples, route.queue(incoming, log), bins)
        if route.is_expiry:
            bins = choose(forgets, partial(send, True), partial(lambda x: x, bins))
        else:
            bins = choose(route.shortest < route.longest, partial(send, False), partial(send, True))
    state = (accumulate(leak, samples[:, None], x) for leak, x in zip(neurons.leaks, bins))
    return potential(tuple(state))[jnp.argsort(order)]


def over_blocks(
    function: Callable[[Carry, Any], Carry], carry: Carry, spikes: Any, neurons: int
) -> Carry:
    """Folds blocks of a pytree of vectors, and skips those whose times, its first leaf, are all
    padding. Gradients compute each block again, so they need the memory of one."""
    count = len(jax.tree.leaves(spikes)[0])
    size = min(count, max(_BLOCK // neurons, 128))
    if size == count:
        return function(carry, spikes)

    def in_blocks(values: Array) -> Array:
        fill = jnp.inf if jnp.issubdtype(values.dtype, jnp.floating) else 0
        return jnp.pad(values, (0, -count % size), constant_values=fill).reshape(-1, size)

    @jax.checkpoint
    def step(carry: Carry, block: Any) -> tuple[Carry, None]:
        has_spikes = (jax.tree.leaves(block)[0] < jnp.inf).any()
        return choose(has_spikes, lambda: function(carry, block), lambda: carry), None

    return lax.scan(step, carry, jax.tree.map(in_blocks, spikes))[0]


def _send(
    circuit: Circuit, route: Route, samples: Array, spikes: Queue, bins: State, is_shared: bool
) -> State:
    def add_block(bins: State, block: Queue) -> State:
        times, jumps = route.to_all(circuit, block)
        return _binned(circuit.neurons, samples, bins, times, jumps, route.is_expiry, is_shared)

    return over_blocks(add_block, bins, spikes, circuit.size)


def _binned(
    neurons: Neurons,
    samples: Array,
    bins: State,
    times: Array,
    jumps: State,
    at_once: bool = False,
    is_shared: bool = False,
) -> State:
    """Adds each jump to the first sample after it, or with `at_once` to one at its very time.

    `is_shared` says that the `times`, `[jumps, neurons]`, are the same for every neuron.
    """
    keys = lax.stop_gradient(times[:, :1] if is_shared else times)
    rows = jnp.searchsorted(samples, keys, "left" if at_once else "right", method="scan_unrolled")
    counts = rows < len(samples)
    ages = jnp.where(counts, samples.at[rows].get(mode="clip") - jnp.where(counts, times, 0), 0)
    places = rows[:, 0] if is_shared else (rows, jnp.arange(times.shape[1]))
    shares = neurons.advance(jumps, ages)
    return jax.tree.map(lambda x, y: x.at[places].add(y, mode="drop"), bins, shares)

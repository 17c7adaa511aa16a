"""Gives located spikes their gradient: a `custom_vjp` that chains the implicit rule.

The Jacobian of the spike conditions by the spike times is triangular, because causes come first.
The backward pass therefore solves it by substitution, from each neuron's last spike to its first.
That is Eq 12 and 13 in reverse, for every parameter and input time at once.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._network import Layer
from .batching import batch_max
from .events import Events
from .implicit import displacement
from .potential import assemble


class Reach(NamedTuple):
    """How far back a spike looks for its causes."""

    memory: float
    max_inputs: int
    max_recent: int


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def differentiable(reach: Reach, times: Array, layer: Layer, incoming: Events) -> Array:
    """`times`, as a function of the layer and the inputs that they were located with."""
    return times


def _forward(reach: Reach, times: Array, layer: Layer, incoming: Events) -> tuple:
    return times, (times, layer, incoming)


def _backward(reach: Reach, saved: tuple[Array, Layer, Events], cotangent: Array) -> tuple:
    times, layer, incoming = saved
    rows = jnp.arange(layer.size)
    windowed = reach.max_inputs < len(incoming.times)
    # With blanks in front, the spikes before spike `i` are always `history[i : i + max_recent]`.
    blanks = ((0, 0), (reach.max_recent, 0))
    history = jnp.pad(times, blanks, constant_values=-jnp.inf)

    Carry = tuple[Any, ...]

    def pull_back_last_spikes(carry: Carry) -> Carry:
        remaining, by_history, by_layer, by_inputs = carry
        active = remaining > 0
        index = jnp.maximum(remaining - 1, 0)
        place = (rows, index + reach.max_recent)
        time = jnp.where(active, history[place], 0)
        earlier = (rows[:, None], index[:, None] + jnp.arange(reach.max_recent))
        seen: Array | slice = slice(None)
        if windowed:
            first = jnp.maximum(jnp.searchsorted(incoming.times, time) - reach.max_inputs, 0)
            seen = first[:, None] + jnp.arange(reach.max_inputs)

        def neurons(layer: Layer, inputs: Array, recent: Array):  # type: ignore[no-untyped-def]
            return assemble(layer, Events(inputs, incoming.sources[seen]), recent, reach.memory)

        causes = (layer, incoming.times[seen], history[earlier])
        moved = displacement(neurons(*causes), time)
        _, pull_back = jax.vjp(lambda *causes: moved(neurons(*causes)), *causes)
        to_layer, to_inputs, to_recent = pull_back(jnp.where(active, by_history[place], 0))
        return (
            remaining - active,
            by_history.at[earlier].add(to_recent),
            jax.tree.map(jnp.add, by_layer, to_layer),
            by_inputs.at[seen].add(to_inputs),
        )

    zeros = jax.tree.map(jnp.zeros_like, (layer, incoming.times))
    _, _, by_layer, by_inputs = lax.while_loop(
        lambda carry: batch_max(carry[0] > 0),
        pull_back_last_spikes,
        ((times < jnp.inf).sum(1), jnp.pad(cotangent, blanks), *zeros),
    )
    return None, by_layer, Events(by_inputs, None)  # type: ignore[arg-type]


differentiable.defvjp(_forward, _backward)

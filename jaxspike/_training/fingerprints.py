"""What a checkpoint records of a network and a rule, beside their arrays.

An optimiser, a loss or a kernel is code. Its text changes from one release to the next, so it is
known by its results on fixed, made-up arguments.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._model.network import Network, cast, float_type
from .._model.spikes import Spikes
from .online.parameters import NamedArrays
from .online.settings import Settings
from .online.update import step_of

_STEPS = 96


def of_network(network: Network) -> dict[str, Any]:
    network = cast(network, float_type(network))
    ages = np.geomspace(0.1, min(network.memory, 1e4), 12).reshape(-1, 1, 1)
    responses = []
    for layer in (x._tied() for x in network.layers):
        kernels = layer.ahp, layer.psp, *([layer.recurrent.psp] if layer.recurrent else [])
        responses += [kernel(ages) for kernel in kernels]
        for term in layer.terms:
            places = range(term.weights.ndim - 1)
            responses.append(term(*(jnp.asarray(ages) * (1 + x / 3) for x in places)))
    return {
        "memory": network.memory,
        "kernels": np.array([jax.vmap(_sizes)(x) for x in responses]),
    }


def of_rule(rule: Settings, network: Network) -> dict[str, Any]:
    network = cast(network, float_type(network))
    plain = {name: getattr(rule, name) for name in ("lag", "keep_sign", "simplified")}
    if isinstance(rule.parameters, NamedArrays):
        plain["train"] = rule.parameters.chosen
    return plain | {
        "supervise": rule.supervised,
        "optimizer": _of_optimizer(rule.optimizer, rule.parameters.of(network)),
        "loss": _of_loss(rule, network),
    }


def _of_optimizer(optimizer: optax.GradientTransformation, weights: Any) -> np.ndarray:
    """Its steps for gradients from tiny to huge, at counts from the first to a very late one."""

    def step(state: Any, turn: tuple[Array, Array]) -> tuple[Any, Array]:
        count, size = turn
        state = jax.tree.map_with_path(
            lambda path, x: count.astype(x.dtype) if _is_count(path) else x, state
        )
        gradient = jax.tree.map(lambda x: size.astype(x.dtype) * _pattern(x), weights)
        steps, state = step_of(optimizer, gradient, state, weights, size)
        return state, jnp.stack([_sizes(x) for x in jax.tree.leaves(steps)])

    counts = np.arange(_STEPS) + np.floor(np.geomspace(0.01, 1e8, _STEPS))
    turns: Any = counts.astype(np.int32), np.geomspace(1e-9, 1e5, _STEPS)
    return np.asarray(lax.scan(step, optimizer.init(weights), turns)[1])


def _of_loss(rule: Settings, network: Network) -> np.ndarray:
    """Its value and gradient for trains of several lengths, with spikes of all ages."""
    loss, trains = rule.loss_for(network.memory), len(rule.supervised)
    now = jnp.asarray(network.memory, float_type(network))

    def spikes(count: Array, offset: float) -> Array:
        shares = 0.6 ** (np.arange(8) + offset + np.arange(trains)[:, None] / (3 * trains))
        return jnp.where(jnp.arange(8) < count, now * (1 - jnp.asarray(shares, now.dtype)), jnp.inf)

    def of_counts(counts: Array) -> Array:
        output, desired = spikes(counts[0], 0.2), spikes(counts[1], 0.7)
        error, by_times = jax.value_and_grad(lambda x: loss(Spikes(x), Spikes(desired), now))(
            output
        )
        return jnp.append(_sizes(jnp.where(output < jnp.inf, by_times, 0)), error)

    return np.asarray(lax.map(of_counts, jnp.array([[1, 0], [0, 1], [3, 5], [8, 6], [8, 8]])))


def _is_count(path: Any) -> bool:
    return jax.tree_util.keystr(path).endswith(".count")


def _pattern(like: Array) -> Array:
    values = np.cos(np.arange(like.size) * 2.4).reshape(like.shape)
    return jnp.asarray(values, like.dtype)


def _sizes(values: Array) -> Array:
    """Sums of the positive and of the negative entries, each weighted by its place."""
    weighted = values * (2 + _pattern(values))
    return jnp.stack([jnp.maximum(weighted, 0).sum(), jnp.minimum(weighted, 0).sum()])

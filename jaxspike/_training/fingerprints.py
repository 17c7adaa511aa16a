"""What a checkpoint records of a network and a rule, beside their arrays.

An optimiser, a loss or a kernel is code. Its text changes from one release to the next, so it is
known by its *fingerprint*: its results on fixed, made-up arguments. A checkpoint refuses a run
whose fingerprints differ from the stored ones.

Every number and name here is therefore part of the format of checkpoints. If one changes, those
that users already have are refused.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import KeyPath
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from .._common.types import Index, Scalar
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network, cast_network, float_type
from .._model.spikes import Spikes
from .online.parameters import NamedArrays
from .online.settings import Settings
from .online.update import optimizer_step

# By name: plain settings as they are, and an array of results for each piece of code.
Fingerprints = dict[str, ArrayLike]

_OPTIMIZER_STEPS = 96
_CAPACITY = 8  # of the made-up trains
_SPIKE_COUNTS = [[1, 0], [0, 1], [3, 5], [8, 6], [8, 8]]  # output and desired, in each case


def of_network(network: Network) -> Fingerprints:
    """The network's memory, and the response of each kernel and term at a dozen ages."""
    network = cast_network(network, float_type(network))
    ages = np.geomspace(0.1, min(_span(network), 1e4), 12).reshape(-1, 1, 1)
    responses = []
    for layer in (layer._effective() for layer in network.layers):
        kernels = layer.ahp, layer.psp, *([layer.recurrent.psp] if layer.recurrent else [])
        responses += [kernel(ages) for kernel in kernels]
        for term in layer.terms:
            # Each argument gets other ages, so that their order shows.
            arguments = range(term.weights.ndim - 1)
            responses.append(term(*(jnp.asarray(ages) * (1 + index / 3) for index in arguments)))
    return {
        "memory": network.memory,
        "kernels": np.array([jax.vmap(_digest)(response) for response in responses]),
    }


def of_rule(rule: Settings, network: Network) -> Fingerprints:
    """The settings of the online rule, and the results of its optimiser and its loss."""
    network = cast_network(network, float_type(network))
    plain: Fingerprints = {
        "lag": rule.lag,
        "keep_sign": rule.keep_sign,
        "simplified": rule.simplified,
    }
    if isinstance(rule.parameters, NamedArrays):
        plain["train"] = rule.parameters.chosen
    return plain | {
        "supervise": rule.supervised,
        "optimizer": _of_optimizer(rule.optimizer, rule.parameters.of(network)),
        "loss": _of_loss(rule, network),
    }


def _span(network: Network) -> float:
    """The ms that the made-up ages cover: the memory, or 500 for a network that is given none."""
    return network.memory if network.memory < math.inf else PAPERS_MEMORY


def _of_optimizer(
    optimizer: optax.GradientTransformation, parameters: PyTree
) -> Float[np.ndarray, "steps leaves 2"]:
    """Its steps for gradients from tiny to huge, at counts from the first to a very late one."""

    def step(state: optax.OptState, case: tuple[Index, Scalar]) -> tuple[optax.OptState, Array]:
        count, size = case
        # Setting the optimiser's own counters shows what a schedule does late in a run.
        state = jax.tree.map_with_path(
            lambda path, leaf: count.astype(leaf.dtype) if _is_count(path) else leaf, state
        )
        gradient = jax.tree.map(lambda leaf: size.astype(leaf.dtype) * _pattern(leaf), parameters)
        steps, state = optimizer_step(optimizer, gradient, state, parameters, size)
        return state, jnp.stack([_digest(leaf) for leaf in jax.tree.leaves(steps)])

    counts = np.arange(_OPTIMIZER_STEPS) + np.floor(np.geomspace(0.01, 1e8, _OPTIMIZER_STEPS))
    sizes = np.geomspace(1e-9, 1e5, _OPTIMIZER_STEPS)
    cases = jnp.asarray(counts.astype(np.int32)), jnp.asarray(sizes)
    _, digests = lax.scan(step, optimizer.init(parameters), cases)
    return np.asarray(digests)


def _of_loss(rule: Settings, network: Network) -> Float[np.ndarray, "cases 3"]:
    """Its gradient and value for trains of several lengths, with spikes of all ages."""
    now = jnp.asarray(_span(network), float_type(network))
    loss, channels = rule.loss_for(now), len(rule.supervised)

    def made_up_times(count: Index, offset: float) -> Float[Array, "channels capacity"]:
        powers = np.arange(_CAPACITY) + offset + np.arange(channels)[:, None] / (3 * channels)
        is_spike = jnp.arange(_CAPACITY) < count
        return jnp.where(is_spike, now * (1 - jnp.asarray(0.6**powers, now.dtype)), jnp.inf)

    def results(counts: Int[Array, " 2"]) -> Float[Array, " 3"]:
        output_count, desired_count = counts[0], counts[1]
        output, desired = made_up_times(output_count, 0.2), made_up_times(desired_count, 0.7)
        with_gradient = jax.value_and_grad(lambda times: loss(Spikes(times), Spikes(desired), now))
        error, by_times = with_gradient(output)
        return jnp.append(_digest(jnp.where(output < jnp.inf, by_times, 0)), error)

    return np.asarray(lax.map(results, jnp.array(_SPIKE_COUNTS)))


def _is_count(path: KeyPath) -> bool:
    """Whether this leaf of an optax state counts the steps taken."""
    return jax.tree_util.keystr(path).endswith(".count")


def _pattern(like: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Fixed, irregular values from -1 to 1, in the shape and dtype of `like`."""
    values = np.cos(np.arange(like.size) * 2.4).reshape(like.shape)
    return jnp.asarray(values, like.dtype)


def _digest(values: Float[Array, "..."]) -> Float[Array, " 2"]:
    """The sums of the positive and of the negative entries, each weighted by its index.

    One sum could cancel, and rounding would then decide whether two fingerprints agree.
    """
    weighted = values * (2 + _pattern(values))
    return jnp.stack([jnp.maximum(weighted, 0).sum(), jnp.minimum(weighted, 0).sum()])

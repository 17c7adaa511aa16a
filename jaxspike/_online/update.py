"""One update: the gradient over the remembered spikes (Eq 14 to 16), and the optimiser's step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._network import Weights, weights_of, with_weights
from .._spikes import Spikes
from .._status import Status
from ..losses import impact_error
from .ledger import chain
from .state import OnlineState
from .steps import keep_sign, without_infinities


class Settings(NamedTuple):
    optimizer: optax.GradientTransformation
    loss: Callable[[Spikes, Spikes, Array], Array] | None
    lag: float
    keep_sign: bool
    max_updates: int | None
    supervised: tuple[tuple[int, int], ...]  # (layer, neuron) for each desired train

    def outputs(self, recent: list[Array]) -> Array:
        """The rows of the supervised neurons, from one array a layer."""
        offsets = np.cumsum([0, *map(len, recent)])
        rows = np.array([offsets[layer] + neuron for layer, neuron in self.supervised])
        joined = jnp.concatenate(recent)
        return joined[rows[0] : rows[-1] + 1] if (np.diff(rows) == 1).all() else joined[rows]


def update(
    settings: Settings, state: OnlineState, desired: Array, now: Array, due: Array
) -> OnlineState:
    """Makes the update at `now`, if it is `due`."""
    error, gradient = _error_and_gradient(settings, state, desired, now)
    weights = weights_of(state.network)
    if settings.keep_sign:
        gradient = jax.tree.map(lambda g, w: jnp.where(w == 0, 0, g), gradient, state._initial)
    gradient = jax.tree.map(without_infinities, gradient)
    step, optimizer_state = settings.optimizer.update(gradient, state.optimizer_state, weights)
    stepped: Any = optax.apply_updates(weights, step)
    if settings.keep_sign:
        stepped = jax.tree.map(keep_sign, stepped, state._initial)

    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(stepped)]).all()
    made = due & finite
    weights, optimizer_state = where(
        made, (stepped, optimizer_state), (weights, state.optimizer_state)
    )
    return replace(
        state,
        network=with_weights(state.network, weights),
        optimizer_state=optimizer_state,
        updates=state.updates + made,
        error=state.error + jnp.where(made, error, 0).astype(state.error.dtype),
        status=jnp.where(due & ~finite, jnp.int32(Status.BAD_UPDATE), state.status),
    )


def where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)


def _error_and_gradient(
    settings: Settings, state: OnlineState, desired: Array, now: Array
) -> tuple[Array, Weights]:
    memory = state.network.memory
    loss = settings.loss or partial(impact_error, memory=memory)
    recent = [activity.recent for activity in state._activity]
    remembered = partial(_remembered, now=now, memory=memory, size=recent[0].shape[1])

    def error(recent: list[Array]) -> Array:
        return loss(remembered(settings.outputs(recent)), remembered(desired), now)

    value, by_spikes = jax.value_and_grad(error)(recent)
    gradient: list[tuple[Array, ...]] = []
    for index in reversed(range(len(recent))):
        by_layer = jnp.where(now - recent[index] < memory, by_spikes[index], 0)
        ledgers = state._ledgers[index]
        gradient.insert(0, tuple(chain(by_layer, ledger.by_weight) for ledger in ledgers))
        for ledger in ledgers:
            if ledger.by_time is not None:
                by_spikes[index - 1] += chain(by_layer, ledger.by_time).sum(0)
    return value, tuple(gradient)


def _remembered(times: Array, now: Array, memory: float, size: int) -> Spikes:
    """The spikes within `memory` before `now`, moved to the front of each ascending row."""

    def of_train(train: Array) -> Array:
        padded = jnp.pad(train, (0, size), constant_values=jnp.inf)
        kept = lax.dynamic_slice_in_dim(padded, jnp.sum(now - train >= memory), size)
        return jnp.where(kept < now, kept, jnp.inf)

    return Spikes(jax.vmap(of_train)(times))

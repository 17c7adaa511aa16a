"""One update: the gradient over the remembered spikes (Eq 14 to 16), and the optimiser's step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._engine.queue import Queue
from ..._model.network import Network
from ..._xla.cpu import on_cpu
from ..._xla.native import native
from .impact import impact_of_trains
from .ledger import ByLog
from .parameters import ByArrays
from .running import Running
from .settings import Settings
from .state import OnlineState
from .steps import without_infinities
from .trains import Trains, error_and_gradient


class Gradient(NamedTuple):
    error: Array
    by_arrays: ByArrays
    overflowed: Array  # whether a train had more spikes than there was room for


def gradient_at(
    settings: Settings,
    network: Network,
    layers: tuple[Running, ...],
    desired: Queue,
    now: Array,
    room: int,
) -> Gradient:
    trains, since = len(settings.supervised), now - network.memory
    firsts = [layer.log.count_before(since) for layer in layers]
    blank = Trains.empty(trains, room, now.dtype)
    output, places = blank, {}
    for index in settings.taught_layers:
        log, lookup = layers[index].log, jnp.asarray(settings.trains_of(index, layers[index].size))
        output, places[index] = native(Trains.add, output, log, lookup, firsts[index], now)
    lookup, first = jnp.arange(trains, dtype=jnp.int32), desired.count_before(since)
    wanted = native(lambda *x: Trains.add(*x)[0], blank, desired, lookup, first, now)
    longest = jnp.maximum(output.counts, wanted.counts)[:trains].max()
    if settings.loss is None and on_cpu():
        error, by_trains = native(partial(impact_of_trains, network.memory), output, wanted, now)
    else:
        loss = settings.loss_for(network.memory)
        error, by_trains = error_and_gradient(loss, output, wanted, longest, now)

    by_arrays, from_above = [], None
    for index, layer in reversed(list(enumerate(layers))):
        by_log = ByLog(from_above, by_trains.ravel(), places.get(index))
        by_layer, from_above = layer.ledger.chain(by_log, layer.history, firsts[index], layer.size)
        by_arrays.append(by_layer)
    return Gradient(error, tuple(reversed(by_arrays)), longest > room)


def step_of(
    optimizer: optax.GradientTransformation, gradient: Any, state: Any, values: Any, error: Array
) -> tuple[Any, Any]:
    """Some optimisers, such as `reduce_on_plateau`, also watch the loss."""
    return optax.with_extra_args_support(optimizer).update(gradient, state, values, value=error)


def descend(
    settings: Settings, found: Gradient, state: OnlineState
) -> tuple[tuple[Network, Any], Array]:
    """The next network and optimiser state, and whether that network is finite."""
    parameters, network = settings.parameters, state.network
    gradient: Any = parameters.gradient(network, found.by_arrays)
    if settings.keep_sign:
        gradient = parameters.without_absent(gradient, state._initial)
    gradient, values = jax.tree.map(without_infinities, gradient), parameters.of(network)
    step, optimizer_state = step_of(
        settings.optimizer, gradient, state.optimizer_state, values, found.error
    )
    stepped: Any = optax.apply_updates(values, step)
    network = parameters.apply(network, stepped, state._initial, settings.keep_sign)
    leaves = jax.tree.leaves(parameters.of(network))
    return (network, optimizer_state), jnp.stack([jnp.isfinite(x).all() for x in leaves]).all()

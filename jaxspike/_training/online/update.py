"""One update: the gradient over the remembered spikes (Eq 14 to 16), and the optimiser's step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ..._engine.queue import Queue
from ..._model.network import Weights
from ..._model.spikes import Spikes
from ..._xla.arrays import add_from, get, put, take
from ..._xla.native import native
from ...losses import impact_error
from .state import LayerState
from .steps import keep_sign, without_infinities


class Settings(NamedTuple):
    optimizer: optax.GradientTransformation
    loss: Callable[[Spikes, Spikes, Array], Array] | None
    lag: float
    keep_sign: bool
    simplified: bool
    max_updates: int | None
    supervised: tuple[tuple[int, int], ...]  # (layer, neuron) for each desired train

    def loss_for(self, memory: float) -> Callable[[Spikes, Spikes, Array], Array]:
        return self.loss or partial(impact_error, memory=memory)

    def trains_of(self, layer: int, size: int) -> np.ndarray:
        """Each neuron's desired train; one past the last if it has none."""
        places = {
            neuron: train for train, (at, neuron) in enumerate(self.supervised) if at == layer
        }
        return np.array([places.get(x, len(self.supervised)) for x in range(size)], np.int32)


class Gradient(NamedTuple):
    error: Array
    by_weights: Weights
    overflowed: Array  # whether a train had more spikes than there was room for


def gradient_at(
    settings: Settings,
    weights: Weights,
    layers: tuple[LayerState, ...],
    desired: Queue,
    now: Array,
    memory: float,
    room: int,
) -> Gradient:
    trains = len(settings.supervised)
    blank = _Trains(
        jnp.full((trains + 1) * room, jnp.inf, now.dtype), jnp.zeros(trains + 1, jnp.int32)
    )
    firsts = [layer.log.count_before(now - memory) for layer in layers]
    output, places = blank, {}
    for index in sorted({layer for layer, _ in settings.supervised}):
        lookup = jnp.asarray(settings.trains_of(index, len(weights[index][0])))
        output, places[index] = native(
            _sort_out, output, layers[index].log, lookup, firsts[index], now
        )
    lookup = jnp.arange(trains, dtype=jnp.int32)
    wanted = native(
        lambda *x: _sort_out(*x)[0], blank, desired, lookup, desired.count_before(now - memory), now
    )
    longest = jnp.maximum(output.counts, wanted.counts)[:trains].max()
    error, by_trains = _loss_and_gradient(settings, output, wanted, longest, now, memory)

    def chain_all(layers: tuple[LayerState, ...], by_trains: Array) -> Weights:
        by_weights, from_above = [], None
        for index, layer in reversed(list(enumerate(layers))):
            by_spikes = (
                jnp.zeros(layer.log.capacity, now.dtype) if from_above is None else from_above
            )
            if index in places:
                by_spikes += take(by_trains, places[index])
            source_count = layers[index - 1].ledger.fired
            by_layer, from_above = layer.ledger.chain(
                layer.log, firsts[index], by_spikes, source_count, weights[index]
            )
            by_weights.append(by_layer)
        return tuple(reversed(by_weights))

    return Gradient(error, native(chain_all, layers, by_trains), longest > room)


def step_of(
    optimizer: optax.GradientTransformation, gradient: Any, state: Any, weights: Any, error: Array
) -> tuple[Any, Any]:
    """Some optimisers, such as `reduce_on_plateau`, also watch the loss."""
    return optax.with_extra_args_support(optimizer).update(gradient, state, weights, value=error)


def descend(
    settings: Settings, found: Gradient, weights: Weights, initial: Weights, optimizer_state: Any
) -> tuple[Weights, Any]:
    gradient = found.by_weights
    if settings.keep_sign:
        gradient = jax.tree.map(lambda g, w: jnp.where(w == 0, 0, g), gradient, initial)
    gradient = jax.tree.map(without_infinities, gradient)
    step, optimizer_state = step_of(
        settings.optimizer, gradient, optimizer_state, weights, found.error
    )
    stepped: Any = optax.apply_updates(weights, step)
    if settings.keep_sign:
        stepped = jax.tree.map(keep_sign, stepped, initial)
    return stepped, optimizer_state


class _Trains(NamedTuple):
    """One row a train, flat. A last row takes the spikes of unsupervised neurons."""

    times: Array
    counts: Array


def _sort_out(
    trains: _Trains, events: Queue, lookup: Array, first: Array, now: Array
) -> tuple[_Trains, Array]:
    """Adds the events from `first` until `now` to their trains, and says where each went."""
    room = len(trains.times) // len(trains.counts)

    def add(carry: tuple[Array, _Trains, Array]) -> tuple[Array, _Trains, Array]:
        place, trains, places = carry
        time, source = get(events, place)
        train = get(lookup, source)
        target = train * room + jnp.minimum(get(trains.counts, train), room - 1)
        trains = _Trains(
            put(trains.times, target, time), add_from(trains.counts, train, jnp.ones(1, jnp.int32))
        )
        return place + 1, trains, put(places, place, target)

    nowhere = jnp.full(events.capacity, len(trains.times) - 1, jnp.int32)
    carry = first, trains, nowhere
    return lax.while_loop(lambda carry: get(events.times, carry[0]) < now, add, carry)[1:]


def _loss_and_gradient(
    settings: Settings, output: _Trains, wanted: _Trains, longest: Array, now: Array, memory: float
) -> tuple[Array, Array]:
    """A loss on pairs costs the square of its room, so it gets no more than the trains need."""
    loss = settings.loss_for(memory)
    ours, theirs = (x.times.reshape(len(x.counts), -1) for x in (output, wanted))
    room = ours.shape[1]

    def within(size: int) -> tuple[Array, Array]:
        def of(times: Array) -> Array:
            return loss(Spikes(times), Spikes(theirs[:-1, :size]), now).astype(now.dtype)

        error, by_times = jax.value_and_grad(of)(ours[:-1, :size])
        return error, jnp.pad(by_times, ((0, 1), (0, room - size)))

    sizes = [size for size in (8, 16, 32, 64, 128) if size < room]
    branches = [partial(within, size) for size in (*sizes, room)]
    return lax.switch(sum(((longest > size).astype(jnp.int32) for size in sizes), 0), branches)

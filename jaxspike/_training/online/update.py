"""One update: the gradient over the remembered spikes (Eq 14 to 16), and the optimiser's step."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, PyTree

from ..._common.types import Flag, Index, Scalar, Time
from ..._engine.queue import Queue
from ..._model.network import Network
from ..._xla.fused import fused_call
from ..._xla.platforms import on_cpu
from .capped_step import without_infinities
from .chain import Direct, chain
from .impact import impact_of_trains
from .parameters import ByArrays
from .running_layer import RunningLayer
from .settings import Settings
from .state import OnlineState
from .trains import Slots, Trains, add_spikes, error_and_gradient


class Gradient(NamedTuple):
    error: Scalar
    by_arrays: ByArrays
    overflowed: Flag  # whether a train had more than `max_recent` spikes


def gradient_at(
    settings: Settings,
    memory: Time,
    layers: Sequence[RunningLayer],
    desired: Queue,
    now: Time,
    max_recent: int,
) -> Gradient:
    """The error at `now`, and its gradient through the spikes within the `memory`.

        ∂E/∂wᵢⱼ  = Σₖ ∂E/∂tₖ · ∂tₖ/∂wᵢⱼ                    (Eq 15, an output neuron's weight)
        ∂tₖ/∂w_gh = Σⱼ ∂tₖ/∂tᵢⱼ · ∂tᵢⱼ/∂w_gh               (Eq 16, a hidden neuron's weight)

    The sums are taken from the last layer to the first, as in backpropagation.
    """
    since = now - memory
    firsts = [layer.log.count_before(since) for layer in layers]
    loss = _loss_at(settings, memory, layers, firsts, desired, since, now, max_recent)

    by_arrays, from_next_layer = [], None
    for index, layer in reversed(list(enumerate(layers))):
        direct = Direct(from_next_layer, loss.by_trains.ravel(), loss.slots.get(index))
        by_layer, from_next_layer = chain(
            layer.ledger, direct, layer.history, firsts[index], layer.size
        )
        by_arrays.append(by_layer)
    return Gradient(loss.error, tuple(reversed(by_arrays)), loss.longest_train > max_recent)


class _Loss(NamedTuple):
    error: Scalar
    by_trains: Float[Array, "..."]  # ∂E/∂t (Eq 8), by slot of the output's trains
    slots: dict[int, Slots]  # for each supervised layer, where its spikes are in those trains
    longest_train: Index


def _loss_at(
    settings: Settings,
    memory: Time,
    layers: Sequence[RunningLayer],
    firsts: Sequence[Index],
    desired: Queue,
    since: Time,
    now: Time,
    max_recent: int,
) -> _Loss:
    """The loss on the spikes from `since` to `now`, which begin at the logs' slots `firsts`."""
    count = len(settings.supervised)
    blank = Trains.empty(count, max_recent, now.dtype)
    output, slots = blank, {}
    for index in settings.supervised_layers:
        layer = layers[index]
        train_of = jnp.asarray(settings.trains_of(index, layer.size))
        output, slots[index] = fused_call(
            add_spikes, output, layer.log, train_of, firsts[index], now
        )

    def as_trains(blank: Trains, spikes: Queue, train_of: Array, first: Index, now: Time) -> Trains:
        trains, _ = add_spikes(blank, spikes, train_of, first, now)
        return trains

    train_of, first = jnp.arange(count, dtype=jnp.int32), desired.count_before(since)
    wanted = fused_call(as_trains, blank, desired, train_of, first, now)
    longest = jnp.maximum(output.counts, wanted.counts)[:count].max()
    if settings.loss is None and on_cpu():
        error, by_trains = fused_call(impact_of_trains, memory, output, wanted, now)
    else:
        loss = settings.loss_for(memory)
        error, by_trains = error_and_gradient(loss, output, wanted, longest, now)
    return _Loss(error, by_trains, slots, longest)


class Step(NamedTuple):
    network: Network
    optimizer_state: optax.OptState
    is_finite: Flag  # whether the network is


def descend(settings: Settings, gradient: Gradient, state: OnlineState) -> Step:
    """The optimiser's step. The paper's is wᵢ ← wᵢ - μ Σⱼ ∂E/∂wᵢⱼ (Eq 14), with a cap."""
    parameters, network = settings.parameters, state.network
    initial: PyTree = state._initial
    by_values: PyTree = parameters.gradient(network, gradient.by_arrays)
    if settings.keep_sign:
        by_values = parameters.without_absent(by_values, initial)
    by_values, values = jax.tree.map(without_infinities, by_values), parameters.of(network)
    step, optimizer_state = optimizer_step(
        settings.optimizer, by_values, state.optimizer_state, values, gradient.error
    )
    stepped: PyTree = optax.apply_updates(values, step)
    network = parameters.apply(network, stepped, initial, settings.keep_sign)
    leaves = jax.tree.leaves(parameters.of(network))
    return Step(network, optimizer_state, jnp.stack([jnp.isfinite(x).all() for x in leaves]).all())


def optimizer_step(
    optimizer: optax.GradientTransformation,
    gradient: PyTree,
    state: optax.OptState,
    values: PyTree,
    error: Scalar,
) -> tuple[PyTree, optax.OptState]:
    """`optimizer.update`, with the loss for those that watch it, such as `reduce_on_plateau`."""
    return optax.with_extra_args_support(optimizer).update(gradient, state, values, value=error)

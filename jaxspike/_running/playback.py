"""Runs a network with fixed weights for one segment of a long recording, without gradients.

Between two segments the network is a `Playback`, which holds the spikes that still count. Unlike a
`State`, that serves every kind of layer. `predict` drives these functions from the host.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._common.types import Index, Time
from .._engine.layers import no_history, play_layer
from .._engine.queue import Queue, merge
from .._engine.trials import Rule
from .._model.memory import kept_for
from .._model.network import Network, cast_network, float_type
from .._model.status import Check, Status, first_failure, network_status, passed_on


class Playback(NamedTuple):
    """A network with fixed weights between two segments. Each tuple has an entry for each layer."""

    inputs: tuple[Queue, ...]  # the latest spikes sent to the layer, timed from the segment's end
    own: tuple[Queue, ...]  # its own latest spikes, timed alike, in one queue for each group
    spikes: tuple[Float[Array, "_neurons max_spikes"], ...]  # of the segment, timed from its start
    status: Index


def at_rest(network: Network, max_inputs: int, max_recent: int, max_spikes: int) -> Playback:
    """The playback before any spike.

    Args:
        network: The network.
        max_inputs: The most spikes that all input channels together may have while they act.
        max_recent: The most spikes that a neuron may fire while they act.
        max_spikes: The most spikes that a neuron may fire within one segment.
    """
    dtype = float_type(network)
    network = cast_network(network, dtype)
    layers = network.layers
    input_capacities = [max_inputs, *(layer.size * max_recent for layer in layers[:-1])]
    return Playback(
        inputs=tuple(Queue.blank_history(capacity, dtype) for capacity in input_capacities),
        own=tuple(no_history(layer, max_recent) for layer in layers),
        spikes=tuple(jnp.full((layer.size, max_spikes), jnp.inf, dtype) for layer in layers),
        status=network_status(network),
    )


def play(
    state: Playback, network: Network, inputs: Queue, duration: Time, elapsed: Time | None = None
) -> Playback:
    """Runs one more segment. After a failure it finds no spikes, and keeps the status.

    Args:
        state: The playback at the end of the segment before.
        network: The network.
        inputs: The input spikes of this segment, timed from its start.
        duration: The length of the segment, in ms.
        elapsed: For how many ms any bias has been on when the segment starts.
    """
    network, kept = cast_network(network, float_type(network)), kept_for(network)
    until = jnp.where(state.status == Status.OK, duration, -jnp.inf)
    history_of_each_group = jax.vmap(Queue.history, in_axes=(0, None, None, None))
    recent_inputs, recent_own, spikes = [], [], []
    checks: list[Check] = [passed_on(state.status)]
    for index, layer in enumerate(network.layers):
        earlier_inputs, earlier_own = state.inputs[index], state.own[index]
        incoming = earlier_inputs.followed_by(inputs)
        rule = Rule(network.memory, max_spikes=state.spikes[index].shape[1])
        fired = play_layer(layer, rule, earlier_own, incoming, until, elapsed)
        kept_inputs = incoming.history(earlier_inputs.capacity, duration, kept)
        kept_own = history_of_each_group(fired.logs, earlier_own.capacity, duration, kept)
        checks += [
            (fired.overflowed, Status.MAX_SPIKES),
            (kept_inputs.lost, Status.MAX_INPUTS if index == 0 else Status.MAX_RECENT),
            (kept_own.lost.any(), Status.MAX_RECENT),
        ]
        recent_inputs.append(kept_inputs.history)
        recent_own.append(kept_own.history)
        spikes.append(fired.times)
        inputs = merge(fired.times, rows_ascend=True)
    return Playback(tuple(recent_inputs), tuple(recent_own), tuple(spikes), first_failure(*checks))

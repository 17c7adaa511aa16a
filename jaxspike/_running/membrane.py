"""The membrane potential at chosen times."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import is_traced
from .._engine.layers import layer_potential
from .._engine.queue import Queue
from .._model.events import Events
from .._model.forgetting import warn_if_forgetful
from .._model.network import Network, float_type
from .._model.precision import as_sample_times
from .._model.spikes import Inputs, Spikes, as_events, as_trial_inputs
from .._model.usable import usable
from .simulate import simulate
from .state import State, require_state_of


def potential(
    network: Network,
    inputs: Inputs,
    times: ArrayLike,
    *,
    layer: int = -1,
    spiking: bool = True,
    state: State | None = None,
    **options: Any,
) -> Array:
    """The potential of a layer's neurons, `[neurons, times]`. It is differentiable.

    Where the kernels are sums of exponentials, the cost is linear in the times and the spikes. With
    others every time is set against every spike, so keep those to trials, not hours.

    Args:
        network: The network.
        inputs: One train an input channel, in ms.
        times: In ms, in any order.
        layer: Which layer.
        spiking: If not, this layer is a readout that never fires, and so is never reset.
        state: The `State` at time zero, as for `simulate`. No time may then be negative.
        **options: Further arguments of `simulate`, such as `max_spikes`.
    """
    inputs = as_trial_inputs(inputs)
    network = usable(network, len(inputs))
    times = as_sample_times(times, float_type(network))
    if not -len(network.layers) <= layer < len(network.layers):
        raise ValueError(f"layer is {layer}, but the network has {len(network.layers)} layers")
    index = layer % len(network.layers)
    spikes = [inputs]
    if state is not None:
        require_start(network, state, times)
        until = jnp.where(inputs.times > times.max(), jnp.inf, inputs.times)
        inputs = as_trial_inputs(eqx.tree_at(lambda x: x.times, inputs, until))
    if depth := index + spiking:
        if isinstance(options.get("max_spikes"), list | tuple):
            options["max_spikes"] = options["max_spikes"][:depth]
        if state is not None:
            options["state"] = State(
                state._layers[:depth], state._inputs[:depth], None, state._status
            )
        spikes += simulate(
            Network(network.layers[:depth], network.memory), inputs, times.max(), **options
        ).layers
    if not (spiking or state or is_traced((times, inputs))):
        alone = Network([network.layers[index]], network.memory)
        warn_if_forgetful(alone, times.max() - np.min(inputs.times))
    own = spikes[index + 1].times if spiking else None
    return of_layer(network, index, state, spikes[index], own, times)


def require_start(network: Network, state: State, times: Any) -> None:
    require_state_of(network, state)
    if not is_traced(times) and times.min() < 0:
        raise ValueError("times must not be negative, because a state holds nothing before zero")


@partial(jax.jit, static_argnums=1)
def of_layer(
    network: Network,
    index: int,
    state: State | None,
    inputs: Spikes | Events,
    own: Array | None,
    times: Array,
) -> Array:
    """`[neurons, times]`, given the layer's inputs and its `own` spikes."""
    layer = network.layers[index]
    if state is None:
        return layer_potential(layer, network.memory, inputs, own, times)
    events, under_way = as_events(inputs), state._inputs[index]
    both = under_way.then(Queue(events.times, events.sources))
    joined = Events(both.times, both.sources, events.channels)
    return layer_potential(layer, math.inf, joined, own, times, state._layers[index])

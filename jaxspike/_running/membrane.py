"""The membrane potential at chosen times."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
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
from .run import Run
from .simulate import simulate
from .state import State, require_state_of

_SOFTNESS = 0.1  # of the threshold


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

    In a LIF layer the cost is linear in the times and the spikes. With other kernels every time is
    set against every spike, so keep those to trials, not hours.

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
        require_state_of(network, state)
        _require_later(times)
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
    return _of_layer(network, index, state, spikes[index], own, times)


def shortfall(
    network: Network, inputs: Inputs, run: Run, times: ArrayLike, *, state: State | None = None
) -> tuple[Array, ...]:
    """For each layer, how far each silent neuron stays under its threshold; zero if it fired.

    Gradients of spike times cannot create a spike. Add this to a loss, and its gradient raises
    the potential of silent neurons, hidden ones too, until they fire.

    Args:
        network: The network.
        inputs: Its inputs.
        run: What `simulate` gave for them.
        times: When to sample the potential, in ms. A few times in each PSP will do.
        state: The one that the run started from, if any.
    """
    spikes = as_trial_inputs(inputs), *run.layers
    network = usable(network, len(spikes[0]))
    times = as_sample_times(times, float_type(network))
    if list(map(len, run.layers)) != [layer.size for layer in network.layers]:
        raise ValueError("run must be one trial of this network, but its layers have other sizes")
    if (state is None) != (run.state is None):
        raise ValueError("give the state that the run started from, and none if it had none")
    if state is not None:
        require_state_of(network, state)
        _require_later(times)
    gaps = []
    for index, (layer, before, own) in enumerate(zip(network.layers, spikes, run.layers)):
        feedback = None if layer.recurrent is None else own.times
        sampled = _of_layer(network, index, *lax.stop_gradient((state, before)), feedback, times)
        # A plain maximum has no gradient where the potential is negative throughout.
        scale = _SOFTNESS * lax.stop_gradient(jnp.broadcast_to(layer.threshold, layer.size))
        highest = scale * jax.nn.logsumexp(sampled / scale[:, None], 1, b=1 / len(times))
        gaps.append(jnp.where(own.counts == 0, layer.threshold - highest, 0))
    return tuple(gaps)


def _require_later(times: Any) -> None:
    if not is_traced(times) and times.min() < 0:
        raise ValueError("times must not be negative, because a state holds nothing before zero")


@partial(jax.jit, static_argnums=1)
def _of_layer(
    network: Network,
    index: int,
    state: State | None,
    inputs: Spikes | Events,
    own: Array | None,
    times: Array,
) -> Array:
    layer = network.layers[index]
    if state is None:
        return layer_potential(layer, network.memory, inputs, own, times)
    events, under_way = as_events(inputs), state._inputs[index]
    both = under_way.then(Queue(events.times, events.sources))
    joined = Events(both.times, both.sources, events.channels)
    return layer_potential(layer, math.inf, joined, own, times, state._layers[index])

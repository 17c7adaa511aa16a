"""`potential`: the membrane potential of a layer at chosen times.

The engine keeps no record of the potential. So the network is first simulated, and the potential
is then summed anew from the spikes that reach the layer and from those that it fired.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import AnyArray, is_traced
from .._engine.groups import as_queue, groups_of, joined
from .._engine.layers import group_potential
from .._model.current import Current, Currents, as_currents
from .._model.events import Events
from .._model.network import Network, float_type
from .._model.precision import as_sample_times
from .._model.spikes import Inputs, Spikes, as_spikes, as_trial_inputs
from .._model.synapses import replaced
from .simulate import checked_trial, simulated
from .state import State, require_state_of


def potential(
    network: Network,
    inputs: Inputs | None,
    times: ArrayLike,
    *,
    layer: int = -1,
    spiking: bool = True,
    current: Current | Mapping[int, Current] | None = None,
    state: State | None = None,
    **options: Any,
) -> Float[Array, "neurons times"]:
    """The membrane potential of a layer's neurons at chosen times. It is differentiable.

    This is the paper's Eq 1, plus any bias, recurrent synapses and terms of the layer:

        P(t) = Σᵢ wᵢ Σⱼ ξᵢ(t − tᵢⱼ − dᵢ) + Σₖ η(t − tₖ)

    Input i has the weight wᵢ, the delay dᵢ and the PSP ξᵢ, and its spikes are at the times tᵢⱼ.
    The neuron's own spikes are at the times tₖ, which `simulate` finds, and η is its AHP. Where
    the potential jumps, a sample at that very time has the value before the jump.

    For LIF layers and the models of `fit`, the cost is linear in the times and the spikes. With
    other kernels every time is set against every spike, so keep those to trials, not hours.

    Args:
        network: The network.
        inputs: One train an input channel, in ms.
        times: When to sample the potential, in ms and in any order.
        layer: The index of the layer; by default the last.
        spiking: If not, this layer is a readout that never fires, and so is never reset.
        current: As for `simulate`.
        state: The `State` at time zero, as for `simulate`. No time may then be negative.
        **options: Further arguments of `simulate`, such as `max_spikes`.

    Returns:
        The potentials, `[neurons, times]`, in the unit of the threshold.

    Examples:
        The neuron reaches its threshold of 1 just before 2 ms, and its AHP then pulls it far down:

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> (sampled,) = js.potential(network, [[0.0]], [1.0, 1.9, 10.0]).tolist()
        >>> [round(value, 2) for value in sampled]
        [0.09, 0.95, -0.29]
        >>> (sampled,) = js.potential(network, [[0.0]], [1.0, 1.9, 10.0], spiking=False).tolist()
        >>> [round(value, 2) for value in sampled]
        [0.09, 0.95, 0.96]
    """
    network, inputs = checked_trial(network, inputs)
    currents = as_currents(current, network)
    times = as_sample_times(times, float_type(network))
    if not -len(network.layers) <= layer < len(network.layers):
        raise ValueError(f"layer is {layer}, but the network has {len(network.layers)} layers")
    index = layer % len(network.layers)
    spikes: list[Spikes | Events] = [inputs]  # and then those of each layer
    if state is not None:
        require_start(network, state, times)
        # A run from a state refuses inputs after its end.
        until_the_end = jnp.where(inputs.times > times.max(), jnp.inf, inputs.times)
        inputs = as_trial_inputs(eqx.tree_at(lambda x: x.times, inputs, until_the_end))

    # Only the groups up to this layer's need to run, and not that if it has no spikes.
    groups = [group for group in groups_of(network) if group.links.indices.start <= index]
    if not spiking and len(groups[-1].layers) == 1:
        groups.pop()
    elif not spiking:
        silent = replaced(network.layers[index], threshold=jnp.asarray(1e30, float_type(network)))
        network = eqx.tree_at(lambda x: x.layers[index], network, silent)
    releases = None
    if groups:
        depth = groups[-1].links.indices.stop
        if isinstance(options.get("max_spikes"), list | tuple):
            options["max_spikes"] = options["max_spikes"][:depth]
        first_layers = Network(network.layers[:depth], network.memory)
        start = None if state is None else state._of_first_groups(len(groups))
        driving = {index: x for index, x in enumerate(currents[:depth]) if x is not None}
        options["keeps_releases"] = index < depth and groups[-1].has_releases
        run, _, (*_, releases) = simulated(
            first_layers, inputs, times.max(), driving, start, **options
        )
        spikes += run.layers
    return potential_of_layer(network, index, state, spikes, times, currents, releases)


def require_start(network: Network, state: State, times: Float[AnyArray, " times"]) -> None:
    """Raises unless the state is one of this network, and no time lies before it."""
    require_state_of(network, state)
    if not is_traced(times) and times.min() < 0:
        raise ValueError("times must not be negative, because a state holds nothing before zero")


@partial(jax.jit, static_argnames="index")
def potential_of_layer(
    network: Network,
    index: int,
    state: State | None,
    spikes: list[Spikes | Events],
    times: Float[Array, " times"],
    currents: Currents = (),
    releases: Array | None = None,
) -> Float[Array, "neurons times"]:
    """The potential of `network.layers[index]`, from spikes that are given and not simulated.

    Args:
        network: A network that has passed `checked_network`.
        index: The index of the layer, from 0.
        state: The network's state at time zero, if it does not start from rest.
        spikes: The inputs, and then the spikes of each layer, which may be desired or recorded
            ones. If they end before this layer's, it has none.
        times: When to sample the potential, in ms.
        currents: The `Current` into each layer.
        releases: Those that the kernel found with these spikes, if the layer's group has any.
    """
    ((position, group),) = (x for x in enumerate(groups_of(network)) if index in x[1].links.indices)
    first, end = group.links.indices.start, group.links.indices.stop
    trains = [as_spikes(x, "spikes") for x in spikes[first + 1 : end + 1]]
    inputs, own = joined(group.links.read(spikes)), group.stacked(trains) if trains else None
    memory, past = network.memory, None
    if state is not None:
        memory, past = math.inf, state._groups[position]
        inputs = Events(*state._inputs[position].followed_by(as_queue([inputs])), len(inputs))
    sampled = group_potential(
        group, memory, inputs, own, times, past, currents[first:end], releases
    )
    neurons = group.neurons[index - first]
    return sampled[neurons.start : neurons.stop]

"""The membrane potential at chosen times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from .._common.checks import is_traced
from .._engine.layers import layer_potential
from .._model.forgetting import warn_if_forgetful
from .._model.network import Network, float_type
from .._model.precision import as_sample_times
from .._model.spikes import Inputs, as_trial_inputs
from .._model.usable import usable
from .simulate import Run, simulate

_SOFTNESS = 0.1  # of the threshold


def potential(
    network: Network,
    inputs: Inputs,
    times: ArrayLike,
    *,
    layer: int = -1,
    spiking: bool = True,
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
        **options: Further arguments of `simulate`, such as `max_spikes`.
    """
    inputs = as_trial_inputs(inputs)
    network = usable(network, len(inputs))
    times = as_sample_times(times, float_type(network))
    if not -len(network.layers) <= layer < len(network.layers):
        raise ValueError(f"layer is {layer}, but the network has {len(network.layers)} layers")
    index = layer % len(network.layers)
    spikes = [inputs]
    if depth := index + spiking:
        if isinstance(options.get("max_spikes"), list | tuple):
            options["max_spikes"] = options["max_spikes"][:depth]
        spikes += simulate(
            Network(network.layers[:depth], network.memory), inputs, times.max(), **options
        ).layers
    if not (spiking or is_traced((times, inputs))):
        alone = Network([network.layers[index]], network.memory)
        warn_if_forgetful(alone, times.max() - np.min(inputs.times))
    own = spikes[index + 1].times if spiking else None
    return _of_layer(network.layers[index], network.memory, spikes[index], own, times)


def shortfall(network: Network, inputs: Inputs, run: Run, times: ArrayLike) -> tuple[Array, ...]:
    """For each layer, how far each silent neuron stays under its threshold; zero if it fired.

    Gradients of spike times cannot create a spike. Add this to a loss, and its gradient raises
    the potential of silent neurons, hidden ones too, until they fire.

    Args:
        network: The network.
        inputs: Its inputs.
        run: What `simulate` gave for them.
        times: When to sample the potential, in ms. A few times in each PSP will do.
    """
    spikes = as_trial_inputs(inputs), *run.layers
    network = usable(network, len(spikes[0]))
    times = as_sample_times(times, float_type(network))
    if list(map(len, run.layers)) != [layer.size for layer in network.layers]:
        raise ValueError("run must be one trial of this network, but its layers have other sizes")
    gaps = []
    for layer, before, own in zip(network.layers, spikes, run.layers):
        feedback = None if layer.recurrent is None else own.times
        sampled = _of_layer(layer, network.memory, lax.stop_gradient(before), feedback, times)
        # A plain maximum has no gradient where the potential is negative throughout.
        scale = _SOFTNESS * lax.stop_gradient(jnp.broadcast_to(layer.threshold, layer.size))
        highest = scale * jax.nn.logsumexp(sampled / scale[:, None], 1, b=1 / len(times))
        gaps.append(jnp.where(own.counts == 0, layer.threshold - highest, 0))
    return tuple(gaps)


_of_layer = jax.jit(layer_potential, static_argnums=1)

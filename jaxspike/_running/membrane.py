"""The membrane potential at chosen times."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from .._common.checks import as_floats, is_traced, within
from .._engine.queue import Queue
from .._engine.window.assemble import assemble
from .._engine.window.potential import Neuron, Seen
from .._model.network import Layer, Network, cast, float_type, require_inputs
from .._model.spikes import Spikes, as_spikes, require_precision
from .simulate import Run, simulate

_BLOCK = 2**22  # kernel evaluations that are held in memory at once
_SOFTNESS = 0.1  # of the threshold


def potential(
    network: Network,
    inputs: Spikes | Iterable[ArrayLike],
    times: ArrayLike,
    *,
    layer: int = -1,
    spiking: bool = True,
    **options: Any,
) -> Array:
    """The potential of a layer's neurons, `[neurons, times]`. It is differentiable.

    Every time is set against every spike, so keep this to trials, not hours.

    Args:
        network: The network.
        inputs: One train an input channel, in ms.
        times: In ms, in any order.
        layer: Which layer.
        spiking: If not, this layer is a readout that never fires, and so is never reset.
        **options: Further arguments of `simulate`, such as `max_spikes`.
    """
    inputs, times = as_spikes(inputs, "inputs"), _checked(times, float_type(network))
    require_inputs(network, len(inputs))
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
    own = spikes[index + 1].times if spiking else None
    return _of_layer(network.layers[index], network.memory, spikes[index].times, own, times)


def shortfall(
    network: Network, inputs: Spikes | Iterable[ArrayLike], run: Run, times: ArrayLike
) -> tuple[Array, ...]:
    """For each layer, how far each silent neuron stays under its threshold; zero if it fired.

    Gradients of spike times cannot create a spike. Add this to a loss, and its gradient raises
    the potential of silent neurons, hidden ones too, until they fire.

    Args:
        network: The network.
        inputs: Its inputs.
        run: What `simulate` gave for them.
        times: When to sample the potential, in ms. A few times in each PSP will do.
    """
    spikes, times = (as_spikes(inputs, "inputs"), *run.layers), _checked(times, float_type(network))
    gaps = []
    for layer, before, own in zip(network.layers, spikes, run.layers):
        feedback = None if layer.recurrent is None else own.times
        sampled = _of_layer(layer, network.memory, lax.stop_gradient(before.times), feedback, times)
        # A plain maximum has no gradient where the potential is negative throughout.
        scale = _SOFTNESS * lax.stop_gradient(jnp.broadcast_to(layer.threshold, layer.size))
        highest = scale * jax.nn.logsumexp(sampled / scale[:, None], 1, b=1 / len(times))
        gaps.append(jnp.where(own.counts == 0, layer.threshold - highest, 0))
    return tuple(gaps)


def layer_potential(
    layer: Layer, memory: float, incoming: Array, own: Array | None, times: Array
) -> Array:
    """Given all spikes as `[channels, capacity]` times. `own` may be any, such as recorded ones."""
    dtype = jnp.result_type(incoming, layer.weights)
    layer, together = cast(layer, dtype), layer.recurrent is not None  # type: ignore[arg-type,assignment]
    own = jnp.full((layer.size, 1), jnp.inf, dtype) if own is None else own.astype(dtype)

    def queue(times: Array) -> Queue:
        return Queue(times.ravel(), jnp.arange(times.size, dtype=jnp.int32) // times.shape[-1])

    @jax.checkpoint
    def at(time: Array) -> Array:
        def of_neuron(neuron: Neuron, train: Array) -> Array:
            return _whole(
                neuron, Seen(queue(incoming.astype(dtype)), queue(own if together else train)), time
            )

        return jax.vmap(of_neuron)(neurons, own)

    neurons = assemble(layer, memory, 1, together)
    work = layer.size * sum(incoming.size**x.arity for x in neurons.pathways[:-1]) + own.size
    return lax.map(at, times.astype(dtype), batch_size=max(_BLOCK // work, 1)).T


_of_layer = jax.jit(layer_potential, static_argnums=1)


def _whole(neuron: Neuron, seen: Seen, time: Array) -> Array:
    """One chunk for each queue and no loop, so that plain autodiff applies in every mode."""
    total = jnp.zeros_like(time)
    for pathway in neuron.pathways:
        events = pathway.events(seen)
        _, tuples = replace(pathway, chunk=len(events.times)).tuples(events, (0,) * pathway.arity)
        total += tuples.shares(time, neuron.memory).sum()
    return total


def _checked(times: ArrayLike, dtype: Any) -> Any:
    array = as_floats(times, "times")
    if array.ndim != 1 or not array.size or not (is_traced(array) or within(array, "finite").all()):
        raise ValueError("times must be a list of finite times")
    if not is_traced(array):
        require_precision(array, dtype, "times")
    return array

"""The paper's gradient written out by hand in NumPy, to check other gradients against.

Only the spike times come from the engine: no derivative code is shared with it.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._common.times import milliseconds, positive_time, spike_times
from ._model.layer import Layer
from ._model.network import Network
from ._model.spikes import Inputs, Spikes, Trains, as_trains
from ._model.usable import usable
from ._running.simulate import simulate
from .kernels import ExponentialAHP, MacGregor

__all__ = ["error_gradient", "gradient"]

_Floats = NDArray[np.float64]


def gradient(
    network: Network,
    inputs: Inputs,
    desired: Spikes | Iterable[ArrayLike],
    now: float,
    *,
    horizon: float = 150.0,
    memory: float = 500.0,
) -> Network:
    """The gradient of `losses.impact_error` at `now`, by Eq 8, 12, 13, 15 and 16.

    Returns:
        A pytree like `network`, with `weights` and `delays` filled and None for the rest.
    """
    trains, wanted = as_trains(inputs, "inputs"), as_trains(desired, "desired")
    network = usable(network, len(trains))
    fired = [layer.to_trains() for layer in simulate(network, inputs, now).layers]
    if len(wanted) != len(fired[-1]):
        raise ValueError(f"desired has {len(wanted)} channels, but output has {len(fired[-1])}")
    by_times = [[np.zeros_like(train) for train in layer] for layer in fired]
    by_times[-1] = [
        error_gradient(output, target, now, horizon=horizon, memory=memory)
        for output, target in zip(fired[-1], wanted)
    ]
    return _backpropagate(network, trains, fired, by_times)


def error_gradient(
    output: ArrayLike,
    desired: ArrayLike,
    now: float,
    *,
    horizon: float = 150.0,
    memory: float = 500.0,
) -> _Floats:
    """Eq 8: the derivative of the error by the time of each spike of one `output` train."""
    now = milliseconds(now, "now")
    horizon, memory = positive_time(horizon, "horizon"), positive_time(memory, "memory")
    ages = now - np.asarray(spike_times(output, "output")[0], float)
    desired_ages = now - np.asarray(spike_times(desired, "desired")[0], float)
    counts = (ages > 0) & (ages < memory)
    x = ages[counts, None]

    def pull(y: _Floats) -> _Floats:
        y = y[(y > 0) & (y < memory)]
        terms = y * (y - x - x / horizon * (x + y)) / (x + y) ** 3 * np.exp(-(x + y) / horizon)
        return terms.sum(1)

    by_times = np.zeros_like(ages)
    by_times[counts] = -2 * (pull(ages) - pull(desired_ages))  # a later spike is younger
    return by_times


def _has_rule(network: Network) -> bool:
    return all(
        isinstance(layer.psp, MacGregor)
        and isinstance(layer.ahp, ExponentialAHP)
        and len(layer._projections) == 1
        for layer in network.layers
    )


def _backpropagate(
    network: Network, inputs: Trains, fired: list[Trains], by_times: list[Trains]
) -> Network:
    """The gradient of a loss, from its direct derivatives by the spikes of each layer."""
    if any(len(layer._projections) > 1 for layer in network.layers):
        raise ValueError("there is no analytic rule for recurrent connections or n-ary terms")
    layers: list[Layer] = []
    from_above = [np.zeros_like(train) for train in fired[-1]]
    steps = list(zip(network.layers, [inputs, *fired], fired, by_times))
    for layer, before, after, direct in reversed(steps):
        by_spikes = [own + passed for own, passed in zip(direct, from_above)]
        by_layer, from_above = _through_layer(layer, before, after, by_spikes, network.memory)
        layers.insert(0, by_layer)
    blank = jax.tree.map(lambda _: None, network)
    return eqx.tree_at(lambda net: net.layers, blank, tuple(layers))


class _Sensitivities(NamedTuple):
    """The derivatives of one neuron's spike times (rows) by each input spike's (columns)."""

    weight: _Floats
    arrival: _Floats
    emission: _Floats


def _through_layer(
    layer: Layer, before: Trains, after: Trains, by_times: Trains, memory: float
) -> tuple[Layer, Trains]:
    """Eq 14 to 16: the gradient by one layer's synapses, and by the times of its inputs."""
    counts = [len(train) for train in before]
    emitted, synapse = np.concatenate(before), np.repeat(np.arange(len(before)), counts)
    by_weights, by_delays = np.zeros((2, *layer.weights.shape))
    by_inputs, in_effect = np.zeros_like(emitted), layer._constrained()
    for neuron, (spikes, by_spikes) in enumerate(zip(after, by_times)):
        moves = _sensitivities(in_effect, neuron, spikes, emitted, synapse, memory)
        np.add.at(by_weights[neuron], synapse, by_spikes @ moves.weight)
        np.add.at(by_delays[neuron], synapse, by_spikes @ moves.arrival)
        by_inputs += by_spikes @ moves.emission
    shared = tuple(axis for axis, size in enumerate(layer.delays.shape) if size == 1)
    by_delays = by_delays.sum(shared, keepdims=True) * np.asarray(in_effect.delays == layer.delays)
    if layer.mask is not None:
        by_weights = by_weights * (np.asarray(layer.mask) != 0)
    by_layer = eqx.tree_at(
        lambda empty: (empty.weights, empty.delays),
        jax.tree.map(lambda _: None, layer),
        (by_weights, by_delays),
        is_leaf=lambda leaf: leaf is None,
    )
    return by_layer, np.split(by_inputs, np.cumsum(counts)[:-1])


def _sensitivities(
    layer: Layer, neuron: int, spikes: _Floats, emitted: _Floats, synapse: NDArray, memory: float
) -> _Sensitivities:
    """Eq 12 and 13, spike by spike."""

    def of_synapses(constant: Any) -> _Floats:
        return np.broadcast_to(np.asarray(constant, float), layer.weights.shape)[neuron, synapse]

    def of_neuron(constant: Any) -> _Floats:
        return np.broadcast_to(np.asarray(constant, float), layer.size)[neuron]

    weight, arrival = of_synapses(layer.weights), emitted + of_synapses(layer.delays)
    psp, ahp = jax.tree.map(of_synapses, layer.psp), jax.tree.map(of_neuron, layer.ahp)
    moves = np.zeros((3, len(spikes), len(emitted)))
    for last, time in enumerate(spikes):
        instant = 3 * np.finfo(layer.weights.dtype).eps * (abs(time) + 64)
        own_ages = time - spikes[:last]
        # It may be released by the end of a refractory period, or of an AHP that is forgotten.
        held = (own_ages <= of_neuron(layer.refractory) + instant) | (
            (abs(own_ages - memory) <= instant) & (_response(ahp, own_ages)[0] < 0)
        )
        if held.any():
            moves[:, last] = moves[:, np.flatnonzero(held)[-1]]
            continue
        xi, xi_slope = _response(psp, time - arrival)
        expired = (abs(time - emitted - memory) <= instant) & (weight * xi < 0)
        if expired.any():  # the potential jumped over the threshold as inhibition was forgotten
            moves[2, last] = expired / expired.sum()
            continue
        xi, xi_slope = np.where(time - emitted < memory, (xi, xi_slope), 0)
        eta_slope = np.where(own_ages < memory, _response(ahp, own_ages)[1], 0)
        direct = np.stack([-xi, weight * xi_slope, weight * xi_slope])
        indirect = eta_slope @ moves[:, :last]
        moves[:, last] = (direct + indirect) / (weight @ xi_slope + eta_slope.sum())
    return _Sensitivities(*moves)


def _response(kernel: Any, age: Any) -> _Floats:
    """A kernel and its slope (Eq 17, 18)."""
    s: Any = np.where(age > 0, age, 1)
    if isinstance(kernel, MacGregor):
        rise = kernel.beta * kernel.alpha**2
        value = np.exp(-rise / s - s / kernel.tau) / (kernel.alpha * np.sqrt(s))
        slope = value * (rise / s**2 - 1 / (2 * s) - 1 / kernel.tau)
    elif isinstance(kernel, ExponentialAHP):
        value = -kernel.amplitude * np.exp(-s / kernel.tau)
        slope = -value / kernel.tau
    else:
        raise ValueError(f"there is no analytic rule for the kernel {type(kernel).__name__}")
    return np.where(age > 0, (value, slope), 0)

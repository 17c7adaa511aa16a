"""The paper's gradient written out by hand in NumPy, to check other gradients against.

Only the spike times come from the engine: no derivative code is shared with it. After `gradient`,
which puts them together, the equations follow in the paper's order:

| Eq | What | Function |
|---|---|---|
| 8 | the error by an output spike's time | `error_gradient` |
| 12, 13 | a spike's time by an input spike's weight and time | `_spike_derivatives` |
| 14, 15 | the error by a layer's weights | `_through_layer` |
| 16 | the same for hidden layers | `_backpropagate` |
| 17, 18 | the PSP ξ and the AHP η | `_response` |

The paper's `t` are ages, which fall as a spike is put off. Here they are times, so a derivative has
the opposite sign if it is of a time or by a time, and the same sign if it is both.
"""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ._common.times import milliseconds, positive_time, spike_times
from ._model.checked_network import checked_for_rule, checked_network
from ._model.layer import Layer
from ._model.network import Network
from ._model.spikes import Inputs, Spikes, Trains, as_trains
from ._running.simulate import simulate
from .kernels import ExponentialAHP, MacGregor
from .kernels._base import Kernel

__all__ = ["error_gradient", "gradient"]

# The derivative of the loss by the time of each spike, with one array a neuron as in `Trains`.
_ByTimes = list[Float[np.ndarray, " _spikes"]]


def gradient(
    network: Network,
    inputs: Inputs,
    desired: Spikes | Iterable[ArrayLike],
    now: float,
    *,
    horizon: float = 150.0,
    memory: float = 500.0,
) -> Network:
    """The gradient of `losses.impact_error` at `now`, by the paper's equations.

    For the weight of synapse `i`, with `j` over its input spikes and `k` over the output spikes,

        ∂E/∂wᵢ = Σⱼ Σₖ ∂E/∂tₖ · ∂tₖ/∂wᵢⱼ        (Eq 14, 15)

    where the two factors are Eq 8 and Eq 12. Eq 13 and 16 carry it on to hidden layers.

    Args:
        network: A feedforward network with the paper's kernels, `MacGregor` and `ExponentialAHP`.
        inputs: One train an input channel, in ms.
        desired: One train an output neuron, in ms.
        now: The time at which the error is taken, in ms.
        horizon: The longest PSP time constant of the error, in ms (the paper's 𝒯).
        memory: The age from which spikes no longer count in the error, in ms.

    Returns:
        A pytree like `network`, with `weights` and `delays` filled and None for the rest.

    Examples:
        The neuron fires at about 2 ms and should at 3 ms. So its weight should fall, and its
        delay should grow.

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> (layer,) = js.analytic.gradient(network, [[0.0]], [[3.0]], now=5.0).layers
        >>> round(layer.weights.item(), 3), round(layer.delays.item(), 3)
        (0.005, -0.031)
    """
    input_trains, desired_trains = as_trains(inputs, "inputs"), as_trains(desired, "desired")
    network = checked_network(network, len(input_trains))
    fired = [spikes.to_trains() for spikes in simulate(network, inputs, now).layers]
    *hidden, output = fired
    if len(desired_trains) != len(output):
        raise ValueError(
            f"desired has {len(desired_trains)} channels, but output has {len(output)}"
        )
    # The error depends on hidden spikes only through the output spikes.
    by_hidden = [[np.zeros_like(train) for train in trains] for trains in hidden]
    by_output = [
        error_gradient(train, desired_train, now, horizon=horizon, memory=memory)
        for train, desired_train in zip(output, desired_trains)
    ]
    return _backpropagate(network, input_trains, fired, [*by_hidden, by_output])


def error_gradient(
    output: ArrayLike,
    desired: ArrayLike,
    now: float,
    *,
    horizon: float = 150.0,
    memory: float = 500.0,
) -> Float[np.ndarray, " spikes"]:
    """The derivative of the paper's error by the time of each spike of one output train.

    For a spike of age `x`, with `y` over the ages of the output train O or the desired train D,

        g(x, y) = y · ((y − x) − x / horizon · (y + x)) / (y + x)³ · exp(−(y + x) / horizon)
        ∂E/∂x = 2 · (Σ_O g − Σ_D g)        (Eq 8)

    A later spike is younger, so the derivative by its time is `−∂E/∂x`.

    Args:
        output: The times of the spikes fired, in ms.
        desired: The times of the spikes wanted, in ms.
        now: The time from which ages are counted, in ms.
        horizon: The longest PSP time constant, in ms (the paper's 𝒯).
        memory: The age from which spikes no longer count, in ms (the paper's Υ).

    Returns:
        One derivative for each output spike, per ms. It is zero for a spike that does not count.

    Examples:
        The first spike is late, so the error grows with its time. The second is yet to come.

        >>> import jaxspike as js
        >>> js.analytic.error_gradient([12.0, 30.0], [10.0], now=13.0).round(3).tolist()
        [0.183, 0.0]
    """
    now = milliseconds(now, "now")
    horizon, memory = positive_time(horizon, "horizon"), positive_time(memory, "memory")
    output_times, _ = spike_times(output, "output")
    desired_times, _ = spike_times(desired, "desired")
    output_ages = now - np.asarray(output_times, float)
    desired_ages = now - np.asarray(desired_times, float)

    def counts(ages: np.ndarray) -> np.ndarray:
        return (ages > 0) & (ages < memory)

    def sum_of_g(ages: np.ndarray) -> np.ndarray:
        x, y = output_ages[counts(output_ages), None], ages[counts(ages)]
        g = y * (y - x - x / horizon * (x + y)) / (x + y) ** 3 * np.exp(-(x + y) / horizon)
        return g.sum(1)

    by_times = np.zeros_like(output_ages)
    by_times[counts(output_ages)] = -2 * (sum_of_g(output_ages) - sum_of_g(desired_ages))
    return by_times


# Eq 12 and 13: how the spikes of one neuron move.


class _Neuron(NamedTuple):
    """One neuron as Eq 2 has it: each input spike has a weight and a PSP of its own."""

    emitted: Float[np.ndarray, " inputs"]  # the time of each input spike, on any synapse
    arrivals: Float[np.ndarray, " inputs"]  # the same, after the synapse's delay
    weights: Float[np.ndarray, " inputs"]
    psp: Kernel  # with one value of each constant for each input spike
    ahp: Kernel
    refractory: float
    memory: float
    precision: float  # the relative rounding of the spike times that the engine gave

    def rounding_at(self, time: float) -> float:
        """By how many ms two times may differ, near `time`, and still be the same instant."""
        return 3 * self.precision * (abs(time) + 64)


class _SpikeDerivatives(NamedTuple):
    """The derivatives of one neuron's spike times (rows) by each of its input spikes (columns).

    An input spike's arrival is what a delay moves. Its emission moves that and also the time at
    which it is forgotten, so the two derivatives differ only for a spike caused by forgetting.
    """

    by_weight: Float[np.ndarray, "spikes inputs"]
    by_arrival: Float[np.ndarray, "spikes inputs"]
    by_emission: Float[np.ndarray, "spikes inputs"]


def _spike_derivatives(neuron: _Neuron, spikes: Float[np.ndarray, " spikes"]) -> _SpikeDerivatives:
    """Eq 12 and 13, for one spike after another, since each needs those of the earlier spikes.

    With `j` over the input spikes and `k` over the neuron's earlier spikes, its spike at `t` has

        P′ = Σⱼ wⱼ ξ′ⱼ + Σₖ η′ₖ
        ∂t/∂wⱼ = (−ξⱼ + Σₖ η′ₖ · ∂tₖ/∂wⱼ) / P′        (Eq 12)
        ∂t/∂tⱼ = (wⱼ ξ′ⱼ + Σₖ η′ₖ · ∂tₖ/∂tⱼ) / P′      (Eq 13)

    They hold where the potential rises smoothly through the threshold. Two other kinds of spike,
    which the paper does not treat, are set apart first.
    """
    derivatives = _SpikeDerivatives(*np.zeros((3, len(spikes), len(neuron.emitted))))
    by_weight, by_arrival, by_emission = derivatives
    for spike, time in enumerate(spikes):
        own_ages = time - spikes[:spike]
        if (releasing := _releasing_spikes(neuron, time, own_ages)).any():
            for rows in derivatives:
                rows[spike] = rows[np.flatnonzero(releasing)[-1]]
            continue
        if (expiring := _expiring_inhibition(neuron, time)).any():
            by_emission[spike] = expiring / expiring.sum()
            continue

        is_remembered = time - neuron.emitted < neuron.memory
        xi, xi_slope = np.where(is_remembered, _response(neuron.psp, time - neuron.arrivals), 0)
        eta_slope = np.where(own_ages < neuron.memory, _response(neuron.ahp, own_ages).slope, 0)
        potential_slope = neuron.weights @ xi_slope + eta_slope.sum()
        # Eq 12
        by_weight[spike] = (-xi + eta_slope @ by_weight[:spike]) / potential_slope
        # Eq 13
        for by_time in by_arrival, by_emission:
            indirect = eta_slope @ by_time[:spike]
            by_time[spike] = (neuron.weights * xi_slope + indirect) / potential_slope
    return derivatives


def _releasing_spikes(
    neuron: _Neuron, time: float, own_ages: Float[np.ndarray, " earlier"]
) -> Bool[np.ndarray, " earlier"]:
    """The earlier spikes whose refractory period ends at `time`, or whose AHP is forgotten then.

    A spike that was held back until then follows the earlier one at a fixed distance.
    """
    rounding = neuron.rounding_at(time)
    ends_refractory = own_ages <= neuron.refractory + rounding
    is_forgotten_now = abs(own_ages - neuron.memory) <= rounding
    return ends_refractory | (is_forgotten_now & (_response(neuron.ahp, own_ages).value < 0))


def _expiring_inhibition(neuron: _Neuron, time: float) -> Bool[np.ndarray, " inputs"]:
    """The inhibitory input spikes that are forgotten at `time`.

    The potential then jumps over the threshold, so the spike follows their emission by `memory`.
    """
    is_forgotten_now = abs(time - neuron.emitted - neuron.memory) <= neuron.rounding_at(time)
    xi = _response(neuron.psp, time - neuron.arrivals).value
    return is_forgotten_now & (neuron.weights * xi < 0)


def _neuron_of(
    layer: Layer,
    index: int,
    emitted: Float[np.ndarray, " inputs"],
    synapses: Int[np.ndarray, " inputs"],
    memory: float,
) -> _Neuron:
    """Looks up the constants of one neuron, for input spikes on these `synapses`."""

    def by_input(constant: ArrayLike) -> np.ndarray:
        return np.broadcast_to(np.asarray(constant, float), layer.weights.shape)[index, synapses]

    def own(constant: ArrayLike) -> float:
        return np.broadcast_to(np.asarray(constant, float), layer.size)[index]

    return _Neuron(
        emitted=emitted,
        arrivals=emitted + by_input(layer.delays),
        weights=by_input(layer.weights),
        psp=jax.tree.map(by_input, layer.psp),
        ahp=jax.tree.map(own, layer.ahp),
        refractory=own(layer.refractory),
        memory=memory,
        precision=float(np.finfo(layer.weights.dtype).eps),
    )


# Eq 14 to 16: the chain rule, through one layer and then through all.


def _through_layer(
    layer: Layer, inputs: Trains, fired: Trains, by_fired: _ByTimes, memory: float
) -> tuple[Layer, _ByTimes]:
    """The gradient by one layer's weights and delays, and that by the times of its inputs."""
    counts = [len(train) for train in inputs]
    emitted, synapses = np.concatenate(inputs), np.repeat(np.arange(len(inputs)), counts)
    by_weights, by_delays = np.zeros((2, *layer.weights.shape))
    by_inputs, in_effect = np.zeros_like(emitted), layer._constrained()
    for index, (spikes, by_spikes) in enumerate(zip(fired, by_fired)):
        neuron = _neuron_of(in_effect, index, emitted, synapses, memory)
        derivatives = _spike_derivatives(neuron, spikes)
        # The product sums over the neuron's spikes (Eq 15), and `add.at` over the input spikes of
        # each synapse (Eq 14).
        np.add.at(by_weights[index], synapses, by_spikes @ derivatives.by_weight)
        np.add.at(by_delays[index], synapses, by_spikes @ derivatives.by_arrival)
        by_inputs += by_spikes @ derivatives.by_emission

    # A shared delay gets the sum over its synapses. One that a bound has moved gets nothing, and
    # neither does a weight that is masked out.
    shared = tuple(axis for axis, size in enumerate(np.atleast_2d(layer.delays).shape) if size == 1)
    by_delays = by_delays.sum(shared).reshape(layer.delays.shape) * np.asarray(
        in_effect.delays == layer.delays
    )
    if layer.mask is not None:
        by_weights = by_weights * (np.asarray(layer.mask) != 0)
    by_layer = eqx.tree_at(
        lambda blank: (blank.weights, blank.delays),
        jax.tree.map(lambda _: None, layer),
        (by_weights, by_delays),
        is_leaf=lambda leaf: leaf is None,
    )
    return by_layer, np.split(by_inputs, np.cumsum(counts)[:-1])


def _backpropagate(
    network: Network, inputs: Trains, fired: list[Trains], direct: list[_ByTimes]
) -> Network:
    """The gradient of any loss, from its `direct` derivatives by the spikes of each layer.

    A hidden layer's spikes are the next layer's inputs, so they also get the derivative by those
    (Eq 16).
    """
    if any(len(layer._projections) > 1 for layer in network.layers):
        raise ValueError("there is no analytic rule for recurrent connections or n-ary terms")
    checked_for_rule(network, "the analytic rule")
    layer_inputs = [inputs, *fired]
    by_layers: list[Layer] = []
    from_above: _ByTimes = [np.zeros_like(train) for train in fired[-1]]
    for index, layer in reversed(list(enumerate(network.layers))):
        by_fired = [own + passed for own, passed in zip(direct[index], from_above)]
        by_layer, from_above = _through_layer(
            layer, layer_inputs[index], fired[index], by_fired, network.memory
        )
        by_layers.insert(0, by_layer)
    blank = jax.tree.map(lambda _: None, network)
    return eqx.tree_at(lambda blank: blank.layers, blank, tuple(by_layers))


# Eq 17 and 18: the kernels.


class _Response(NamedTuple):
    value: Float[np.ndarray, " spikes"]
    slope: Float[np.ndarray, " spikes"]


def _response(kernel: Kernel, ages: Float[np.ndarray, " spikes"]) -> _Response:
    """A kernel and its slope, from its constants alone. Both are zero up to age 0."""
    s = np.where(ages > 0, ages, 1)
    if isinstance(kernel, MacGregor):  # Eq 17
        alpha, beta, tau = map(np.asarray, (kernel.alpha, kernel.beta, kernel.tau))
        value = np.exp(-beta * alpha**2 / s - s / tau) / (alpha * np.sqrt(s))
        slope = value * (beta * alpha**2 / s**2 - 1 / (2 * s) - 1 / tau)
    elif isinstance(kernel, ExponentialAHP):  # Eq 18
        amplitude, tau = map(np.asarray, (kernel.amplitude, kernel.tau))
        value = -amplitude * np.exp(-s / tau)
        slope = -value / tau
    else:
        raise ValueError(f"there is no analytic rule for the kernel {type(kernel).__name__}")
    return _Response(np.where(ages > 0, value, 0), np.where(ages > 0, slope, 0))


def _has_rule(network: Network) -> bool:
    """Whether the network is one that the paper treats: feedforward, and with its kernels."""
    is_chain = bool(network.layers) and not (network.readout and network.readout.synapses)
    return is_chain and all(
        isinstance(layer.psp, MacGregor)
        and not layer._extensions
        and isinstance(layer.ahp, ExponentialAHP)
        and len(layer._projections) == 1
        for layer in network.layers
    )

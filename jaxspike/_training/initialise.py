"""Sets the scale of the weights for a firing rate, since a silent neuron gets no gradient.

Each neuron's scale is found in *octaves*: its weights are multiplied by `2 ** octaves`. An infinite
value means that no scale will do. Any layer can be run at one scale after another, as this file
does; `estimate.py` has a shortcut for LIF layers on a batch of trials.
"""

import math
import warnings
from itertools import compress
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._common.checks import power_of_two
from .._common.times import positive_rate, positive_time
from .._engine.groups import groups_of
from .._model.checked_network import checked_network
from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Inputs, Spikes, Trains, as_trains, is_batch
from .._model.synapses import Synapses, replaced
from .._running.predict import predict
from .._running.simulate import simulate
from .estimate import OCTAVES, estimate_octaves, sample_times
from .result import SilenceWarning

_HALVINGS = 10
_SWEEPS, _SETTLED = 4, 0.03  # through a loop of layers, until no scale moves by so many octaves

_Octaves = Float[np.ndarray, " scales"]


class _Task(NamedTuple):
    """What one layer is scaled for."""

    inputs: Spikes | Events | Trains  # a batch of trials, or one recording as a list of trains
    duration: float
    memory: float
    target_count: float  # spikes of each neuron in a trial, or in the recording
    first: int = 0  # the index of the layer that the `inputs` feed
    is_input: tuple[bool, ...] = ()  # for each projection: whether it is no feedback
    # The layers between the `inputs` and this one, and those after it that feed back.
    before: tuple[Layer, ...] = ()
    after: tuple[Layer, ...] = ()


def scale_to_rate(network: Network, inputs: Inputs, duration: float, rate: float) -> Network:
    """Scales each neuron's input weights so that it fires at about `rate` Hz, layer by layer.

    With a batch of trials, a LIF layer takes one pass over it, and a second if it is recurrent.
    Otherwise the scale is found by bisection, in about twenty, and up to four times for layers
    that feed back on each other. All weights from the input and from earlier layers get the scale,
    and feedback stays as it is. A `Conv` gets one scale for each channel. A neuron that no scale
    brings to the rate is left unchanged, with a `SilenceWarning`.

    Args:
        network: The network, whose weights give the proportions within each neuron.
        inputs: Typical input from time zero: one recording, or a batch of `Events` or `Spikes`.
        duration: The length of the recording, or of each trial, in ms.
        rate: The target, in Hz. Half a spike in a trial of 20 ms is 25 Hz.

    Returns:
        The network with the scaled weights.

    Examples:
        These weights are far too small to fire the neuron, until they are scaled.

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[0.01] * 10])])
        >>> inputs = js.experiments.poisson(10, 2000.0)
        >>> scaled = js.scale_to_rate(network, inputs, 2000.0, rate=20.0)
        >>> [len(js.predict(net, inputs, 2000.0)[0]) for net in (network, scaled)]
        [0, 40]
    """
    rate, duration = positive_rate(rate, "rate"), positive_time(duration, "duration")
    typical: Spikes | Events | Trains
    if isinstance(inputs, Spikes | Events) and is_batch(inputs):
        typical, channels = inputs, len(inputs[0])
    else:
        typical = as_trains(inputs, "inputs")
        channels = len(typical)
    network = checked_network(network, channels)
    task = _Task(typical, duration, network.memory, target_count=rate * duration / 1000)

    is_chain = not any(layer.synapses for layer in network.layers)
    for group in groups_of(network):
        indices = group.links.indices
        network, found = _scale_group(network, indices, task)
        for index, octaves in found.items():
            if stuck := np.flatnonzero(np.isinf(octaves)).tolist():
                what = "neurons" if len(octaves) == network.layers[index].size else "channels"
                message = f"no scale brings the {what} {stuck[:10]} of layer {index} to {rate:g} Hz"
                warnings.warn(f"{message}, so they are unchanged", SilenceWarning, stacklevel=2)
        if is_chain and indices.stop < len(network.layers):
            output = _output(network.layers[indices.start], task)
            task = task._replace(inputs=output, first=indices.stop)
    return network


def _scale_group(
    network: Network, indices: range, task: _Task
) -> tuple[Network, dict[int, _Octaves]]:
    """Scales the layers of a group. In a loop each moves the others, so they take turns."""
    layers, found = list(network.layers), dict[int, _Octaves]()
    for _ in range(_SWEEPS if len(indices) > 1 else 1):
        earlier = dict(found)
        for index in indices:
            its = task._replace(
                before=tuple(layers[task.first : index]),
                after=tuple(layers[index + 1 : indices.stop]),
                is_input=tuple(source < index for source in network._sources(index)),
            )
            found[index] = _find_octaves(network.layers[index], its)
            layers[index] = _scaled(network.layers[index], found[index], its)
        if earlier and all(np.allclose(earlier[x], found[x], atol=_SETTLED) for x in indices):
            break
    return Network(layers, network.memory, readout=network.readout), found


def _find_octaves(layer: Layer, task: _Task) -> _Octaves:
    """Each neuron's scale, by the shortcut if that applies."""
    inputs = task.inputs
    has_shortcut = not (isinstance(inputs, list) or task.before or task.after)
    times = sample_times(layer, len(inputs), task.duration) if has_shortcut else None
    if times is None:
        octaves = _by_bisection(layer, task)
    else:
        octaves = np.asarray(estimate_octaves(layer, task.memory, inputs, times, task.target_count))
    if layer.bias is not None or task.after or task.before:
        # If even the least scale is enough, a bias or feedback alone is too strong.
        octaves = np.where(octaves < 0.01 - OCTAVES, np.inf, octaves)
    return octaves


def _by_bisection(layer: Layer, task: _Task) -> _Octaves:
    """Doubles or halves each neuron's weights until its rate is bracketed, and then bisects."""
    inward = compress(layer._synapses, task.is_input)
    octaves = np.zeros(math.gcd(*(x._connectivity._grid[0] for x in inward)))  # neurons may share
    low, high = octaves - np.inf, octaves + np.inf
    for _ in range(OCTAVES + _HALVINGS):
        fired = _output(_scaled(layer, octaves, task), task)
        counts = fired.counts.mean(0) if isinstance(fired, Spikes) else list(map(len, fired))
        is_enough = np.reshape(counts, (len(octaves), -1)).mean(1) >= task.target_count
        low, high = np.where(is_enough, low, octaves), np.where(is_enough, octaves, high)
        if (high - low < 2.0**-_HALVINGS).all():
            break
        # An end that is still open counts as two octaves away, so the middle is one away.
        bottom = np.where(np.isinf(low), high - 2, low)
        top = np.where(np.isinf(high), low + 2, high)
        octaves = np.clip((bottom + top) / 2, -OCTAVES, OCTAVES)
    return high


def _scaled(layer: Layer, octaves: _Octaves, task: _Task) -> Layer:
    """The layer with its input weights scaled. A neuron with an infinite scale is unchanged."""
    factors, is_input = 2.0 ** np.where(np.isinf(octaves), 0, octaves), iter(task.is_input)

    def scale(synapses: Synapses) -> Synapses:
        if not next(is_input):
            return synapses
        connectivity = synapses._connectivity
        targets, *others = connectivity._grid
        by_target = factors.repeat(targets // len(factors)).reshape(-1, *[1] * len(others))
        by_parameter = connectivity._per_parameter(jnp.asarray(by_target, connectivity.dtype))
        weights = jax.tree.map(lambda x: by_parameter * x, synapses.weights)
        return replaced(synapses, weights=weights)

    return layer._map_synapses(scale)


def _output(layer: Layer, task: _Task) -> Spikes | Trains:
    """The layer's spikes on the task's inputs: a batch for a batch, and trains for a recording."""
    network, index = Network([*task.before, layer, *task.after], task.memory), len(task.before)
    if isinstance(task.inputs, list):
        return predict(network, task.inputs, task.duration, layer=index)
    capacity = power_of_two(8 * task.target_count)
    return _run_trials(network, index, task.inputs, task.duration, capacity)


@eqx.filter_jit
def _run_trials(
    network: Network, layer: int, trials: Spikes | Events, duration: float, max_spikes: int
) -> Spikes:
    """The output of each trial. A full buffer is no error: that neuron is far above the rate."""

    def output(trial: Spikes | Events) -> Spikes:
        return simulate(network, trial, duration, max_spikes=max_spikes, throw=False).layers[layer]

    return jax.vmap(output)(trials)

"""`to_nir`: writes a network of LIF layers as a NIR graph, whose times are in seconds.

Only two functions look at kernels: `_time_constants` at the PSP, and `_threshold_and_reset` at the
AHP. Both refuse a kernel that they do not know, so a new one is never exported wrongly.
"""

import io
import os
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..._common.foreign import import_extra
from ..._model.checked_network import checked_network
from ..._model.layer import Layer
from ..._model.network import Network, effective
from ..._model.synapses import Synapses
from ...kernels import AdaptiveAHP, Alpha, DoubleExponential, ExponentialAHP
from ..write import write_atomically
from .neurons import START_KEY, PerNeuron, PerSynapse
from .timing import UNIT_KEY

if TYPE_CHECKING:
    from nir import NIRGraph, NIRNode

_MS_PER_SECOND = 1000
_LEAST_MEMORY_IN_TAUS = 12  # after which forgetting a spike changes less than 1e-4 of it
_MOST_MATRIX_ENTRIES = 2**27  # in a matrix that gives each distinct delay its own channel


class _TimeConstants(NamedTuple):
    """The time constants of each synapse's PSP, in ms."""

    tau_mem: PerSynapse
    tau_syn: PerSynapse


def to_nir(network: Network, path: str | os.PathLike[str] | None = None) -> "NIRGraph":
    """Converts a network of LIF layers to a NIR graph. Needs the `nir` extra.

    Layers such as those of `Layer.lif` can be expressed; others are refused, with the reason.
    NIR delays channels and not synapses, so each distinct delay of an input gets a channel.

    Args:
        network: The network.
        path: If given, the graph is also written to this file.

    Returns:
        A `nir.NIRGraph` with times in seconds. It has a `CubaLIF` node for each layer, and a
        `CubaLI` node for a readout.

    Examples:
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer.lif([[4.0, -1.0]], tau_mem=20.0)])
        >>> graph = js.to_nir(network, "network.nir")
        >>> sorted(graph.nodes)
        ['input', 'layer0', 'layer0_delays', 'layer0_weights', 'output']
        >>> graph.nodes["layer0"].tau_mem.tolist()
        [0.02]
        >>> js.from_nir("network.nir").layers[0].weights.tolist()
        [[4.0, -1.0]]
    """
    nir = import_extra("nir")
    network = effective(checked_network(network))
    nodes = {"input": nir.Input(np.array([network.layers[0].weights.shape[1]]))}
    edges: list[tuple[str, str]] = []

    def connect(source: str, target: str, synapses: Synapses, prefix: str) -> None:
        between = {f"{prefix}_{role}": node for role, node in _synapse_nodes(synapses).items()}
        nodes.update(between)
        edges.extend(pairwise([source, *between, target]))

    previous = "input"
    for index, layer in enumerate(network.layers):
        name = f"layer{index}"
        try:
            fields = _membrane_fields(layer)
            threshold, reset = _threshold_and_reset(layer, network.memory)
            nodes[name] = nir.CubaLIF(**fields, v_threshold=threshold, v_reset=reset)
            connect(previous, name, layer, prefix=name)
            if layer.recurrent is not None:
                connect(name, name, layer.recurrent, prefix=f"{name}_recurrent")
        except ValueError as error:
            raise ValueError(f"NIR cannot express layers[{index}]: {error}") from None
        previous = name
    last_layer = network.layers[-1]
    if network.readout is not None:
        last_layer = network.readout._as_layer()
        nodes["readout"] = nir.CubaLI(**_membrane_fields(last_layer))
        connect(previous, "readout", last_layer, prefix="readout")
        previous = "readout"
    nodes["output"] = nir.Output(np.array([last_layer.size]))
    graph = nir.NIRGraph(nodes, [*edges, (previous, "output")], metadata={UNIT_KEY: "s"})
    if path is not None:
        file = io.BytesIO()
        nir.write(file, graph)
        write_atomically(path, file.getvalue())
    return graph


def _time_constants(synapses: Synapses) -> _TimeConstants:
    """The constants of the LIF neuron that has these synapses' PSP. It refuses any other PSP."""
    psp, shape = synapses.psp, synapses.weights.shape
    if isinstance(psp, DoubleExponential):
        tau_mem, tau_syn = psp.tau_mem, psp.tau_syn
    elif isinstance(psp, Alpha):
        tau_mem = tau_syn = psp.tau
    else:
        raise ValueError(f"its PSP is {type(psp).__name__}, not DoubleExponential or Alpha")
    return _TimeConstants(
        tau_mem=np.broadcast_to(tau_mem, shape).astype(float),
        tau_syn=np.broadcast_to(tau_syn, shape).astype(float),
    )


def _threshold_and_reset(layer: Layer, memory: float) -> tuple[PerNeuron, PerNeuron]:
    """NIR's `v_threshold` and `v_reset`. It refuses a layer that fires otherwise than LIF."""
    ahp, taus = layer.ahp, _time_constants(layer)
    if isinstance(ahp, AdaptiveAHP):
        raise ValueError("it has adaptation")
    if not isinstance(ahp, ExponentialAHP) or not np.allclose(ahp.tau, taus.tau_mem[:, 0]):
        raise ValueError("its AHP is not a reset that decays with tau_mem")
    if np.any(layer.refractory):
        raise ValueError("it has a refractory period")
    slowest = max(taus.tau_mem.max(), taus.tau_syn.max())
    if memory < _LEAST_MEMORY_IN_TAUS * slowest + float(layer.delays.max()):
        raise ValueError(f"a memory of {memory:g} ms cuts its PSPs short")
    threshold = _per_neuron(layer, layer.threshold)
    return threshold, threshold - _per_neuron(layer, ahp.amplitude)


def _membrane_fields(layer: Layer) -> dict[str, object]:
    """The arguments that `nir.CubaLIF` and `nir.CubaLI` share."""
    if layer.terms:
        raise ValueError("it has n-ary terms")
    parts = [_time_constants(synapses) for synapses in layer._synapses]
    tau_mem = _shared_by_synapses([part.tau_mem for part in parts]) / _MS_PER_SECOND
    tau_syn = _shared_by_synapses([part.tau_syn for part in parts]) / _MS_PER_SECOND
    fields: dict[str, object] = {
        "tau_syn": tau_syn,
        "tau_mem": tau_mem,
        "w_in": tau_syn,  # so that a spike makes the current jump by its weight
        "r": _per_neuron(layer, 1),
    }
    if layer.bias is None or layer.filtered_bias:  # a filtered bias goes into `_weights_node`
        return fields | {"v_leak": _per_neuron(layer, 0)}
    return fields | {"v_leak": _per_neuron(layer, layer.bias), "metadata": {START_KEY: 0.0}}


def _shared_by_synapses(taus: list[Float[np.ndarray, "post _pre"]]) -> PerNeuron:
    """The one time constant of all the synapses onto each neuron, as NIR requires."""
    joined = np.concatenate(taus, axis=1)
    if not np.allclose(joined, joined[:, :1], rtol=1e-6, atol=0):
        raise ValueError("the synapses of one neuron have different time constants")
    return joined[:, 0]


def _per_neuron(layer: Layer, value: ArrayLike) -> PerNeuron:
    return np.broadcast_to(np.asarray(value, float), layer.size).copy()


def _synapse_nodes(synapses: Synapses) -> "dict[str, NIRNode]":
    """The nodes that stand for one matrix of synapses, by their roles and in order."""
    nir = import_extra("nir")
    weights = np.asarray(synapses.weights, float)
    delays = np.asarray(np.broadcast_to(synapses.delays, weights.shape), float) / _MS_PER_SECOND
    if not delays.any():
        return {"weights": _weights_node(synapses, weights)}
    if (delays == delays[:1]).all():  # each source has one delay
        return {"delays": nir.Delay(delays[0]), "weights": _weights_node(synapses, weights)}

    # Each distinct pair of a source and a delay gets a channel, into which the source is copied.
    post, pre = np.indices(weights.shape)
    channels, channel_of_synapse = np.unique(
        np.column_stack([pre.ravel(), delays.ravel()]), axis=0, return_inverse=True
    )
    if len(channels) * max(weights.shape) > _MOST_MATRIX_ENTRIES:
        raise ValueError(
            f"its {len(channels):,} distinct delays need too large a matrix: round them"
        )
    channel_sources, channel_delays = channels.T
    channel_weights = np.zeros((len(weights), len(channels)))
    channel_weights[post.ravel(), channel_of_synapse.ravel()] = weights.ravel()
    return {
        "copies": nir.Linear(np.eye(weights.shape[1])[channel_sources.astype(int)]),
        "delays": nir.Delay(channel_delays),
        "weights": _weights_node(synapses, channel_weights),
    }


def _weights_node(synapses: Synapses, matrix: Float[np.ndarray, "post channels"]) -> "NIRNode":
    """A `Linear` node, or an `Affine` one that also feeds a layer's filtered bias in."""
    nir = import_extra("nir")
    if not isinstance(synapses, Layer) or synapses.bias is None or not synapses.filtered_bias:
        return nir.Linear(matrix)
    w_in = _time_constants(synapses).tau_syn[:, 0] / _MS_PER_SECOND
    return nir.Affine(matrix, _per_neuron(synapses, synapses.bias) / w_in)

"""`to_nir`: lays a network out as the nodes and edges of a NIR graph, in seconds."""

import io
import os
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..._common.foreign import import_extra
from ..._model.checked_network import checked_network
from ..._model.connectivity import Conv, Pool, as_connectivity
from ..._model.layer import Layer
from ..._model.network import Network, effective
from ..._model.synapses import Synapses, replaced
from ..write import write_atomically
from .graph import ORDER_KEY
from .nodes import exact_node, neurons_in, stepped_node
from .stages import PerChannel, Shape
from .timing import UNIT_KEY, WRITER_KEY, checked_pulse

if TYPE_CHECKING:
    from nir import NIRGraph, NIRNode

    Chain = dict[str, NIRNode]  # the nodes of a projection by their roles, in order

_USUAL_STEPS = {"snntorch": 0.1, "norse": 1.0, "rockpool": 1.0}  # ms
_UNKNOWN_NODES = {"norse": ("Conv1d",), "rockpool": ("Conv1d", "Conv2d", "SumPool2d", "Flatten")}
_MOST_MATRIX_ENTRIES = 2**27  # in a matrix that gives each distinct delay its own channel


def to_nir(
    network: Network,
    path: str | os.PathLike[str] | None = None,
    *,
    dialect: str = "nir",
    pulse: float | None = None,
) -> "NIRGraph":
    """Converts a network of LIF layers to a NIR graph. Needs the `nir` extra.

    What NIR or the dialect cannot express is refused, with the reason. `from_nir` reads the graph
    back as the same network.

    Args:
        network: The network.
        path: If given, the graph is also written to this file.
        dialect: "snntorch", "norse" or "rockpool" for a graph that this simulator loads and steps
            through as the network runs. The default, "nir", follows NIR's equations.
        pulse: The simulator's step, in ms: by default 0.1 for snnTorch and 1 for the other two.
            In the dialect "nir" it is a step of Euler's method, and without it a spike is a
            Dirac pulse.

    Returns:
        A `nir.NIRGraph` with times in seconds.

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
    pulse = checked_pulse(pulse, dialect) or _USUAL_STEPS.get(dialect)
    network = effective(checked_network(network))
    readouts = [network.readout._as_layer()._effective()] if network.readout else []
    layers = [*network.layers, *readouts]
    names = ["input", *(f"layer{index}" for index in range(len(network.layers))), "readout"]
    shapes, is_chain = _shapes(network, layers), not any(layer.synapses for layer in layers)
    nodes = {"input": nir.Input(np.array(shapes[0]))}
    edges: list[tuple[str, str]] = []

    def add(index: int, layer: Layer, name: str, shape: Shape) -> None:
        neurons, projections = neurons_in(layer, network.memory, name != "readout"), layer._synapses
        if pulse and is_chain:
            omitted = [_omitted_delay(layer, np.inf), _omitted_delay(layer.recurrent, 1.5 * pulse)]
            neurons = neurons._replace(delays=tuple(omitted))
            projections = [replaced(x, delays=x.delays - y) for x, y in zip(projections, omitted)]
        written = stepped_node(neurons, dialect, pulse) if pulse else exact_node(neurons)
        node, sources = written.node(shape, {ORDER_KEY: index}), network._sources(index)
        is_empty = not as_connectivity(layer.weights)._parameters.size
        first = int(is_empty and any(source < index for source in sources[1:]))
        for count, (synapses, source) in list(enumerate(zip(projections, sources)))[first:]:
            bias = written.bias * (count == first)
            chain = _chain(synapses, shapes[source + 1], written.scale, bias)
            _require_known(dialect, chain, is_chain)
            if pulse and is_chain and count:  # the simulators take a loop only as a sub-graph
                node = _looped(node, chain, shape)
                continue
            prefix = f"{name}_{count if layer.synapses else 'recurrent'}" if count else name
            chain = {f"{prefix}_{role}": x for role, x in chain.items()}
            nodes.update(chain)
            edges.extend(pairwise([names[source + 1], *chain, name]))
        nodes[name] = node

    for index, layer in enumerate(layers):
        try:
            add(index, layer, name := names[index + 1], shapes[index + 1])
        except ValueError as error:
            part = name if name == "readout" else f"layers[{index}]"
            raise ValueError(f"NIR cannot express {part}: {error}") from None
    nodes["output"] = nir.Output(np.array(shapes[-1]))
    graph = _graph(nodes, [*edges, (name, "output")])
    if path is not None:
        file = io.BytesIO()
        nir.write(file, graph)
        write_atomically(path, file.getvalue())
    return graph


def _graph(nodes: "Chain", edges: list[tuple[str, str]]) -> "NIRGraph":
    if any(hasattr(node, "nodes") for node in nodes.values()):
        # snnTorch fails on a sub-graph that comes before its input, and a file sorts the names.
        new = {x: x if x in ("input", "output") else f"node{i:03}_{x}" for i, x in enumerate(nodes)}
        nodes, edges = {new[x]: nodes[x] for x in nodes}, [(new[a], new[b]) for a, b in edges]
    metadata = {UNIT_KEY: "s", WRITER_KEY: "jaxspike"}
    return import_extra("nir").NIRGraph(nodes, edges, metadata, type_check=False)


def _shapes(network: Network, layers: list[Layer]) -> list[Shape]:
    """Those of the input and the layers: images where convolutions or pooling meet them."""
    shapes: list[Shape] = [(network._channels,), *((layer.size,) for layer in layers)]
    for index, layer in enumerate(layers):
        for synapses, source in zip(layer._synapses, network._sources(index)):
            weights = synapses.weights
            if len(shapes[source + 1]) == 1:
                shapes[source + 1] = getattr(weights, "input_shape", shapes[source + 1])
            inner = weights.weights if isinstance(weights, Pool) else weights
            shapes[index + 1] = getattr(inner, "output_shape", shapes[index + 1])
    return shapes


def _omitted_delay(synapses: Layer | Synapses | None, limit: float) -> float:
    """The one delay of all these synapses. It only shifts a layer in time, or is a loop's step."""
    delays = np.unique(synapses.delays if synapses else [])
    return float(delays[0]) if len(delays) == 1 and delays[0] < limit else 0.0


def _require_known(dialect: str, chain: "Chain", is_chain: bool) -> None:
    """Refuses what a simulator's importer rejects or misreads."""
    if dialect != "nir" and "delays" in chain:
        raise ValueError(
            f"{dialect} has no delays: a layer's inputs must share one, and a loop's must be pulse"
        )
    if dialect != "nir" and not is_chain:
        raise ValueError(f"{dialect} takes only a chain of layers, without further synapses")
    for kind in (type(node).__name__ for node in chain.values()):
        if kind in _UNKNOWN_NODES.get(dialect, ()):
            raise ValueError(f"{dialect} has no {kind} node")


def _looped(neurons: "NIRNode", chain: "Chain", shape: Shape) -> "NIRGraph":
    nir = import_extra("nir")
    ports = {"input": nir.Input(np.array(shape)), "output": nir.Output(np.array(shape))}
    edges = list(pairwise(["input", "lif", *chain, "lif", "output"]))
    return nir.NIRGraph(ports | {"lif": neurons} | chain, edges, type_check=False)


def _chain(synapses: Synapses, shape: Shape, scale: PerChannel, bias: PerChannel) -> "Chain":
    """The nodes of one projection from a signal of this shape."""
    nir, weights, chain = import_extra("nir"), synapses.weights, {}
    if isinstance(weights, Pool) and len(shape) == 3 and weights.input_shape == shape:
        chain["pool"] = nir.SumPool2d(*np.array([weights.size, weights.size, (0, 0)]))
        shape, weights = weights._pooled_shape, weights.weights
    if isinstance(weights, Conv) and not np.ptp(synapses.delays):
        by_channel = np.reshape([scale, bias], (2, len(weights.kernel), -1))
        if not np.ptp(by_channel, 2).any():
            if delay := float(synapses.delays.max()):
                chain["delays"] = nir.Delay(np.full(shape, delay / 1000))
            scale, bias = by_channel[..., 0]
            layout = weights.input_shape[1:], weights.stride, weights.padding, weights.dilation
            sides, *steps = (x if len(x) > 1 else x[0] for x in layout)
            kind = nir.Conv2d if len(weights.stride) == 2 else nir.Conv1d
            kernel = (scale * np.asarray(weights.kernel).T).T
            return chain | {"weights": kind(sides, kernel, *steps, groups=1, bias=bias)}
    if len(shape) > 1:  # counted from the end, it also suits a batch
        chain["flatten"] = nir.Flatten(np.array(shape), -len(shape))
    matrices = replaced(synapses, weights=weights)._as_matrices("to_nir")
    return chain | _by_channels(matrices, scale, bias)


def _by_channels(synapses: Synapses, scale: PerChannel, bias: PerChannel) -> "Chain":
    """NIR delays channels, so each distinct pair of a source and a delay gets one."""
    nir, weights = import_extra("nir"), np.asarray(synapses.weights)
    post, pre = np.indices(weights.shape)
    pairs, channels = np.unique(pre + 1j * np.asarray(synapses.delays), return_inverse=True)
    sources, delays, is_copied = pairs.real, pairs.imag / 1000, len(pairs) > weights.shape[1]
    if is_copied and len(delays) * max(weights.shape) > _MOST_MATRIX_ENTRIES:
        raise ValueError(f"its {len(delays):,} distinct delays need too large a matrix: round them")
    matrix, chain = np.zeros((len(weights), len(delays))), {}
    matrix[post, channels] = scale[:, None] * weights
    if is_copied:
        chain["copies"] = nir.Linear(1.0 * (sources[:, None] == np.arange(weights.shape[1])))
    if delays.any():
        chain["delays"] = nir.Delay(delays)
    return chain | {"weights": nir.Affine(matrix, bias) if bias.any() else nir.Linear(matrix)}

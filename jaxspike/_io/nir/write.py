"""Writes a network of LIF layers as a graph of the Neuromorphic Intermediate Representation."""

import io
import os
from typing import Any

import numpy as np

from ..._common.foreign import optional
from ..._model.layer import Layer
from ..._model.network import Network, tied
from ..._model.synapses import Synapses
from ..._model.usable import usable
from ...kernels import AdaptiveAHP, Alpha, DoubleExponential, ExponentialAHP
from ..write import write_atomically
from .neurons import START_KEY
from .timing import UNIT_KEY

_LIFETIMES = 12  # time constants, after which forgetting a spike changes less than 1e-4 of it
_LARGEST = 2**27  # entries of a matrix that gives each synapse its own channel


def to_nir(network: Network, path: str | os.PathLike | None = None) -> Any:
    """A `nir.NIRGraph` of `CubaLIF` nodes, also written to `path` if given. Needs the `nir` extra.

    A readout becomes a `CubaLI` node. Layers such as those of `Layer.lif` can be expressed; others
    are refused, with the reason. NIR delays channels and not synapses, so each distinct delay of
    an input gets a channel.
    """
    nir = optional("nir")
    network = tied(usable(network))
    nodes = {"input": nir.Input(np.array([network.layers[0].weights.shape[1]]))}
    edges: list[tuple[str, str]] = []

    def connect(source: str, target: str, prefix: str, synapses: Synapses) -> None:
        stages = {f"{prefix}_{key}": x for key, x in _stages(nir, synapses).items()}
        nodes.update(stages)
        edges.extend(zip([source, *stages], [*stages, target]))

    last = "input"
    for index, layer in enumerate(network.layers):
        name = f"layer{index}"
        try:
            nodes[name] = nir.CubaLIF(**_membranes(layer), **_levels(layer, network.memory))
            connect(last, name, name, layer)
            if layer.recurrent is not None:
                connect(name, name, f"{name}_recurrent", layer.recurrent)
        except ValueError as error:
            raise ValueError(f"NIR cannot express layers[{index}]: {error}") from None
        last = name
    if network.readout is not None:
        layer = network.readout._as_layer()
        nodes["readout"] = nir.CubaLI(**_membranes(layer))
        connect(last, "readout", "readout", layer)
        last = "readout"
    nodes["output"] = nir.Output(np.array([layer.size]))
    graph = nir.NIRGraph(nodes, [*edges, (last, "output")], metadata={UNIT_KEY: "s"})
    if path is not None:
        file = io.BytesIO()
        nir.write(file, graph)
        write_atomically(path, file.getvalue())
    return graph


def _membranes(layer: Layer) -> dict[str, Any]:
    """The fields that a `CubaLIF` and a `CubaLI` share."""
    if layer.terms:
        raise ValueError("it has n-ary terms")
    pairs = np.concatenate([_time_constants(part) for part in layer._synapses], 2)
    if not np.allclose(pairs, pairs[..., :1], rtol=1e-6, atol=0):
        raise ValueError("the synapses of one neuron have different time constants")
    tau_mem, tau_syn = pairs[..., 0] / 1000
    # With w_in = tau_syn, a spike makes the current jump by its weight.
    fields = {"tau_syn": tau_syn, "tau_mem": tau_mem, "w_in": tau_syn, "r": _by_neuron(layer, 1)}
    if layer.bias is None or layer.filtered_bias:
        return fields | {"v_leak": _by_neuron(layer, 0)}
    return fields | {"v_leak": _by_neuron(layer, layer.bias), "metadata": {START_KEY: 0.0}}


def _levels(layer: Layer, memory: float) -> dict[str, np.ndarray]:
    ahp, taus = layer.ahp, _time_constants(layer)
    if isinstance(ahp, AdaptiveAHP):
        raise ValueError("it has adaptation")
    if not isinstance(ahp, ExponentialAHP) or not np.allclose(ahp.tau, taus[0, :, 0]):
        raise ValueError("its AHP is not a reset that decays with tau_mem")
    if np.any(layer.refractory):
        raise ValueError("it has a refractory period")
    if memory < _LIFETIMES * taus.max() + float(layer.delays.max()):
        raise ValueError(f"a memory of {memory:g} ms cuts its PSPs short")
    threshold = _by_neuron(layer, layer.threshold)
    return {"v_threshold": threshold, "v_reset": threshold - _by_neuron(layer, ahp.amplitude)}


def _by_neuron(layer: Layer, value: Any) -> np.ndarray:
    return np.broadcast_to(np.asarray(value, float), layer.size).copy()


def _time_constants(synapses: Synapses) -> np.ndarray:
    psp = synapses.psp
    if not isinstance(psp, Alpha | DoubleExponential):
        raise ValueError(f"its PSP is {type(psp).__name__}, not DoubleExponential or Alpha")
    pair = (psp.tau, psp.tau) if isinstance(psp, Alpha) else (psp.tau_mem, psp.tau_syn)
    return np.array([np.broadcast_to(tau, synapses.weights.shape) for tau in pair], float)


def _stages(nir: Any, synapses: Synapses) -> dict[str, Any]:
    weights, delays = (
        np.asarray(synapses.weights, float),
        np.asarray(synapses._each_delay, float) / 1000,
    )

    def summed(matrix: np.ndarray) -> Any:
        if not isinstance(synapses, Layer) or synapses.bias is None or not synapses.filtered_bias:
            return nir.Linear(matrix)
        w_in = _time_constants(synapses)[1, :, 0] / 1000
        return nir.Affine(matrix, _by_neuron(synapses, synapses.bias) / w_in)

    if not delays.any():
        return {"weights": summed(weights)}
    if (delays == delays[:1]).all():
        return {"delays": nir.Delay(delays[0]), "weights": summed(weights)}
    post, pre = np.indices(weights.shape)
    channels, places = np.unique(
        np.column_stack([pre.ravel(), delays.ravel()]), axis=0, return_inverse=True
    )
    if len(channels) * max(weights.shape) > _LARGEST:
        raise ValueError(
            f"its {len(channels):,} distinct delays need too large a matrix: round them"
        )
    summing = np.zeros((len(weights), len(channels)))
    summing[post.ravel(), places.ravel()] = weights.ravel()
    copies = nir.Linear(np.eye(weights.shape[1])[channels[:, 0].astype(int)])
    return {"copies": copies, "delays": nir.Delay(channels[:, 1]), "weights": summed(summing)}

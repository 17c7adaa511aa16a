"""Writes a network of LIF layers as a graph of the Neuromorphic Intermediate Representation."""

import io
import os
from typing import Any

import numpy as np

from ..._common.foreign import optional
from ..._model.layer import Layer, Synapses
from ..._model.network import Network, tied
from ..._model.usable import usable
from ...kernels import Alpha, DoubleExponential, ExponentialAHP
from ..write import write_atomically
from .timing import UNIT_KEY

_LIFETIMES = 12  # time constants, after which forgetting a spike changes less than 1e-4 of it
_LARGEST = 2**27  # entries of a matrix that gives each synapse its own channel


def to_nir(network: Network, path: str | os.PathLike | None = None) -> Any:
    """A `nir.NIRGraph` of `CubaLIF` nodes, also written to `path` if given. Needs the `nir` extra.

    Layers such as those of `Layer.lif` can be expressed; others are refused, with the reason.
    NIR delays channels and not synapses, so each distinct delay of an input gets a channel.
    """
    nir = optional("nir")
    network = usable(network)
    if network.readout is not None:
        raise ValueError("a readout cannot be exported to NIR: export Network(network.layers)")
    nodes = {"input": nir.Input(np.array([network.layers[0].weights.shape[1]]))}
    edges: list[tuple[str, str]] = []
    before = "input"
    for index, layer in enumerate(tied(network).layers):
        name = f"layer{index}"
        try:
            nodes[name] = _neurons(nir, layer, network.memory)
            for source, prefix, part in zip((before, name), ("", "recurrent_"), layer._projections):
                stages = {f"{name}_{prefix}{key}": x for key, x in _stages(nir, part).items()}  # type: ignore[arg-type]
                nodes |= stages
                edges += zip([source, *stages], [*stages, name])
        except ValueError as error:
            raise ValueError(f"NIR cannot express layers[{index}]: {error}") from None
        before = name
    nodes["output"] = nir.Output(np.array([network.layers[-1].size]))
    graph = nir.NIRGraph(nodes, [*edges, (before, "output")], metadata={UNIT_KEY: "s"})
    if path is not None:
        file = io.BytesIO()
        nir.write(file, graph)
        write_atomically(path, file.getvalue())
    return graph


def _neurons(nir: Any, layer: Layer, memory: float) -> Any:
    def by_neuron(value: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, float), layer.size).copy()

    if layer.terms:
        raise ValueError("it has n-ary terms")
    pairs = np.concatenate([_time_constants(part) for part in layer._projections], 2)  # type: ignore[arg-type]
    if not np.allclose(pairs, pairs[..., :1], rtol=1e-6, atol=0):
        raise ValueError("the synapses of one neuron have different time constants")
    tau_mem, tau_syn = pairs[..., 0]
    if not isinstance(layer.ahp, ExponentialAHP) or not np.allclose(
        by_neuron(layer.ahp.tau), tau_mem
    ):
        raise ValueError("its AHP is not a reset that decays with tau_mem")
    if np.any(layer.refractory):
        raise ValueError("it has a refractory period")
    if memory < _LIFETIMES * pairs.max() + float(layer.delays.max()):
        raise ValueError(f"a memory of {memory:g} ms cuts its PSPs short")
    threshold, ones = by_neuron(layer.threshold), by_neuron(1)
    levels = {"v_threshold": threshold, "v_reset": threshold - by_neuron(layer.ahp.amplitude)}
    # With w_in = tau_syn, a spike makes the current jump by its weight.
    seconds = {"tau_syn": tau_syn / 1000, "tau_mem": tau_mem / 1000, "w_in": tau_syn / 1000}
    return nir.CubaLIF(r=ones, v_leak=0 * ones, **levels, **seconds)


def _time_constants(synapses: Synapses) -> np.ndarray:
    psp = synapses.psp
    if not isinstance(psp, Alpha | DoubleExponential):
        raise ValueError(f"its PSP is {type(psp).__name__}, not DoubleExponential or Alpha")
    pair = (psp.tau, psp.tau) if isinstance(psp, Alpha) else (psp.tau_mem, psp.tau_syn)
    return np.array([np.broadcast_to(tau, synapses.weights.shape) for tau in pair], float)


def _stages(nir: Any, synapses: Synapses) -> dict[str, Any]:
    weights, delays = np.asarray(synapses.weights, float), np.asarray(synapses.delays, float) / 1000
    if not delays.any():
        return {"weights": nir.Linear(weights)}
    if (delays == delays[:1]).all():
        return {"delays": nir.Delay(delays[0]), "weights": nir.Linear(weights)}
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
    return {"copies": copies, "delays": nir.Delay(channels[:, 1]), "weights": nir.Linear(summing)}

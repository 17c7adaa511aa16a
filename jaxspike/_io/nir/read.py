"""`from_nir`: reads a graph of the Neuromorphic Intermediate Representation as a network."""

import os
import warnings
from typing import TYPE_CHECKING

from ..._common.checks import require_positive
from ..._common.foreign import import_extra
from ..._common.times import milliseconds
from ..._common.units import require_unit
from ..._model.network import Network
from ..errors import blaming
from .graph import Graph
from .layers import Population
from .timing import timing_of

if TYPE_CHECKING:
    from nir import NIRGraph


def from_nir(
    graph: "NIRGraph | str | os.PathLike[str]",
    *,
    pulse: float | None = None,
    unit: str | None = None,
) -> Network:
    """The network that a NIR graph of LIF layers describes. Needs the `nir` extra.

    NIR's `CubaLIF` neurons, with the input spikes S, follow

        τ_syn dI/dt = −I + w_in S
        τ_mem dv/dt = v_leak − v + r I

    `Linear`, `Affine`, `Scale`, `Delay` and `Flatten` nodes may lie between the neurons, and may
    loop back to the same layer. Last neurons that never fire become the network's `readout`.
    A bias begins at time zero. Anything else gets a warning or is refused, with the node and why.

    Args:
        graph: A `nir.NIRGraph`, or the path of a file.
        pulse: The step, in ms, of the simulator that wrote the graph: 0.1 for snnTorch. A spike
            lasts that long, and takes that long around a loop without a delay. Without it, a
            spike is a Dirac pulse, which `LIF` nodes cannot take.
        unit: Of the graph's times: "s", "ms" or "us". By default, the one that the graph's
            metadata states, or else seconds.

    Returns:
        A `Network` with one layer for each node of spiking neurons, and with times in ms.

    Examples:
        >>> import nir
        >>> import numpy as np
        >>> import jaxspike as js
        >>> one = np.ones(1)
        >>> neuron = nir.CubaLIF(
        ...     tau_syn=0.005 * one, tau_mem=0.02 * one, w_in=0.005 * one,
        ...     r=one, v_leak=0 * one, v_threshold=one,
        ... )
        >>> graph = nir.NIRGraph.from_list(nir.Linear(np.array([[4.0, -1.0]])), neuron)
        >>> (layer,) = js.from_nir(graph).layers
        >>> layer.weights.tolist(), layer.psp.tau_mem.item()
        ([[4.0, -1.0]], 20.0)
    """
    require_unit(unit)
    if pulse is not None:
        pulse = require_positive(milliseconds(pulse, "pulse"), "pulse")
    if isinstance(graph, str | os.PathLike):
        nir = import_extra("nir")
        with blaming(graph):
            wiring = Graph(nir.read(graph, type_check=False))
            network = _build_network(wiring, unit, pulse)
    else:
        wiring = Graph(graph)
        network = _build_network(wiring, unit, pulse)
    for message in wiring.warnings:
        warnings.warn(message, stacklevel=2)
    return network


def _build_network(graph: Graph, unit: str | None, pulse: float | None) -> Network:
    timing = timing_of(graph, unit, pulse)
    spiking = [Population(graph, name, signal, timing) for name, signal in graph.chain().items()]
    has_readout = len(spiking) > 1 and spiking[-1].is_readout(before=spiking[-2])
    readout = spiking.pop().as_readout() if has_readout else None
    kinds = [graph.kind(population.name) for population in spiking]
    if not has_readout and timing.step and kinds[-2:] == ["CubaLIF", "LIF"]:
        graph.warn(
            spiking[-1].name,
            'it loads as neurons that fire and reset, since reset_mechanism="none" leaves no trace '
            "in a graph. If it is a readout, set its v_threshold to infinity",
        )
    return Network([population.as_layer() for population in spiking], readout=readout)

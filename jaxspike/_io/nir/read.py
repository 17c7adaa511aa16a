"""`from_nir`: reads a graph of the Neuromorphic Intermediate Representation as a network."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING

import numpy as np

from ..._common.units import require_unit
from ..._model.network import Network
from ..errors import blaming
from .graph import Graph, read_graph
from .layers import Population
from .neurons import neurons_of
from .timing import Timing, checked_pulse, timing_of

if TYPE_CHECKING:
    from nir import NIRGraph


def from_nir(
    graph: "NIRGraph | str | os.PathLike[str]",
    *,
    pulse: float | None = None,
    unit: str | None = None,
    reset: str | Mapping[str, str] | None = None,
    reset_delay: bool = True,
    dialect: str | None = None,
) -> Network:
    """The network that a NIR graph describes. Needs the `nir` extra.

    Each `CubaLIF`, `LIF` or `IF` node becomes a layer, and last neurons that never fire become the
    readout. Matrices, convolutions, pooling and delays may join them in any way. What cannot be
    followed is refused, with the node and the reason.

    Args:
        graph: A `nir.NIRGraph`, or the path of a file.
        pulse: The step, in ms, of the simulator that wrote the graph. A spike lasts that long, and
            takes that long around a loop without a delay. By default it is the step that the
            constants reveal, and if there is none a spike is a Dirac pulse.
        unit: Of the graph's times: "s", "ms" or "us". By default, the one that the graph's
            metadata states, or else seconds.
        reset: "subtract", "zero" for the node's `v_reset`, or "none" for a readout; or a dict of
            these by the names of nodes. By default, what the graph or its dialect says.
        reset_delay: As in snnTorch, whose graphs do not record it.
        dialect: "snntorch", "norse" or "rockpool" to follow that simulator's steps, or "nir" for
            NIR's equations as they stand. By default it is told from the constants.

    Returns:
        A `Network`, with times in ms.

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
    pulse = checked_pulse(pulse, dialect)
    is_path = isinstance(graph, str | os.PathLike)
    with blaming(graph) if is_path else nullcontext():
        wiring = Graph(read_graph(graph) if is_path else graph)
        return _network(wiring, timing_of(wiring, unit, pulse, dialect), reset, reset_delay)


def _network(
    graph: Graph, timing: Timing, reset: str | Mapping[str, str] | None, reset_delay: bool
) -> Network:
    by_name, for_all = (reset, None) if isinstance(reset, Mapping) else ({}, reset)
    if unknown := by_name.keys() - set(graph.neurons):
        raise ValueError(f"reset names {sorted(unknown)}, but the neurons are {graph.neurons}")
    layers, readout, before = [], None, None
    for name in graph.neurons:
        node, reset = graph.nodes[name], by_name.get(name, for_all)
        is_last = name == graph.neurons[-1]
        with graph.blaming(name):
            neurons = neurons_of(node, graph.size(name), timing, reset, reset_delay)
            population = Population(graph, name, neurons, timing)
            if is_last and before and name not in by_name and population.is_out_of_reach(before):
                neurons = neurons_of(node, graph.size(name), timing, "none", reset_delay)
                population = Population(graph, name, neurons, timing)
            if timing.pulse is None and not timing.is_dirac:
                population.require_plausible_spikes()
            if is_last and np.isinf(neurons.threshold).all():
                readout = population.as_readout()
            else:
                has_width = timing.dialect == "nir" and not (timing.is_dirac or reset)
                layers.append(population.as_layer(timing.pulse if has_width else None))
        before = neurons
    return Network(layers, readout=readout)

"""Reads a graph of the Neuromorphic Intermediate Representation as a network."""

import os
import warnings
from typing import Any

import numpy as np

from ..._common.checks import require_positive
from ..._common.foreign import optional
from ..._common.times import milliseconds
from ..._common.units import require_unit
from ..._model.layer import Layer
from ..._model.network import Network
from ..errors import blaming
from .graph import Graph
from .layers import Stage
from .timing import timing_of

_LIFETIMES = 30  # time constants that a spike is remembered for; NIR never forgets


def from_nir(graph: Any, *, pulse: float | None = None, unit: str | None = None) -> Network:
    """The network that a NIR graph of LIF layers describes. Needs the `nir` extra.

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
    """
    require_unit(unit)
    if pulse is not None:
        pulse = require_positive(milliseconds(pulse, "pulse"), "pulse")
    if isinstance(graph, str | os.PathLike):
        nir = optional("nir")
        with blaming(graph):
            wiring = Graph(nir.read(graph, type_check=False))
            network = _network(wiring, unit, pulse)
    else:
        wiring = Graph(graph)
        network = _network(wiring, unit, pulse)
    for doubt in wiring.doubts:
        warnings.warn(doubt, stacklevel=2)
    return network


def _network(graph: Graph, unit: str | None, pulse: float | None) -> Network:
    timing = timing_of(graph, unit, pulse)
    stages = [Stage(graph, name, signal, timing) for name, signal in graph.chain().items()]
    has_readout = len(stages) > 1 and stages[-1].is_readout(stages[-2])
    readout = stages.pop().readout() if has_readout else None
    kinds = [graph.kind(stage.name) for stage in stages]
    if not has_readout and timing.step and kinds[-2:] == ["CubaLIF", "LIF"]:
        graph.doubt(
            stages[-1].name,
            'it loads as neurons that fire and reset, since reset_mechanism="none" leaves no trace '
            "in a graph. If it is a readout, set its v_threshold to infinity",
        )
    layers = [stage.layer() for stage in stages]
    return Network(layers, max(500.0, *map(_lifetime, layers)) + (pulse or 0), readout=readout)


def _lifetime(layer: Layer) -> float:
    slowest = max(layer.ahp.tau.max(), np.max(getattr(layer.psp, "tau_syn", 0)))  # type: ignore[attr-defined]
    delays = (x.delays.max() for x in (layer, layer.recurrent) if x is not None)
    return _LIFETIMES * float(slowest) + float(max(delays))

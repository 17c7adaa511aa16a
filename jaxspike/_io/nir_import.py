"""Reads a graph of the Neuromorphic Intermediate Representation as a network.

NIR counts in seconds, and a spike is a Dirac pulse. So a spike through weight `w` makes the
current of a `CubaLIF` jump by `w_in * w / tau_syn`, with `tau_syn` in seconds.
"""

import os
from typing import Any, NamedTuple

import numpy as np

from .._common.checks import require_positive
from .._common.foreign import optional
from .._model.layer import Layer, Synapses, recognise_lif
from .._model.network import Network
from ..kernels import DoubleExponential, Pulse, Reset
from .errors import blaming

_NEURONS = ("CubaLIF", "LIF")
_LIFETIMES = 30  # time constants that a spike is remembered for; NIR never forgets


class _Paths(NamedTuple):
    """How the spikes of one source reach a node: `[to, from]`, with delays in seconds."""

    weights: np.ndarray
    delays: np.ndarray


class _Signal(NamedTuple):
    sources: dict[str, _Paths]
    bias: Any


def from_nir(graph: Any, *, pulse: float | None = None) -> Network:
    """The network that a NIR graph of current-based LIF layers describes. Needs the `nir` extra.

    `Linear`, `Affine`, `Scale` and `Delay` nodes may lie between the neurons, and may loop back
    to the same layer. Neurons start at rest. Anything else is refused, with the node and why.

    Args:
        graph: A `nir.NIRGraph`, or the path of a file.
        pulse: For `LIF` nodes, which have no synaptic current: a spike is then a unit current
            that lasts this many ms, as it is in a simulator with that time step.
    """
    if not isinstance(graph, str | os.PathLike):
        return _Graph(graph, pulse).network()
    nir = optional("nir")
    with blaming(graph):
        return _Graph(nir.read(graph, type_check=False), pulse).network()


class _Graph:
    def __init__(self, graph: Any, pulse: float | None) -> None:
        self.nodes, self.edges = graph.nodes, [tuple(edge) for edge in graph.edges]
        self.pulse = None if pulse is None else require_positive(pulse, "pulse")
        known = ("Input", "Output", "Linear", "Affine", "Scale", "Delay", *_NEURONS)
        for name in self.nodes:
            if self.kind(name) not in known:
                raise self.refusal(name, f"only these nodes are supported: {', '.join(known)}")

    def kind(self, name: str) -> str:
        return type(self.nodes[name]).__name__

    def refusal(self, name: str, reason: str) -> ValueError:
        return ValueError(f"node {name!r} ({self.kind(name)}): {reason}")

    def network(self) -> Network:
        ends = [[x for x in self.nodes if self.kind(x) == kind] for kind in ("Input", "Output")]
        if [len(names) for names in ends] != [1, 1]:
            raise ValueError("the graph must have one Input node and one Output node")
        feeding = [source for source, target in self.edges if target == ends[1][0]]
        if len(feeding) != 1 or self.kind(feeding[0]) not in _NEURONS:
            raise self.refusal(ends[1][0], "it must follow one layer of spiking neurons directly")
        name = feeding[0]
        chain: dict[str, _Signal] = {}
        while name != ends[0][0]:
            signal = self.entering(name, ())
            before = set(signal.sources) - {name}
            if len(before) != 1 or before <= set(chain):
                raise self.refusal(name, "a layer takes spikes from the one before it and itself")
            chain[name] = signal
            (name,) = before
        for name in self.nodes:
            if self.kind(name) in _NEURONS and name not in chain:
                raise self.refusal(name, "it is not on the way from the input to the output")
        layers = [self.layer(name, signal) for name, signal in reversed(chain.items())]
        lifetimes = [
            _LIFETIMES * float(max(x.ahp.tau.max(), np.max(getattr(x.psp, "tau_syn", 0))))  # type: ignore[attr-defined]
            + max(float(part.delays.max()) for part in x._projections)  # type: ignore[union-attr]
            for x in layers
        ]
        return Network(layers, max(500.0, *lifetimes) + (self.pulse or 0))

    def entering(self, name: str, visited: tuple[str, ...]) -> _Signal:
        """The sum of all that flows into a node."""
        sources: dict[str, _Paths] = {}
        bias = 0.0
        for signal in (self.leaving(x, visited) for x, target in self.edges if target == name):
            bias = bias + signal.bias
            for source, paths in signal.sources.items():
                both = [paths, sources[source]] if source in sources else [paths]
                weights, delays = (np.stack(x) for x in zip(*both))
                sources[source] = _Paths(weights.sum(0), self.one_delay(name, weights, delays))
        return _Signal(sources, bias)

    def leaving(self, name: str, visited: tuple[str, ...]) -> _Signal:
        node, kind = self.nodes[name], self.kind(name)
        if kind in ("Input", *_NEURONS):
            size = int(np.prod(node.output_type["output"]))
            return _Signal({name: _Paths(np.eye(size), np.zeros((size, size)))}, np.zeros(size))
        if name in visited or kind == "Output":
            raise self.refusal(name, "it lies on a loop without neurons, or after the output")
        sources, bias = self.entering(name, (*visited, name))
        if kind == "Delay":
            delay = np.reshape(node.delay, (-1, 1))
            return _Signal({x: _Paths(w, d + delay) for x, (w, d) in sources.items()}, bias)
        matrix = (
            np.diag(np.ravel(node.scale)) if kind == "Scale" else np.asarray(node.weight, float)
        )
        if matrix.ndim != 2 or matrix.shape[1] != np.size(bias):
            raise self.refusal(name, f"weights of shape {matrix.shape} do not fit its input")

        def through(paths: _Paths) -> _Paths:
            rows = (np.flatnonzero(row) for row in matrix)
            delays = [self.one_delay(name, paths.weights[x], paths.delays[x]) for x in rows]
            return _Paths(matrix @ paths.weights, np.array(delays))

        bias = matrix @ bias + np.ravel(getattr(node, "bias", 0.0))
        return _Signal({source: through(paths) for source, paths in sources.items()}, bias)

    def one_delay(self, name: str, weights: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Of the paths along the first axis, which merge into one synapse."""
        longest = delays.max(0, initial=0, where=weights != 0)
        if ((weights != 0) & ~np.isclose(delays, longest, atol=0)).any():
            raise self.refusal(name, "it joins the same two neurons by paths of different delays")
        return longest

    def layer(self, name: str, signal: _Signal) -> Layer:
        node, is_cuba = self.nodes[name], self.kind(name) == "CubaLIF"

        def constant(field: str) -> np.ndarray:
            value = getattr(node, field, None)
            return np.ravel(np.asarray(0.0 if value is None else value, float))

        gain = constant("r") * (constant("w_in") if is_cuba else 1)
        rest, threshold = constant("v_leak") + gain * signal.bias, constant("v_threshold")
        if (rest >= threshold).any():
            raise self.refusal(
                name, "it rests at or above its threshold, so it fires without input"
            )
        if (constant("v_reset") >= threshold).any():
            raise self.refusal(name, "it resets to its threshold or above")
        if not is_cuba and self.pulse is None:
            raise self.refusal(
                name,
                "without a synaptic current a spike makes the potential jump past the threshold, "
                "and the reset is then no fixed drop: give pulse, a spike's length in ms",
            )
        try:
            tau = 1000 * constant("tau_mem" if is_cuba else "tau")
            if is_cuba:
                gain = gain / constant("tau_syn")
                psp: Any = DoubleExponential(tau[:, None], 1000 * constant("tau_syn")[:, None])
            else:
                psp = Pulse(tau[:, None], self.pulse or 0.0)
            parts = {
                source == name: (
                    gain[:, None] * weights,
                    np.where(weights == 0, 1.0, 1000 * delays),
                    psp,
                )
                for source, (weights, delays) in signal.sources.items()
            }
            ahp, recurrent = Reset(threshold - constant("v_reset"), tau), parts.get(True)
            feedback = None if recurrent is None else Synapses(*recurrent)
            layer = Layer(*parts[False], ahp, threshold - rest, 0.0, recurrent=feedback)
            return recognise_lif(layer)
        except ValueError as error:
            raise self.refusal(name, str(error)) from error

"""The wiring of a NIR graph: which neurons follow which, through what weights and delays.

Between two nodes of neurons a graph may have any number of linear nodes and delays. They are
collapsed here into one weight and one delay for each pair of neurons, and one constant input.
"""

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from nir import NIRGraph, NIRNode

# Kinds of node, by the names of their classes.
SPIKING = ("CubaLIF", "LIF")
NEURONS = (*SPIKING, "CubaLI", "LI")
_SUPPORTED = ("Input", "Output", "Linear", "Affine", "Scale", "Delay", "Flatten", *NEURONS)


class Connections(NamedTuple):
    """How the spikes of one source reach the channels of a node."""

    weights: Float[np.ndarray, "post pre"]
    delays: Float[np.ndarray, "post pre"]  # in the graph's unit of time


class Signal(NamedTuple):
    """What flows along an edge: the spikes of some sources, and a constant."""

    sources: dict[str, Connections]  # by the name of the input node, or of a node of neurons
    bias: Float[np.ndarray, " post"]

    @property
    def size(self) -> int:
        """The number of channels."""
        return self.bias.size


class Graph:
    """A NIR graph with its sub-graphs spliced in. Their nodes are named `outer.inner`.

    Attributes:
        warnings: What was found inexact or doubtful so far, for `from_nir` to issue.
    """

    def __init__(self, graph: "NIRGraph") -> None:
        if type(graph).__name__ != "NIRGraph":
            raise ValueError(f"graph must be a nir.NIRGraph or a path, not {type(graph).__name__}")
        self.metadata = graph.metadata
        self.nodes: dict[str, NIRNode] = {}
        self.edges: list[tuple[str, str]] = []
        self.warnings: list[str] = []
        self._splice(graph, prefix="")
        self._nested = set(self.nodes) - set(graph.nodes)
        for name in self.nodes:
            if self.kind(name) not in _SUPPORTED:
                raise self.error(name, f"only these nodes are supported: {', '.join(_SUPPORTED)}")
        for (source, target), count in Counter(self.edges).items():
            if not {source, target} <= set(self.nodes):
                raise ValueError(f"the edge {source!r} -> {target!r} names a node that is absent")
            if count > 1:
                self.warn(target, f"its edge from {source!r} is listed, and counts, {count} times")

    def kind(self, name: str) -> str:
        """The name of a node's class."""
        return type(self.nodes[name]).__name__

    def error(self, name: str, reason: str) -> ValueError:
        """An error that names the node at fault, for the caller to raise."""
        return ValueError(f"node {name!r} ({self.kind(name)}): {reason}")

    def warn(self, name: str, reason: str) -> None:
        """Records a warning about a node."""
        self.warnings.append(str(self.error(name, reason)))

    def values(self, name: str, field: str, size: int) -> Float[np.ndarray, " channels"]:
        """A field of a node, with one value for each of `size` channels."""
        values = np.ravel(np.asarray(getattr(self.nodes[name], field), float))
        if values.size not in (1, size):
            raise self.error(name, f"its {field} has {values.size} values for {size} channels")
        return np.broadcast_to(values, size)

    def chain(self) -> dict[str, Signal]:
        """The nodes of neurons from the first to the last, each with the signal that enters it."""
        input_node, output_node = self._input_and_output()
        name = self._neurons_before(output_node)
        backwards: dict[str, Signal] = {}
        while name != input_node:
            signal = self._signal_into(name)
            before = set(signal.sources) - {name}
            if len(before) != 1 or before <= set(backwards):
                raise self.error(name, "a layer takes spikes from the one before it and itself")
            backwards[name] = signal
            (name,) = before
        for name in self.nodes:
            if self.kind(name) in NEURONS and name not in backwards:
                raise self.error(name, "it is not on the way from the input to the output")
        return dict(reversed(backwards.items()))

    def _splice(self, graph: "NIRGraph", prefix: str) -> None:
        """Adds the nodes and the edges of a graph, and those of its sub-graphs."""

        def port(name: str, kind: str) -> str:
            """Where an edge ends: at a node, or at a sub-graph's `Input` or `Output` node."""
            inner_nodes = getattr(graph.nodes.get(name), "nodes", None)
            if inner_nodes is None:
                return prefix + name
            ports = [inner for inner, node in inner_nodes.items() if type(node).__name__ == kind]
            if len(ports) != 1:
                raise ValueError(f"node {prefix + name!r} (NIRGraph): it must have one {kind} node")
            return f"{prefix}{name}.{ports[0]}"

        for name, node in graph.nodes.items():
            if type(node).__name__ == "NIRGraph":
                self._splice(node, prefix=f"{prefix}{name}.")
            elif self.nodes.setdefault(prefix + name, node) is not node:
                raise self.error(prefix + name, "a node of a sub-graph has the same name")
        for source, target in graph.edges:
            self.edges.append((port(source, "Output"), port(target, "Input")))

    def _predecessors(self, name: str) -> list[str]:
        return [source for source, target in self.edges if target == name]

    def _is_outer(self, name: str, kind: str) -> bool:
        """Whether a node is the whole graph's `Input` or `Output`, and not a sub-graph's."""
        return self.kind(name) == kind and name not in self._nested

    def _input_and_output(self) -> tuple[str, str]:
        inputs = [name for name in self.nodes if self._is_outer(name, "Input")]
        outputs = [name for name in self.nodes if self._is_outer(name, "Output")]
        if len(inputs) != 1 or len(outputs) != 1:
            raise ValueError("the graph must have one Input node and one Output node")
        if self._predecessors(inputs[0]):
            raise self.error(inputs[0], "an edge leads into it")
        return inputs[0], outputs[0]

    def _neurons_before(self, output_node: str) -> str:
        """The node of neurons whose output reaches the `Output` node, as it must, unchanged."""
        signal = self._signal_into(output_node)
        name, (weights, delays) = next(iter(signal.sources.items()))
        is_identity = np.array_equal(weights, np.eye(signal.size))
        is_changed = signal.bias.any() or delays.any() or not is_identity
        if is_changed or len(signal.sources) > 1 or self.kind(name) not in NEURONS:
            raise self.error(output_node, "it must follow one layer of neurons directly")
        return name

    def _size(self, name: str, visited: tuple[str, ...] = ()) -> int:
        """The number of channels that leave a node.

        A node's constants may be scalars, so this goes back to weights or to the input to find out.
        """
        node = self.nodes[name]
        if self.kind(name) in ("Linear", "Affine"):
            return len(node.weight)
        if self._is_outer(name, "Input"):
            return int(np.prod(node.output_type["output"]))
        sources = set(self._predecessors(name)) - set(visited)
        return max((self._size(source, (*visited, name)) for source in sources), default=0)

    def _signal_into(self, name: str, visited: tuple[str, ...] = ()) -> Signal:
        """The sum of all that flows into a node. `visited` has the nodes on the way back to it."""
        signals = [self._signal_out_of(source, visited) for source in self._predecessors(name)]
        if not signals:
            raise self.error(name, "no edge leads into it")
        if len(sizes := {signal.size for signal in signals}) > 1:
            raise self.error(name, f"its inputs have different sizes: {sorted(sizes)}")
        sources: dict[str, Connections] = {}
        for signal in signals:
            for source, connections in signal.sources.items():
                if source in sources:  # it reaches the node by a second route
                    weights = np.stack([connections.weights, sources[source].weights])
                    delays = np.stack([connections.delays, sources[source].delays])
                    connections = Connections(
                        weights.sum(0), self._one_delay(name, weights, delays)
                    )
                sources[source] = connections
        return Signal(sources, np.sum([signal.bias for signal in signals], 0))

    def _signal_out_of(self, name: str, visited: tuple[str, ...]) -> Signal:
        """A node's own spikes if it has any, or else its input after the node has acted on it."""
        kind = self.kind(name)
        if kind in NEURONS or self._is_outer(name, "Input"):
            size = self._size(name)
            return Signal({name: Connections(np.eye(size), np.zeros((size, size)))}, np.zeros(size))
        if name in visited or self._is_outer(name, "Output"):
            raise self.error(name, "it lies on a loop without neurons, or after the output")
        signal = self._signal_into(name, (*visited, name))
        if kind == "Delay":
            return _delayed(signal, self.values(name, "delay", signal.size))
        if kind == "Scale":
            return _scaled(signal, self.values(name, "scale", signal.size))
        if kind in ("Linear", "Affine"):
            return self._multiplied(name, signal)
        return signal  # `Flatten` and the ports of sub-graphs pass it on

    def _multiplied(self, name: str, signal: Signal) -> Signal:
        """A signal after a `Linear` or an `Affine` node."""
        matrix = np.asarray(self.nodes[name].weight, float)
        if matrix.shape[1:] != signal.bias.shape:
            reason = f"weights of shape {matrix.shape} do not fit its {signal.size} inputs"
            raise self.error(name, reason)

        def through_matrix(before: Connections) -> Connections:
            weights = matrix @ before.weights
            if not before.delays.any():
                return Connections(weights, np.zeros_like(weights))
            delays = [
                self._one_delay(name, before.weights[summed], before.delays[summed])
                for summed in map(np.flatnonzero, matrix)  # the channels that each row adds up
            ]
            return Connections(weights, np.array(delays))

        own_bias = self.values(name, "bias", len(matrix)) if self.kind(name) == "Affine" else 0
        sources = {source: through_matrix(before) for source, before in signal.sources.items()}
        return Signal(sources, matrix @ signal.bias + own_bias)

    def _one_delay(
        self,
        name: str,
        weights: Float[np.ndarray, " routes *synapses"],
        delays: Float[np.ndarray, " routes *synapses"],
    ) -> Float[np.ndarray, "*synapses"]:
        """The delay of routes that merge into one synapse. All that have weight must share it."""
        if not (delays >= 0).all():
            raise self.error(name, "a delay on the way to it is negative or not a number")
        longest = delays.max(0, initial=0, where=weights != 0)
        if ((weights != 0) & ~np.isclose(delays, longest, atol=0)).any():
            raise self.error(name, "it joins the same two neurons by paths of different delays")
        return longest


def _delayed(signal: Signal, delay: Float[np.ndarray, " post"]) -> Signal:
    sources = {
        source: Connections(weights, delays + delay[:, None])
        for source, (weights, delays) in signal.sources.items()
    }
    return Signal(sources, signal.bias)


def _scaled(signal: Signal, scale: Float[np.ndarray, " post"]) -> Signal:
    sources = {
        source: Connections(weights * scale[:, None], delays)
        for source, (weights, delays) in signal.sources.items()
    }
    return Signal(sources, signal.bias * scale)

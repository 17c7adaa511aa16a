"""The wiring of a NIR graph: its nodes of neurons in order, and the routes between them."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from ..._common.foreign import import_extra
from .stages import PerChannel, Shape, Stage, per_channel, stage_of

if TYPE_CHECKING:
    from nir import NIRGraph, NIRNode

ORDER_KEY = "layer"  # in a node's metadata: its place among the layers
_NEURONS = ("CubaLIF", "LIF", "IF", "CubaLI", "LI")
_WEIGHTS = ("Linear", "Affine", "Scale", "Conv1d", "Conv2d", "SumPool2d", "AvgPool2d")
_SUPPORTED = ("Input", "Output", "Delay", "Flatten", *_WEIGHTS, *_NEURONS)


def read_graph(path: str | os.PathLike[str]) -> "NIRGraph":
    """As `nir.read`, whose `type_check=False` does not reach sub-graphs."""

    def unchecked(node: dict[str, Any]) -> dict[str, Any]:
        if "nodes" not in node:
            return node
        nodes = {name: unchecked(inner) for name, inner in node["nodes"].items()}
        return node | {"nodes": nodes, "type_check": False}

    nir = import_extra("nir")
    with h5py.File(path) as file:
        return nir.dict2NIRNode(unchecked(nir.serialization.hdf2dict(file["node"])))


class Graph:
    """A NIR graph with its sub-graphs spliced in. Their nodes are named `outer.inner`.

    Attributes:
        neurons: The names of the nodes of neurons, in the order of the layers.
    """

    def __init__(self, graph: "NIRGraph") -> None:
        if type(graph).__name__ != "NIRGraph":
            raise ValueError(f"graph must be a nir.NIRGraph or a path, not {type(graph).__name__}")
        self.metadata = graph.metadata
        self.nodes: dict[str, NIRNode] = {}
        self._edges: list[tuple[str, str]] = []
        self._splice(graph, prefix="")
        self.input, output = _port(graph, "Input", "the graph"), _port(graph, "Output", "the graph")
        self._require_sound_edges()
        self._stages: dict[str, Stage | None] = {}
        self._shapes: dict[str, tuple[Shape, Shape]] = {}  # of what enters and what leaves
        shape = tuple(map(int, self.nodes[self.input].output_type["output"]))
        order = self._visit(self.input, shape)
        for name in self.nodes.keys() - order:
            raise self.error(name, "no route leads to it from the input")
        self.neurons = [name for name in order if self.kind(name) in _NEURONS]
        (last, stages), *others = self.routes(output)
        if stages or others or last == self.input:
            raise self.error(output, "it must follow one layer of neurons directly")
        self.neurons.sort(key=lambda x: (x == last, self.nodes[x].metadata.get(ORDER_KEY, 0)))

    def kind(self, name: str) -> str:
        return type(self.nodes[name]).__name__

    def size(self, name: str) -> int:
        """The number of channels that leave a node."""
        return prod(self._shapes[name][1])

    def error(self, name: str, reason: object) -> ValueError:
        """An error that names the node at fault, for the caller to raise."""
        return ValueError(f"node {name!r} ({self.kind(name)}): {reason}")

    @contextmanager
    def blaming(self, name: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            if str(error).startswith("node "):  # it names a node further up already
                raise
            raise self.error(name, error) from error

    def routes(self, name: str, after: tuple[str, ...] = ()) -> Iterator[tuple[str, list[Stage]]]:
        """Each way into a node from the input or from neurons: its source, and its stages."""
        for before in self._predecessors(name):
            if before == self.input or before in self.neurons:
                yield before, []
            elif before in after:
                raise self.error(before, "it lies on a loop without neurons")
            else:
                stage = self._stages[before]
                for source, stages in self.routes(before, (*after, before)):
                    yield source, [*stages, stage] if stage else stages

    def constant_into(self, name: str) -> PerChannel:
        """What the biases on all routes add to a node's input."""
        total = np.zeros(prod(self._shapes[name][0]))
        for before in self._predecessors(name):
            if before == self.input or before in self.neurons:
                continue
            constant, stage = self.constant_into(before), self._stages[before]
            if constant.any():
                total += stage.matrix() @ constant if stage else constant
            channels = self._shapes[before][1][0] if "Conv" in self.kind(before) else total.size
            with self.blaming(before):
                bias = per_channel(self.nodes[before], "bias", channels)
            total += np.repeat(bias, total.size // channels)
        return total

    def _splice(self, graph: "NIRGraph", prefix: str) -> None:
        """Adds the nodes and the edges of a graph, and those of its sub-graphs."""

        def end(name: str, kind: str) -> str:
            node, name = graph.nodes.get(name), prefix + name
            is_graph = hasattr(node, "nodes")
            return f"{name}.{_port(node, kind, f'node {name!r} (NIRGraph)')}" if is_graph else name

        for name, node in graph.nodes.items():
            if hasattr(node, "nodes"):
                self._splice(node, prefix=f"{prefix}{name}.")
            elif self.nodes.setdefault(prefix + name, node) is not node:
                raise self.error(prefix + name, "a node of a sub-graph has the same name")
        self._edges += [(end(a, "Output"), end(b, "Input")) for a, b in graph.edges]

    def _require_sound_edges(self) -> None:
        for (source, target), count in Counter(self._edges).items():
            if not {source, target} <= self.nodes.keys():
                raise ValueError(f"the edge {source!r} -> {target!r} names a node that is absent")
            if count > 1:
                raise self.error(target, f"its edge from {source!r} is listed {count} times")
            if target == self.input:
                raise self.error(target, "an edge leads into it")

    def _predecessors(self, name: str) -> list[str]:
        return [source for source, target in self._edges if target == name]

    def _visit(self, name: str, shape: Shape) -> list[str]:
        """Follows a signal on. In the nodes that it returns, only loops lead backwards."""
        with self.blaming(name):
            if self.kind(name) not in _SUPPORTED:
                raise ValueError(f"only these nodes are supported: {', '.join(_SUPPORTED)}")
            if name in self._shapes:
                if prod(first := self._shapes[name][0]) != prod(shape):
                    raise ValueError(f"its inputs have different sizes: {first} and {shape}")
                return []
            self._stages[name], result = stage_of(self.nodes[name], shape)
        self._shapes[name] = shape, result
        branches = [self._visit(target, result) for source, target in self._edges if source == name]
        return [name, *(later for branch in reversed(branches) for later in branch)]


def _port(graph: "NIRGraph", kind: str, subject: str) -> str:
    """The name of a graph's `Input` or `Output` node."""
    names = [name for name, node in graph.nodes.items() if type(node).__name__ == kind]
    if len(names) != 1:
        raise ValueError(f"{subject} must have one {kind} node")
    return names[0]

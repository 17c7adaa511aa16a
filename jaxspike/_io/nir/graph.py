"""The wiring of a NIR graph: which neurons follow which, through what weights and delays."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

SPIKING = ("CubaLIF", "LIF")
NEURONS = (*SPIKING, "CubaLI", "LI")
_KNOWN = ("Input", "Output", "Linear", "Affine", "Scale", "Delay", "Flatten", *NEURONS)


class Paths(NamedTuple):
    """How the spikes of one source reach a node: `[to, from]`, with delays in the graph's unit."""

    weights: np.ndarray
    delays: np.ndarray


class Signal(NamedTuple):
    """What flows along an edge: the spikes of some sources, by name, and a constant."""

    sources: dict[str, Paths]
    bias: np.ndarray


class Graph:
    """A NIR graph with its sub-graphs spliced in, and the `doubts` that reading it has raised."""

    def __init__(self, graph: Any) -> None:
        if type(graph).__name__ != "NIRGraph":
            raise ValueError(f"graph must be a nir.NIRGraph or a path, not {type(graph).__name__}")
        self.metadata = graph.metadata
        self.nodes: dict[str, Any] = {}
        self.edges: list[tuple[str, str]] = []
        self.doubts: list[str] = []
        self._splice(graph, "")
        self._inner = set(self.nodes) - set(graph.nodes)
        for name in self.nodes:
            if self.kind(name) not in _KNOWN:
                raise self.refusal(name, f"only these nodes are supported: {', '.join(_KNOWN)}")
        for (source, target), count in Counter(self.edges).items():
            if not {source, target} <= set(self.nodes):
                raise ValueError(f"the edge {source!r} -> {target!r} names a node that is absent")
            if count > 1:
                self.doubt(target, f"its edge from {source!r} is listed, and counts, {count} times")

    def kind(self, name: str) -> str:
        return type(self.nodes[name]).__name__

    def refusal(self, name: str, reason: str) -> ValueError:
        return ValueError(f"node {name!r} ({self.kind(name)}): {reason}")

    def doubt(self, name: str, reason: str) -> None:
        self.doubts.append(str(self.refusal(name, reason)))

    def values(self, name: str, field: str, size: int) -> np.ndarray:
        """A field of a node, with one value for each of `size` channels."""
        values = np.ravel(np.asarray(getattr(self.nodes[name], field), float))
        if values.size not in (1, size):
            raise self.refusal(name, f"its {field} has {values.size} values for {size} channels")
        return np.broadcast_to(values, size)

    def chain(self) -> dict[str, Signal]:
        """The nodes of neurons from the first to the last, each with what enters it."""
        start, end = self._ends()
        name = self._shown_by(end)
        chain: dict[str, Signal] = {}
        while name != start:
            signal = self._entering(name, ())
            before = set(signal.sources) - {name}
            if len(before) != 1 or before <= set(chain):
                raise self.refusal(name, "a layer takes spikes from the one before it and itself")
            chain[name] = signal
            (name,) = before
        for name in self.nodes:
            if self.kind(name) in NEURONS and name not in chain:
                raise self.refusal(name, "it is not on the way from the input to the output")
        return dict(reversed(chain.items()))

    def _splice(self, graph: Any, prefix: str) -> None:
        """Adds the nodes of a graph. Those of a sub-graph are named `outer.inner`."""

        def port(name: str, kind: str) -> str:
            inner = getattr(graph.nodes.get(name), "nodes", None)
            if inner is None:
                return prefix + name
            ports = [x for x, node in inner.items() if type(node).__name__ == kind]
            if len(ports) != 1:
                raise ValueError(f"node {prefix + name!r} (NIRGraph): it must have one {kind} node")
            return f"{prefix}{name}.{ports[0]}"

        for name, node in graph.nodes.items():
            if type(node).__name__ == "NIRGraph":
                self._splice(node, f"{prefix}{name}.")
            elif self.nodes.setdefault(prefix + name, node) is not node:
                raise self.refusal(prefix + name, "a node of a sub-graph has the same name")
        self.edges += [(port(a, "Output"), port(b, "Input")) for a, b in graph.edges]

    def _feeding(self, name: str) -> list[str]:
        return [source for source, target in self.edges if target == name]

    def _is_outer(self, name: str, kind: str) -> bool:
        """The `Input` and `Output` nodes of sub-graphs only pass their signal on."""
        return self.kind(name) == kind and name not in self._inner

    def _ends(self) -> tuple[str, str]:
        starts, ends = (
            [x for x in self.nodes if self._is_outer(x, y)] for y in ("Input", "Output")
        )
        if len(starts) != 1 or len(ends) != 1:
            raise ValueError("the graph must have one Input node and one Output node")
        if self._feeding(starts[0]):
            raise self.refusal(starts[0], "an edge leads into it")
        return starts[0], ends[0]

    def _shown_by(self, end: str) -> str:
        """The neurons whose output reaches the `Output` node, which it must do unchanged."""
        sources, bias = self._entering(end, ())
        name, (weights, delays) = next(iter(sources.items()))
        is_changed = bias.any() or delays.any() or not np.array_equal(weights, np.eye(bias.size))
        if is_changed or len(sources) > 1 or self.kind(name) not in NEURONS:
            raise self.refusal(end, "it must follow one layer of neurons directly")
        return name

    def _size(self, name: str, visited: tuple[str, ...] = ()) -> int:
        """The number of channels that leave a node. Scalar constants take it from their input."""
        node = self.nodes[name]
        if self.kind(name) in ("Linear", "Affine"):
            return len(node.weight)
        if self._is_outer(name, "Input"):
            return int(np.prod(node.output_type["output"]))
        sources = set(self._feeding(name)) - set(visited)
        return max((self._size(x, (*visited, name)) for x in sources), default=0)

    def _entering(self, name: str, visited: tuple[str, ...]) -> Signal:
        """The sum of all that flows into a node."""
        signals = [self._leaving(source, visited) for source in self._feeding(name)]
        if not signals:
            raise self.refusal(name, "no edge leads into it")
        if len(sizes := {signal.bias.size for signal in signals}) > 1:
            raise self.refusal(name, f"its inputs have different sizes: {sorted(sizes)}")
        sources: dict[str, Paths] = {}
        for signal in signals:
            for source, paths in signal.sources.items():
                if source in sources:
                    weights, delays = (np.stack(x) for x in zip(paths, sources[source]))
                    paths = Paths(weights.sum(0), self._one_delay(name, weights, delays))
                sources[source] = paths
        return Signal(sources, np.sum([signal.bias for signal in signals], 0))

    def _leaving(self, name: str, visited: tuple[str, ...]) -> Signal:
        kind = self.kind(name)
        if kind in NEURONS or self._is_outer(name, "Input"):
            size = self._size(name)
            return Signal({name: Paths(np.eye(size), np.zeros((size, size)))}, np.zeros(size))
        if name in visited or self._is_outer(name, "Output"):
            raise self.refusal(name, "it lies on a loop without neurons, or after the output")
        sources, bias = signal = self._entering(name, (*visited, name))
        if kind == "Delay":
            delay = self.values(name, "delay", bias.size)[:, None]
            return Signal({x: Paths(w, d + delay) for x, (w, d) in sources.items()}, bias)
        if kind == "Scale":
            scale = self.values(name, "scale", bias.size)
            scaled = {x: Paths(w * scale[:, None], d) for x, (w, d) in sources.items()}
            return Signal(scaled, bias * scale)
        return self._multiplied(name, signal) if kind in ("Linear", "Affine") else signal

    def _multiplied(self, name: str, signal: Signal) -> Signal:
        matrix = np.asarray(self.nodes[name].weight, float)
        if matrix.shape[1:] != signal.bias.shape:
            reason = f"weights of shape {matrix.shape} do not fit its {signal.bias.size} inputs"
            raise self.refusal(name, reason)

        def through(paths: Paths) -> Paths:
            weights = matrix @ paths.weights
            if not paths.delays.any():
                return Paths(weights, np.zeros_like(weights))
            rows = (np.flatnonzero(row) for row in matrix)
            delays = [self._one_delay(name, paths.weights[x], paths.delays[x]) for x in rows]
            return Paths(weights, np.array(delays))

        added = self.values(name, "bias", len(matrix)) if self.kind(name) == "Affine" else 0
        sources = {source: through(paths) for source, paths in signal.sources.items()}
        return Signal(sources, matrix @ signal.bias + added)

    def _one_delay(self, name: str, weights: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Of the paths along the first axis, which merge into one synapse."""
        if not (delays >= 0).all():
            raise self.refusal(name, "a delay on the way to it is negative or not a number")
        longest = delays.max(0, initial=0, where=weights != 0)
        if ((weights != 0) & ~np.isclose(delays, longest, atol=0)).any():
            raise self.refusal(name, "it joins the same two neurons by paths of different delays")
        return longest

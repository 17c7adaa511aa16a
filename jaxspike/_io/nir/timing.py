"""The unit of time of a NIR graph, and the step of the simulator that wrote it."""

from typing import Any, NamedTuple

import numpy as np

from ..._common.units import MILLISECONDS, settle_unit, unit_named
from .graph import NEURONS, Graph

UNIT_KEY = "time_unit"  # in a graph's metadata
_SNNTORCH_STEP = 0.1  # ms; it writes this one, whatever a step meant in training


class Timing(NamedTuple):
    """All in ms."""

    unit: float  # the length of the graph's unit of time
    pulse: float | None  # the length of a spike, as given
    step: float | None  # the step that the graph's constants reveal

    def is_stepped(self, node: Any) -> bool:
        """Whether a node is known to stand for Euler steps of the length `pulse`."""
        return self.step is not None and _agree(_steps_of(node) * self.unit, self.pulse)

    @property
    def advice(self) -> str:
        likely = f"pulse={self.step:g}" if self.step else "often 0.1 or 1"
        return f"give pulse, the step in ms of the simulator that wrote the graph ({likely})"


def timing_of(graph: Graph, unit: str | None, pulse: float | None) -> Timing:
    stated = _stated_unit(graph, unit)
    length = MILLISECONDS[stated or "s"]
    nodes = {x: node for x, node in graph.nodes.items() if graph.kind(x) in NEURONS}
    steps = {x: step for x, node in nodes.items() if (step := _evident_step(node, length, pulse))}
    if not steps:
        if stated is None:
            _doubt_seconds(graph, nodes)
        return Timing(length, pulse, None)
    name, step = next(iter(steps.items()))
    if stated is None and not _agree(step, _SNNTORCH_STEP):
        _doubt_seconds(graph, nodes)
    evidence = f"its constants are those of a simulator with a step of {step:g} ms"
    if pulse is None:
        reading = f"a spike weighs as if it lasted {length:g} ms"
        graph.doubt(name, f"{evidence}, but {reading}: give pulse={step:g}")
    elif not _agree(step, pulse):
        graph.doubt(name, f"{evidence}, so time is rescaled to make a step last pulse={pulse:g}")
        return Timing(length * pulse / step, pulse, pulse)
    return Timing(length, pulse, step)


def tau_mem_field(node: Any) -> str:
    return "tau_mem" if hasattr(node, "tau_syn") else "tau"


def _stated_unit(graph: Graph, given: str | None) -> str | None:
    if UNIT_KEY not in graph.metadata:
        return given
    word = graph.metadata[UNIT_KEY]
    if (in_file := unit_named(str(word))) is None:
        raise ValueError(f"the {UNIT_KEY} in its metadata must be s, ms or us, but is {word!r}")
    return settle_unit(in_file, given)


def _doubt_seconds(graph: Graph, nodes: dict[str, Any]) -> None:
    for name, node in nodes.items():
        taus = (getattr(node, field, 0) for field in ("tau", "tau_mem", "tau_syn"))
        if (longest := max(np.asarray(tau).max() for tau in taus)) >= 1:
            advice = 'give unit="ms" if the graph is in ms, or unit="s" if that is meant'
            return graph.doubt(name, f"it has a time constant of {longest:g} seconds: {advice}")


def _steps_of(node: Any) -> np.ndarray:
    """A simulator that adds its inputs whole writes `r = tau_mem / dt`, `w_in = tau_syn / dt`."""
    pairs = [(getattr(node, tau_mem_field(node)), node.r)]
    pairs += [(node.tau_syn, node.w_in)] if hasattr(node, "tau_syn") else []
    with np.errstate(all="ignore"):
        return np.concatenate([np.ravel(np.asarray(x, float) / np.asarray(y)) for x, y in pairs])


def _evident_step(node: Any, unit: float, pulse: float | None) -> float | None:
    steps = _steps_of(node) * unit
    step = float(f"{steps[0]:.5g}")  # without the rounding errors of float32
    if not _agree(steps, step) or np.all(np.asarray(node.r) <= 1):
        return None
    # One ratio alone fits some step, so it takes a second ratio or an expected step.
    has_two_ratios = np.any(np.asarray(getattr(node, "w_in", 1)) > 1)
    return step if has_two_ratios or _agree(step, pulse) or _agree(step, _SNNTORCH_STEP) else None


def _agree(steps: np.ndarray | float, step: float | None) -> bool:
    return step is not None and np.allclose(steps, step, rtol=1e-4, atol=0)

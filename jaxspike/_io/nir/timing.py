"""Finds the unit of time of a NIR graph, and the step of the simulator that wrote it.

NIR records neither. But a simulator that goes in steps of `dt`, and adds its inputs whole, writes
`r = tau_mem / dt` and `w_in = tau_syn / dt`. So those ratios reveal its step.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._common.units import MILLISECONDS, settle_unit, unit_named
from .graph import NEURONS, Graph

if TYPE_CHECKING:
    from nir import NIRNode

UNIT_KEY = "time_unit"  # in a graph's metadata
_SNNTORCH_STEP = 0.1  # ms; it writes this one, whatever a step meant in training


class Timing(NamedTuple):
    """How a graph's time relates to ours. All lengths are in ms."""

    unit: float  # the length of the graph's unit of time
    pulse: float | None  # the length of a spike, as the user gave it
    step: float | None  # the step that the graph's constants reveal

    def is_stepped(self, node: "NIRNode") -> bool:
        """Whether a node is known to stand for Euler steps of the length `pulse`."""
        return self.step is not None and _agree(_implied_steps(node) * self.unit, self.pulse)

    @property
    def advice(self) -> str:
        """How a message asks for the argument `pulse`."""
        likely = f"pulse={self.step:g}" if self.step else "often 0.1 or 1"
        return f"give pulse, the step in ms of the simulator that wrote the graph ({likely})"


def timing_of(graph: Graph, unit: str | None, pulse: float | None) -> Timing:
    """Settles the timing from the graph and the user's arguments, and warns where they conflict."""
    stated_unit = _stated_unit(graph, unit)
    unit_ms = MILLISECONDS[stated_unit or "s"]
    nodes = {name: node for name, node in graph.nodes.items() if graph.kind(name) in NEURONS}
    steps = {
        name: step for name, node in nodes.items() if (step := _evident_step(node, unit_ms, pulse))
    }
    if not steps:
        if stated_unit is None:
            _warn_if_not_seconds(graph, nodes)
        return Timing(unit_ms, pulse, step=None)
    name, step = next(iter(steps.items()))
    if stated_unit is None and not _agree(step, _SNNTORCH_STEP):
        _warn_if_not_seconds(graph, nodes)
    evidence = f"its constants are those of a simulator with a step of {step:g} ms"
    if pulse is None:
        effect = f"a spike weighs as if it lasted {unit_ms:g} ms"
        graph.warn(name, f"{evidence}, but {effect}: give pulse={step:g}")
    elif not _agree(step, pulse):
        graph.warn(name, f"{evidence}, so time is rescaled to make a step last pulse={pulse:g}")
        return Timing(unit_ms * pulse / step, pulse, step=pulse)
    return Timing(unit_ms, pulse, step)


def tau_mem_field(node: "NIRNode") -> str:
    """The name of the membrane's time constant, which is `tau` in a node without a current."""
    return "tau_mem" if hasattr(node, "tau_syn") else "tau"


def _stated_unit(graph: Graph, users_unit: str | None) -> str | None:
    """The unit that the metadata or the user states. If both do, they must agree."""
    if UNIT_KEY not in graph.metadata:
        return users_unit
    word = graph.metadata[UNIT_KEY]
    if (in_file := unit_named(str(word))) is None:
        raise ValueError(f"the {UNIT_KEY} in its metadata must be s, ms or us, but is {word!r}")
    return settle_unit(in_file, users_unit)


def _warn_if_not_seconds(graph: Graph, nodes: "dict[str, NIRNode]") -> None:
    """Warns at the first time constant of a second or more, which suggests a graph in ms."""
    for name, node in nodes.items():
        taus = (getattr(node, field, 0) for field in ("tau", "tau_mem", "tau_syn"))
        if (longest := max(np.asarray(tau).max() for tau in taus)) >= 1:
            advice = 'give unit="ms" if the graph is in ms, or unit="s" if that is meant'
            graph.warn(name, f"it has a time constant of {longest:g} seconds: {advice}")
            return


def _implied_steps(node: "NIRNode") -> Float[np.ndarray, " ratios"]:
    """The ratios `tau_mem / r` and `tau_syn / w_in` of every neuron, in the graph's unit."""
    pairs = [(getattr(node, tau_mem_field(node)), node.r)]
    if hasattr(node, "tau_syn"):
        pairs.append((node.tau_syn, node.w_in))
    with np.errstate(all="ignore"):
        ratios = [np.asarray(tau, float) / np.asarray(gain) for tau, gain in pairs]
    return np.concatenate([np.ravel(ratio) for ratio in ratios])


def _evident_step(node: "NIRNode", unit_ms: float, pulse: float | None) -> float | None:
    """The step in ms on which all of a node's ratios agree, unless that could be chance."""
    steps = _implied_steps(node) * unit_ms
    step = float(f"{steps[0]:.5g}")  # without the rounding errors of float32
    if not _agree(steps, step) or np.all(np.asarray(node.r) <= 1):
        return None
    # One ratio alone fits some step, so it takes a second ratio or an expected step.
    has_two_ratios = np.any(np.asarray(getattr(node, "w_in", 1)) > 1)
    return step if has_two_ratios or _agree(step, pulse) or _agree(step, _SNNTORCH_STEP) else None


def _agree(steps: Float[np.ndarray, " ratios"] | float, step: float | None) -> bool:
    return step is not None and np.allclose(steps, step, rtol=1e-4, atol=0)

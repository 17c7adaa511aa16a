"""Finds a graph's unit of time, the simulator that wrote it, and that simulator's step `dt`.

NIR records none of them, but each exporter leaves its mark on the constants:

    snntorch   r = tau_mem / dt                        w_in = tau_syn / dt
    rockpool   r = tau_mem / dt * exp(-dt / tau_mem)   w_in = 1
    norse      r = 1                                   w_in = 1
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import require_positive
from ..._common.times import milliseconds
from ..._common.units import MILLISECONDS, settle_unit, unit_named
from .graph import Graph
from .stages import per_channel

UNIT_KEY, WRITER_KEY = "time_unit", "writer"  # in a graph's metadata
DIALECTS = ("nir", "snntorch", "norse", "rockpool")
SNNTORCH_STEP = 1e-4  # s; it writes and reads this one, whatever a step stands for
ASK_FOR_PULSE = "give pulse, the step in ms of the simulator that wrote the graph"


class Timing(NamedTuple):
    """How a graph's time relates to ours. All lengths are in ms."""

    dialect: str
    unit: float  # the length of the graph's unit of time
    pulse: float | None  # the length of a step
    is_dirac: bool = False  # whether spikes are known to take no time, whatever the step


def checked_pulse(pulse: float | None, dialect: str | None) -> float | None:
    if dialect not in (None, *DIALECTS):
        raise ValueError(f"dialect must be one of {', '.join(DIALECTS)}, but got {dialect!r}")
    return None if pulse is None else require_positive(milliseconds(pulse, "pulse"), "pulse")


def timing_of(graph: Graph, unit: str | None, pulse: float | None, dialect: str | None) -> Timing:
    """Settles the timing from the graph and the user's arguments."""
    if (word := graph.metadata.get(UNIT_KEY)) is not None:
        if (in_file := unit_named(str(word))) is None:
            raise ValueError(f"the {UNIT_KEY} in its metadata must be s, ms or us, but is {word!r}")
        unit = settle_unit(in_file, unit)
    ms = MILLISECONDS[unit or "s"]
    if graph.metadata.get(WRITER_KEY) == "jaxspike":
        return Timing("nir", ms, pulse, is_dirac=True)
    leaky = {name: _constants(graph, name) for name in graph.neurons if graph.kind(name) != "IF"}
    # Older graphs of `to_nir` lack that key, but such a `w_in` suits no other kind of spike.
    is_dirac = ms == 1000 and any(_agree(w_in, tau_syn) for _, tau_syn, _, w_in in leaky.values())
    marks = (_mark(constants, (pulse or np.nan) / ms) for constants in leaky.values())
    writer, step = next(filter(None, marks), ("nir", None))
    longest = {name: x[:2].max() for name, x in leaky.items()}
    for name, tau in longest.items():
        if unit is None and 1 <= tau < np.inf and step != SNNTORCH_STEP:
            advice = 'give unit="ms" if the graph is in ms, or unit="s" if that is meant'
            raise graph.error(name, f"it has a time constant of {tau:g} seconds: {advice}")
    if dialect == "nir" or is_dirac:
        return Timing("nir", ms, pulse, is_dirac or pulse is None)
    if step and dialect in (None, writer):
        return Timing(writer, pulse / step if pulse else ms, pulse or step * ms)
    if pulse and leaky and all(_agree(x[2:], 1) for x in leaky.values()):
        if max(longest.values()) * ms < 0.99 * pulse:  # Norse 1.1 multiplies them by its step
            return Timing(dialect or "norse", ms * 1000 / pulse, pulse)
        if any(tau_syn.any() for _, tau_syn, _, _ in leaky.values()):
            return Timing(dialect or "norse", ms, pulse)
    if dialect and not pulse:
        raise ValueError(f"its constants do not reveal a step: {ASK_FOR_PULSE}")
    return Timing(dialect or "nir", ms, pulse)


def _constants(graph: Graph, name: str) -> np.ndarray:
    """The `tau_mem`, `tau_syn`, `r` and `w_in` of each neuron."""
    node = graph.nodes[name]
    fields = {"tau" if hasattr(node, "tau") else "tau_mem": 0, "tau_syn": 0, "r": 1, "w_in": 1}
    with graph.blaming(name):
        return np.array([per_channel(node, x, graph.size(name), y) for x, y in fields.items()])


@np.errstate(all="ignore")
def _mark(constants: np.ndarray, given: float) -> tuple[str, float] | None:
    """The exporter and the step that explain a node. Any one ratio fits some step by chance."""
    tau_mem, tau_syn, r, w_in = constants
    implied = [float(f"{tau_syn[0] / w_in[0]:.5g}")] if w_in[0] > 1 else []
    for step in [] if _agree([r, w_in], 1) else [SNNTORCH_STEP, given, *implied]:
        if _agree(r, tau_mem / step) and _agree(w_in * tau_syn.any(), tau_syn / step):
            return "snntorch", step
        if _agree(r, tau_mem / step * np.exp(-step / tau_mem)) and _agree(w_in, 1):
            return "rockpool", step
    return None


def _agree(values: ArrayLike, target: ArrayLike) -> bool:
    return np.allclose(values, target, rtol=1e-5, atol=0)

"""The constants of a NIR node of neurons, as those of neurons in continuous time.

NIR's equations are `tau_syn I' = -I + w_in S` and `tau_mem v' = v_leak - v + r I`. A spike in `S`
is a pulse whose area is one unit of the graph's time, or one step of the simulator that wrote it.
"""

from typing import NamedTuple

import numpy as np

from .graph import SPIKING, Graph
from .timing import Timing, tau_mem_field

START_KEY = "initial_voltage"  # in a node's metadata; NIR itself has no initial state
_LEAST_DECAY = 1e-6  # per step; no time constant gives zero
_RESET_LAG = 1.5  # steps: half of one until a crossing is seen, and one until the reset


class Neurons(NamedTuple):
    """One value a neuron, with times in ms."""

    tau_mem: np.ndarray
    tau_syn: np.ndarray | None
    gain: np.ndarray  # the potential at which a constant input of one settles
    leak: np.ndarray
    threshold: np.ndarray
    drop: np.ndarray  # of the potential, at a spike
    spike_area: float
    is_dirac: bool  # otherwise a spike lasts `spike_area`
    refractory: float = 0.0
    excess: np.ndarray | float = 1.0  # of the node's potentials over those that `jumps` give

    def jumps(self, weights: np.ndarray, tau_syn: np.ndarray) -> np.ndarray:
        """By how much a spike raises a current with this time constant."""
        return (self.gain * self.spike_area / tau_syn / self.excess)[:, None] * weights

    def brief_tau_syn(self) -> np.ndarray:
        """Of a current that stands in for a spike itself: over at once, or within its step."""
        brief = 1e-6 * self.tau_mem
        return brief if self.is_dirac else np.full_like(brief, self.spike_area / 10)

    def peaks(self, weights: np.ndarray) -> np.ndarray:
        """The height of each PSP, or up to e times as much if the time constants are alike."""
        slower = self.tau_mem if self.tau_syn is None else np.maximum(self.tau_mem, self.tau_syn)
        return (self.gain * self.spike_area / slower)[:, None] * weights

    def ceiling(self, weights: np.ndarray) -> np.ndarray:
        """How far the potential rises if every excitatory input fires in every step."""
        return np.maximum(self.gain[:, None] * weights, 0).sum(1)


def neurons_of(graph: Graph, name: str, size: int, timing: Timing) -> Neurons:
    node = graph.nodes[name]

    def constant(field: str, default: float = 0.0) -> np.ndarray:
        is_absent = getattr(node, field, None) is None
        return np.full(size, default) if is_absent else graph.values(name, field, size)

    def time_constant(field: str) -> np.ndarray:
        tau = constant(field)
        if not (np.isfinite(tau) & (tau > 0)).all():
            hint = "a decay of 1 or more in a step has no time constant"
            raise graph.refusal(name, f"its {field} must be finite and positive ({hint})")
        return tau * timing.unit

    pulse = None if counts_dirac_pulses(graph, name, timing) else timing.pulse
    threshold = constant("v_threshold") if graph.kind(name) in SPIKING else np.full(size, np.inf)
    neurons = Neurons(
        tau_mem=time_constant(tau_mem_field(node)),
        tau_syn=time_constant("tau_syn") if hasattr(node, "tau_syn") else None,
        gain=constant("r") * constant("w_in", 1.0),
        leak=constant("v_leak"),
        threshold=threshold,
        drop=threshold - constant("v_reset"),
        spike_area=pulse or timing.unit,
        is_dirac=pulse is None,
    )
    return _through_the_steps(neurons, pulse) if pulse and timing.is_stepped(node) else neurons


def counts_dirac_pulses(graph: Graph, name: str, timing: Timing) -> bool:
    """Whether `w_in` is `tau_syn` in seconds, as in `to_nir`. That suits no other kind of spike."""
    node = graph.nodes[name]
    if not hasattr(node, "tau_syn") or timing.unit != 1000:
        return False
    return np.allclose(node.w_in, node.tau_syn, rtol=1e-6, atol=0)


def _through_the_steps(neurons: Neurons, step: float) -> Neurons:
    """The neurons whose PSPs pass through the values that Euler's method gives after each step.

    The steps are `I = alpha I + input` and `v = beta v + I`, with decays of `1 - step / tau`.
    """

    def rate_of(tau: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(1 - step / tau, _LEAST_DECAY))

    membrane = rate_of(neurons.tau_mem)
    neurons = neurons._replace(
        tau_mem=step / membrane,
        gain=-1 / np.expm1(-membrane),
        drop=neurons.drop * np.exp(_RESET_LAG * membrane),
        refractory=step,  # one spike in a step at most
    )
    if neurons.tau_syn is None:
        return neurons
    synapse = rate_of(neurons.tau_syn)
    # The area under a PSP, over the sum of its samples.
    area = _sinhc(membrane / 2) * _sinhc(synapse / 2) / _sinhc((membrane - synapse) / 2)
    return neurons._replace(
        tau_syn=step / synapse,
        gain=neurons.gain * area / -np.expm1(-synapse),
        excess=area * synapse / -np.expm1(-synapse),
    )


def _sinhc(x: np.ndarray) -> np.ndarray:
    """`sinh(x) / x`, which is one at zero."""
    return np.sinc(1j * x / np.pi).real

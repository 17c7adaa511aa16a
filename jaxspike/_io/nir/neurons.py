"""Turns the constants of a NIR node of neurons into those of neurons in continuous time.

NIR's equations are

    tau_syn I' = -I + w_in S
    tau_mem v' = v_leak - v + r I

A spike in `S` is a Dirac pulse whose area is one unit of the graph's time, or else it lasts one
step of the simulator that wrote the graph. Nodes without a synaptic current have `I = S`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .graph import SPIKING, Graph
from .timing import Timing, tau_mem_field

PerNeuron = Float[np.ndarray, " post"]
PerSynapse = Float[np.ndarray, "post pre"]

START_KEY = "initial_voltage"  # in a node's metadata; NIR itself has no initial state
_LEAST_DECAY = 1e-6  # per step; no time constant gives zero
_RESET_LAG = 1.5  # steps: half of one until a crossing is seen, and one until the reset


class Neurons(NamedTuple):
    """The constants of one node, with times in ms.

    Attributes:
        tau_mem: The membrane's time constant.
        tau_syn: The current's time constant; None if the node has no current.
        gain: The potential at which a constant input of one settles.
        leak: The potential at which it settles without input.
        threshold: Infinite for neurons that never fire.
        drop: By how much the potential falls at a spike.
        spike_area: The area under one input spike.
        is_dirac: Whether a spike takes no time. Otherwise it lasts `spike_area`.
        refractory: The shortest time between two spikes.
        potential_scale: The node's potentials over those that `current_jumps` lead to. It differs
            from one only in a stepped node, whose weights can then keep the graph's values.
    """

    tau_mem: PerNeuron
    tau_syn: PerNeuron | None
    gain: PerNeuron
    leak: PerNeuron
    threshold: PerNeuron
    drop: PerNeuron
    spike_area: float
    is_dirac: bool
    refractory: float = 0.0
    potential_scale: PerNeuron | float = 1.0

    def current_jumps(self, weights: PerSynapse, tau_syn: PerNeuron) -> PerSynapse:
        """By how much a spike raises a current with this time constant: the weights of a layer."""
        return (self.gain * self.spike_area / tau_syn / self.potential_scale)[:, None] * weights

    def brief_tau_syn(self) -> PerNeuron:
        """The time constant of a current that stands in for none: over at once, or in a step."""
        brief = 1e-6 * self.tau_mem
        return brief if self.is_dirac else np.full_like(brief, self.spike_area / 10)

    def psp_peaks(self, weights: PerSynapse) -> PerSynapse:
        """The height of each PSP, or up to e times as much if the time constants are alike."""
        slower = self.tau_mem if self.tau_syn is None else np.maximum(self.tau_mem, self.tau_syn)
        return (self.gain * self.spike_area / slower)[:, None] * weights

    def greatest_rise(self, weights: PerSynapse) -> PerNeuron:
        """How far the potential rises if every excitatory input fires in every step."""
        return np.maximum(self.gain[:, None] * weights, 0).sum(1)


def neurons_of(graph: Graph, name: str, size: int, timing: Timing) -> Neurons:
    """Reads the constants of the node `name`, which has `size` neurons."""
    node = graph.nodes[name]

    def constant(field: str, default: float = 0.0) -> PerNeuron:
        is_absent = getattr(node, field, None) is None
        return np.full(size, default) if is_absent else graph.values(name, field, size)

    def time_constant(field: str) -> PerNeuron:
        tau = constant(field)
        if not (np.isfinite(tau) & (tau > 0)).all():
            hint = "a decay of 1 or more in a step has no time constant"
            raise graph.error(name, f"its {field} must be finite and positive ({hint})")
        return tau * timing.unit

    pulse = None if counts_dirac_pulses(graph, name, timing) else timing.pulse
    threshold = constant("v_threshold") if graph.kind(name) in SPIKING else np.full(size, np.inf)
    neurons = Neurons(
        tau_mem=time_constant(tau_mem_field(node)),
        tau_syn=time_constant("tau_syn") if hasattr(node, "tau_syn") else None,
        gain=constant("r") * constant("w_in", default=1.0),
        leak=constant("v_leak"),
        threshold=threshold,
        drop=threshold - constant("v_reset"),
        spike_area=pulse or timing.unit,
        is_dirac=pulse is None,
    )
    return _match_euler_steps(neurons, pulse) if pulse and timing.is_stepped(node) else neurons


def counts_dirac_pulses(graph: Graph, name: str, timing: Timing) -> bool:
    """Whether `w_in` is `tau_syn` in seconds, as in `to_nir`. That suits no other kind of spike."""
    node = graph.nodes[name]
    if not hasattr(node, "tau_syn") or timing.unit != 1000:
        return False
    return np.allclose(node.w_in, node.tau_syn, rtol=1e-6, atol=0)


def _match_euler_steps(neurons: Neurons, step: float) -> Neurons:
    """The neurons whose PSPs pass through the values that Euler's method gives after each step.

    The steps are `I = alpha I + input` and `v = beta v + I`, with decays of `1 - step / tau`.
    """

    def rate_per_step(tau: PerNeuron) -> PerNeuron:
        """The rate for which `exp(-rate)` is Euler's decay."""
        return -np.log(np.maximum(1 - step / tau, _LEAST_DECAY))

    mem_rate = rate_per_step(neurons.tau_mem)
    neurons = neurons._replace(
        tau_mem=step / mem_rate,
        gain=-1 / np.expm1(-mem_rate),  # 1 / (1 - beta)
        drop=neurons.drop * np.exp(_RESET_LAG * mem_rate),  # ours comes earlier, and so decays more
        refractory=step,  # one spike in a step at most
    )
    if neurons.tau_syn is None:
        return neurons
    syn_rate = rate_per_step(neurons.tau_syn)
    # The area under a PSP, over the sum of its samples.
    area = _sinhc(mem_rate / 2) * _sinhc(syn_rate / 2) / _sinhc((mem_rate - syn_rate) / 2)
    return neurons._replace(
        tau_syn=step / syn_rate,
        gain=neurons.gain * area / -np.expm1(-syn_rate),
        potential_scale=area * syn_rate / -np.expm1(-syn_rate),
    )


def _sinhc(x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """`sinh(x) / x`, which is one at zero."""
    return np.sinc(1j * x / np.pi).real

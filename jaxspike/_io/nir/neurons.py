"""Turns the constants of a NIR node of neurons into those of neurons in continuous time.

The dialect "nir" follows NIR's equations. The others take steps, with some `alpha`, `beta` and `g`:

    I = alpha I + g input
    v = beta v + I
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import exprel

from .stages import PerChannel, per_channel
from .timing import Timing

if TYPE_CHECKING:
    from nir import NIRNode

# In a node's metadata.
START_KEY, RESET_KEY, EXACT_KEY = "initial_voltage", "reset_mechanism", "jaxspike"
RESETS = ("subtract", "zero", "none")
LEAST_DECAY = 1e-6  # in a step: no time constant gives a decay of zero or one
_NOMINAL_TAU = 10.0  # ms; without a leak it only sets the scale of currents
_BRIEFEST_PSP = 0.8  # its second sample over its first; a briefer one peaks far above both


class Neurons(NamedTuple):
    """The arguments of `Layer.lif`, with times in ms, and how a graph's inputs convert to them."""

    tau_mem: PerChannel
    tau_syn: PerChannel  # zero without a current
    threshold: PerChannel  # infinite in a readout
    reset: PerChannel  # where the potential is after a spike at the very threshold
    subtracts: bool  # whether it keeps what it had above the threshold
    gain: PerChannel  # the weight for a weight of one in the graph
    bias_gain: PerChannel  # the bias for a constant input of one
    bias: PerChannel  # what `v_leak` adds to it
    filters: bool  # whether a constant input passes through the current
    leak: bool = True
    refractory: PerChannel | float = 0.0
    hold: bool = False
    delays: tuple[float, ...] = (0.0, 0.0)  # of its inputs and its loop, if the graph omits them


@np.errstate(invalid="ignore")
def neurons_of(
    node: "NIRNode", size: int, timing: Timing, reset: str | None, reset_delay: bool
) -> Neurons:
    """Reads the constants of a node. `reset` is the user's choice among `RESETS`, if any."""
    if EXACT_KEY in node.metadata:
        if reset:
            raise ValueError("its metadata has the layer's own constants, so it takes no reset")
        return Neurons(**node.metadata[EXACT_KEY])
    field = partial(per_channel, node, size=size)
    reset = reset or node.metadata.get(RESET_KEY)
    if reset not in (None, *RESETS):
        raise ValueError(f"its {RESET_KEY} is {reset!r}: give reset, one of {', '.join(RESETS)}")
    threshold = np.full(size, np.inf) if reset == "none" else field("v_threshold", default=np.inf)
    # Potentials start at zero here, so they are measured from where the node's start.
    v_leak, v_reset = field("v_leak"), field("v_reset")
    starts_at_leak = node.metadata.get(START_KEY) != 0 and np.isfinite(threshold).any()
    origin = v_leak if starts_at_leak and (v_leak < threshold).all() else 0.0
    if (v_reset >= threshold).any():
        raise ValueError("it resets to its threshold or above")

    has_current, leak = hasattr(node, "tau_syn"), hasattr(node, "v_leak")
    tau_mem = field("tau_mem" if has_current else "tau") * timing.unit
    tau_syn, gain = field("tau_syn") * timing.unit, field("r") * field("w_in", default=1)
    area = timing.unit if timing.is_dirac else timing.pulse or timing.unit  # under a spike
    if not leak:  # every simulator adds a weight whole, however long its step
        tau_mem, gain = np.full(size, _NOMINAL_TAU), gain * _NOMINAL_TAU / area
    is_stepped = timing.dialect != "nir" and leak
    for name, tau in [("tau_mem", tau_mem), ("tau_syn", tau_syn)][: 1 + has_current]:
        if not (np.isfinite(tau) & (tau > 0)).all() and timing.dialect != "snntorch":
            raise ValueError(f"its {name} must be finite and positive")
    if reset is None:  # these two write a `v_reset` of zero, though they subtract
        subtracts = timing.dialect in ("snntorch", "rockpool") and not v_reset.any()
        # A potential that moves smoothly has nothing above the threshold to lose.
        subtracts |= has_current and not is_stepped and bool((v_reset == origin).all())
    else:
        subtracts = reset == "subtract"
    neurons = Neurons(
        tau_mem,
        tau_syn,
        threshold - origin,
        v_reset - origin,
        subtracts,
        gain=gain * area / (tau_syn if has_current else tau_mem),
        bias_gain=gain,
        bias=v_leak - origin,
        filters=has_current,
        leak=leak,
    )
    if not is_stepped:
        return neurons
    neurons = _with_psps_of_steps(neurons, timing.dialect, area, hasattr(node, "v_threshold"))
    return _with_reset_of_steps(neurons, timing.dialect, area, reset_delay)


def peak_factor(mem_rate: PerChannel, syn_rate: PerChannel) -> PerChannel:
    """The potential one step after a spike, over the weight times `step / tau_mem`."""
    return np.exp(-mem_rate) * exprel(mem_rate - syn_rate)


def _with_psps_of_steps(neurons: Neurons, dialect: str, step: float, fires: bool) -> Neurons:
    """The neurons whose PSPs pass through the values that the simulator has after each step."""
    mem, syn = step / neurons.tau_mem, step / np.where(neurons.filters, neurons.tau_syn, np.nan)
    g = neurons.bias_gain * mem
    if dialect == "rockpool":
        alpha, beta = np.nan_to_num(np.exp(-syn)), np.exp(-mem)
        g = g * alpha / beta if neurons.filters else g / beta if fires else g
    else:
        alpha, beta = np.nan_to_num(1 - syn), 1 - mem
        g = g * syn if neurons.filters and dialect == "snntorch" else g
        g = np.nan_to_num(g, nan=1)  # snnTorch's constants are infinite for a decay of one
    leak = not fires or bool((beta < 1).any())
    alpha, beta = np.clip([alpha, beta], LEAST_DECAY, 1 - LEAST_DECAY)
    mem_rate, syn_rate = -np.log(beta) * leak, -np.log(alpha)
    tau_mem = step / mem_rate if leak else np.full_like(g, _NOMINAL_TAU)
    steady = g / (1 - beta) if leak else g * tau_mem / step
    neurons = neurons._replace(tau_mem=tau_mem, leak=leak, gain=g, bias_gain=steady)
    if not neurons.filters:
        return neurons
    if fires and (alpha + beta < _BRIEFEST_PSP).any():
        raise ValueError(
            "its current and its membrane both forget within a step, which continuous time cannot "
            'follow: dialect="nir" takes its equations as they stand'
        )
    gain = g * tau_mem / step / peak_factor(mem_rate, syn_rate)
    # A layer's weights are then the graph's times `r`, and its levels make up the difference.
    scale = steady / gain if np.isfinite(neurons.threshold).any() else 1.0
    return neurons._replace(
        tau_syn=step / syn_rate,
        threshold=neurons.threshold * scale,
        reset=neurons.reset * scale,
        gain=gain * scale,
        bias_gain=steady / (1 - alpha) * scale,
        bias=neurons.bias * scale,
    )


def _with_reset_of_steps(neurons: Neurons, dialect: str, step: float, is_late: bool) -> Neurons:
    """The neurons with a reset that has the effect of the simulator's, which comes later."""
    if np.isinf(neurons.threshold).all():
        return neurons
    # On average a current crosses the threshold in the middle of a step. snnTorch waits one more,
    # though without a current its reset to zero takes nothing from that step.
    is_late = is_late and dialect == "snntorch" and (neurons.subtracts or neurons.filters)
    lag = step * (0.5 * neurons.filters + is_late)
    if not neurons.subtracts:
        return neurons._replace(refractory=max(lag, step / 2), hold=True)
    drop = (neurons.threshold - neurons.reset) * np.exp(neurons.leak * lag / neurons.tau_mem)
    refractory = 0.0 if dialect == "rockpool" else step  # the others fire once a step at most
    return neurons._replace(reset=neurons.threshold - drop, refractory=refractory)

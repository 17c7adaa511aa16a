"""Turns the neurons of a layer into a NIR node, in NIR's equations or for a simulator's steps."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.foreign import import_extra
from ..._model.layer import Layer
from ...kernels import AdaptiveAHP, Alpha, Delta, DoubleExponential, ExponentialAHP
from .neurons import EXACT_KEY, LEAST_DECAY, RESET_KEY, START_KEY, Neurons, peak_factor
from .stages import PerChannel, Shape
from .timing import SNNTORCH_STEP

if TYPE_CHECKING:
    from nir import NIRNode

_LEAST_MEMORY_IN_TAUS = 12  # after which forgetting a spike changes less than 1e-4 of it
_NEVER = 1e30  # a readout's threshold: the simulators load no integrators, and trip on infinity


class Written(NamedTuple):
    """A node of neurons, and what it asks of the weights before it."""

    kind: str
    fields: dict[str, PerChannel]
    metadata: dict[str, object]
    scale: PerChannel  # for the layer's weights
    bias: PerChannel  # a constant input

    def node(self, shape: Shape, metadata: dict[str, object]) -> "NIRNode":
        fields = {name: values.reshape(shape) for name, values in self.fields.items()}
        return getattr(import_extra("nir"), self.kind)(**fields, metadata=self.metadata | metadata)


def neurons_in(layer: Layer, memory: float, fires: bool) -> Neurons:
    """The constants of a layer. It refuses any but a LIF layer's kernels."""

    def per_neuron(value: ArrayLike | None) -> PerChannel:
        return np.full(layer.size, 0 if value is None else value, float)

    ahp, (tau_mem, tau_syn) = layer.ahp, _time_constants(layer)
    if layer.terms or isinstance(ahp, AdaptiveAHP):
        raise ValueError("it has n-ary terms" if layer.terms else "it has adaptation")
    if not isinstance(ahp, ExponentialAHP) or not np.allclose(ahp.tau, tau_mem):
        raise ValueError("its AHP is not a reset that decays with tau_mem")
    slowest = max(tau_mem.max(), tau_syn.max()) if layer.leak else np.inf
    if fires and memory < _LEAST_MEMORY_IN_TAUS * slowest + float(layer.delays.max(initial=0)):
        raise ValueError(f"a memory of {memory:g} ms cuts its PSPs short")
    reset = layer.threshold - ahp.amplitude if layer.reset is None else layer.reset
    return Neurons(
        tau_mem,
        tau_syn,
        threshold=per_neuron(layer.threshold if fires else np.inf),
        reset=per_neuron(reset),
        subtracts=layer.reset is None,
        gain=per_neuron(1),
        bias_gain=per_neuron(1),
        bias=per_neuron(layer.bias),
        filters=bool(layer.filtered_bias and tau_syn.any()),
        leak=layer.leak,
        refractory=per_neuron(layer.refractory),
        hold=layer.hold,
    )


def exact_node(neurons: Neurons) -> Written:
    """The node in whose equations a Dirac pulse acts as a spike does in the layer."""
    tau_mem, tau_syn, one = neurons.tau_mem / 1000, neurons.tau_syn / 1000, neurons.gain
    if np.any(neurons.refractory):
        raise ValueError("it has a refractory period")
    if tau_syn.any() and not neurons.leak:
        raise ValueError("it has a synaptic current but no leak")
    is_input = neurons.filters or not neurons.leak
    leak, constant = neurons.bias * (not is_input), neurons.bias * is_input
    metadata: dict[str, object] = {START_KEY: 0.0} if leak.any() else {}
    if tau_syn.any():
        kind, constant = "CubaLI", constant / tau_syn
        fields = {"tau_syn": tau_syn, "tau_mem": tau_mem, "w_in": tau_syn, "r": one, "v_leak": leak}
    elif neurons.leak:
        kind, fields = "LI", {"tau": tau_mem, "r": tau_mem, "v_leak": leak}
    else:
        kind, fields, constant = "I", {"r": one}, constant / tau_mem
    if np.isfinite(neurons.threshold).any():
        kind += "F"
        fields |= {"v_threshold": neurons.threshold, "v_reset": neurons.reset}
        metadata[RESET_KEY] = "subtract" if neurons.subtracts else "zero"
    return Written(kind, fields, metadata, one, constant)


def stepped_node(neurons: Neurons, dialect: str, step: float) -> Written:
    """The node whose steps pass through the layer's PSPs. Its metadata has their constants."""
    _require_steppable(neurons, dialect, step)
    has_current, one = neurons.tau_syn.any(), neurons.gain
    charge = step / neurons.tau_mem
    mem_rate = charge if neurons.leak else LEAST_DECAY**2 * one
    syn_rate = step / neurons.tau_syn if has_current else -np.log(LEAST_DECAY) * one
    r, w_in = -1 / np.expm1(-mem_rate), -1 / np.expm1(-syn_rate)  # 1 / (1 - decay)
    # snnTorch takes one threshold a layer, so the weights make up for the differences.
    fires = np.isfinite(neurons.threshold).any()
    threshold = neurons.threshold.max() if fires else _NEVER
    unit = threshold / neurons.threshold if fires else one
    scale = unit * (charge * peak_factor(mem_rate, syn_rate) if has_current else 1)
    bias_scale = unit * charge / (mem_rate * r) / w_in
    dt = SNNTORCH_STEP if dialect == "snntorch" else step / 1000
    if dialect == "rockpool":  # it finds its step from r, decays an input at once, and has no LIF
        fields = {"tau_mem": dt / mem_rate, "tau_syn": dt / syn_rate, "r": 1 / mem_rate - 1}
        scale, bias_scale = scale * np.exp(syn_rate), bias_scale * np.exp(syn_rate)
    elif has_current:
        fields = {"tau_mem": dt * r, "tau_syn": dt * w_in, "r": r}
    elif dialect == "norse":  # it ignores the r of a LIF node
        fields, scale, bias_scale = {"tau": dt * r, "r": one}, scale * r, bias_scale * r
    else:
        fields = {"tau": dt * r, "r": r}
    fields |= {"w_in": w_in} if "tau_syn" in fields else {}
    fields |= {"v_leak": 0 * one, "v_threshold": threshold * one}
    fields |= {"v_reset": neurons.reset * unit if dialect == "nir" else 0 * one}
    own = neurons._replace(gain=1 / scale, bias_gain=1 / bias_scale, bias=0 * one)._asdict()
    return Written(
        "CubaLIF" if "tau_syn" in fields else "LIF",
        {name: values.astype(np.float32) for name, values in fields.items()},
        {EXACT_KEY: own},
        scale,
        bias_scale * neurons.bias,
    )


def _require_steppable(neurons: Neurons, dialect: str, step: float) -> None:
    """Refuses a reset that differs from the simulator's by more than it decays in two steps."""
    if np.any(neurons.refractory > 2 * step):
        raise ValueError("it has a refractory period of more than two steps")
    if dialect == "nir" or np.isinf(neurons.threshold).all():
        return
    if (np.abs(neurons.reset) > neurons.threshold * np.expm1(2 * step / neurons.tau_mem)).any():
        raise ValueError(f"{dialect} cannot reset to any value but zero")
    if not neurons.tau_syn.any() and neurons.subtracts != (dialect == "rockpool"):
        needed = "None" if dialect == "rockpool" else 0.0
        raise ValueError(f"without a synaptic current, {dialect} needs a layer with reset={needed}")


def _time_constants(layer: Layer) -> tuple[PerChannel, PerChannel]:
    """The `tau_mem` and `tau_syn` that all synapses of a neuron must share."""
    columns = []
    for synapses in layer._synapses:
        psp = synapses.psp
        if not isinstance(psp, DoubleExponential | Alpha | Delta):
            raise ValueError(f"its PSP is {type(psp).__name__}, not that of a LIF neuron")
        tau_mem, tau_syn = psp._time_constants()
        taus = tau_mem, tau_syn * (not isinstance(psp, Delta)), np.zeros((layer.size, 1))
        columns.append(np.array(np.broadcast_arrays(*taus)[:2], float))
    joined = np.concatenate(columns, 2)
    if not np.allclose(joined, joined[..., :1], rtol=1e-6, atol=0):
        raise ValueError("the synapses of one neuron have different time constants")
    return joined[0, :, 0], joined[1, :, 0]

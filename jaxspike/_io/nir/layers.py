"""Builds a `Layer` or the `Readout` from a node's neurons and the routes into it."""

from typing import Any

import equinox as eqx
import numpy as np
from scipy import sparse

from ..._model.connectivity import Sparse
from ..._model.layer import Layer
from ..._model.readout import Readout
from ..._model.synapses import Source, Synapses
from ...kernels import Pulse, Reset
from .graph import Graph
from .neurons import Neurons
from .routes import collapse
from .stages import Stage
from .timing import ASK_FOR_PULSE, Timing

_ABSURD_PSP = 30  # thresholds, for the effect of one spike
_HUGE_THRESHOLD = 100  # thresholds of the layer before


class Population:
    """A node of neurons, with the projections into it by their sources. The input is -1."""

    def __init__(self, graph: Graph, name: str, neurons: Neurons, timing: Timing) -> None:
        self.neurons, self.timing, self.index = neurons, timing, graph.neurons.index(name)
        names = [graph.input, *graph.neurons]
        self.shape = graph.size(name), graph.size(names[self.index])
        self.projections = [
            (names.index(source) - 1, projection)
            for source, stages in graph.routes(name)
            for projection in collapse([*stages, Stage("scale", neurons.gain)], graph.size(source))
        ]
        self.input_bias = neurons.bias_gain * graph.constant_into(name)
        sources = [source for target in graph.neurons for source, _ in graph.routes(target)]
        self._is_source, self._is_in_chain = name in sources, sources == names[:-1]
        # The height of a PSP, or up to e times as much if the time constants are alike.
        self._peak = np.minimum(neurons.tau_syn / neurons.tau_mem, 1) if neurons.filters else 1

    def is_out_of_reach(self, before: Neurons) -> bool:
        """Whether its threshold is huge, which is how snnTorch's users export a readout."""
        neurons, step = self.neurons, self.timing.pulse
        is_huge = neurons.threshold.min() >= _HUGE_THRESHOLD * before.threshold.max()
        if not (is_huge and step and neurons.leak) or self.timing.is_dirac or self._is_source:
            return False
        gap = neurons.threshold - neurons.bias - self.input_bias
        volley = sum(x.excitation for _, x in self.projections)  # of all inputs at once
        if (volley * self._peak >= gap).any():
            return False
        if (volley * (neurons.tau_syn if neurons.filters else neurons.tau_mem) / step >= gap).any():
            raise ValueError(
                "its threshold is huge, but sustained input could reach it: give reset as a dict "
                'that maps its name to "none" for a readout, or to "subtract" or "zero"'
            )
        return True

    def require_plausible_spikes(self) -> None:
        """Refuses to take spikes for Dirac pulses if that makes them absurdly strong."""
        neurons = self.neurons
        if not neurons.leak and self.input_bias.any():
            raise ValueError(f'its bias may be per step: {ASK_FOR_PULSE}, or dialect="nir"')
        strongest = max(x.strongest for _, x in self.projections)
        effect = strongest * np.min(self._peak / (neurons.threshold - neurons.reset))
        if neurons.leak and effect > _ABSURD_PSP:
            raise ValueError(
                f"as a Dirac pulse, one spike moves it by some {effect:.0f} thresholds: "
                f'{ASK_FOR_PULSE}, or dialect="nir" if that is meant'
            )

    def as_readout(self) -> Readout:
        if self._is_source:
            raise ValueError("a readout cannot feed itself or other neurons")
        if not self.neurons.leak:
            raise ValueError("a readout must leak")
        return Readout(**self._arguments(is_readout=True))

    def as_layer(self, width: float | None) -> Layer:
        """With a `width`, a spike into a bare membrane may be a current that lasts that long."""
        neurons, arguments = self.neurons, self._arguments(is_readout=False)
        threshold, weights = neurons.threshold, arguments["weights"]
        if np.isinf(threshold).any():
            raise ValueError("neurons that never fire must come last")
        drop = Reset(threshold - neurons.reset, neurons.tau_mem)
        is_plain = len(self.projections) == 1 and isinstance(weights, np.ndarray)
        is_bare = neurons.leak and not neurons.filters and "bias" not in arguments
        if width and self._is_in_chain and is_plain and is_bare:
            tau = neurons.tau_mem[:, None]
            psp = Pulse(tau, width)
            return Layer(weights * tau / width, arguments["delays"], psp, drop, threshold, 0.0)
        layer = Layer.lif(
            **arguments,
            threshold=threshold,
            refractory=neurons.refractory,
            reset=None if neurons.subtracts else neurons.reset,
            hold=neurons.hold,
            leak=neurons.leak,
        )
        has_own_drop = neurons.subtracts and neurons.reset.any()
        return eqx.tree_at(lambda x: x.ahp, layer, drop) if has_own_drop else layer

    def _arguments(self, is_readout: bool) -> dict[str, Any]:
        """Those that `Layer.lif` and `Readout` share."""
        neurons = self.neurons
        arguments: dict[str, Any] = {"tau_mem": neurons.tau_mem, "synapses": []}
        arguments["tau_syn"] = neurons.tau_syn if neurons.tau_syn.any() else 0.0
        for source, (weights, delays, mask) in self.projections:
            delays = self._in_ms(delays, is_loop=source >= self.index)
            is_own = source == self.index - 1 and not (is_readout and delays.any())
            if is_own and "weights" not in arguments:
                arguments |= {"weights": weights, "mask": mask}
                arguments |= {} if is_readout else {"delays": delays}
            elif source == self.index and "recurrent" not in arguments:
                arguments["recurrent"] = Synapses(weights, delays, mask=mask)
            else:
                origin: Source = "input" if source < 0 else source
                arguments["synapses"].append(Synapses(weights, delays, mask=mask, source=origin))
        if "weights" not in arguments:
            arguments["weights"] = Sparse(sparse.csr_array(self.shape))
        is_filtered = bool(neurons.filters and self.input_bias.any())
        if is_filtered and neurons.bias.any():
            raise ValueError("it needs two biases: one for its v_leak, and one through its current")
        if neurons.bias.any() or self.input_bias.any():
            arguments |= {"bias": neurons.bias + self.input_bias, "filtered_bias": is_filtered}
        return arguments

    def _in_ms(self, delays: np.ndarray | float, is_loop: bool) -> np.ndarray:
        delays = np.asarray(delays) * self.timing.unit
        if not is_loop:
            return delays + self.neurons.delays[0]
        step = self.neurons.delays[1] or self.timing.pulse  # a spike returns in the next one
        if not (step or delays.all()):
            raise ValueError(f"a loop leads into it without a delay: {ASK_FOR_PULSE}")
        return np.where(delays == 0, step or 0.0, delays)

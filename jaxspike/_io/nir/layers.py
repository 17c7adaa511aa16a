"""Turns a NIR node of neurons, with the signal that enters it, into a `Layer` or a `Readout`.

This is where `from_nir` chooses kernels. A node with a synaptic current gets `DoubleExponential`
PSPs, one without gets `Pulse` PSPs, and both get a `Reset`. What cannot be matched exactly is
refused or gets a warning.
"""

from typing import NamedTuple

import numpy as np

from ..._model.layer import Layer, recognise_lif
from ..._model.readout import Readout
from ..._model.synapses import Synapses
from ...kernels import DoubleExponential, Pulse, Reset
from .graph import SPIKING, Connections, Graph, Signal
from .neurons import START_KEY, PerNeuron, counts_dirac_pulses, neurons_of
from .timing import Timing

_ABSURD_PSP = 30  # thresholds, for the effect of one spike
_UNREACHABLE_THRESHOLD = 100  # thresholds of the layer before
_FEWEST_STEPS = 2  # in tau_mem, for a neuron in continuous time to follow a stepped one


class _Bias(NamedTuple):
    """The arguments `bias` and `filtered_bias` of a layer or a readout."""

    values: PerNeuron | None
    is_filtered: bool


class Population:
    """A node of neurons, with its connections from the node before it and from itself.

    Attributes:
        bias_potential: What the constant input adds to the potential, once that has settled.
        rest: The potential at which the neurons settle without spikes.
    """

    def __init__(self, graph: Graph, name: str, signal: Signal, timing: Timing) -> None:
        self.graph, self.name, self.timing = graph, name, timing
        self.neurons = neurons_of(graph, name, signal.size, timing)
        self.bias_potential = self.neurons.gain * signal.bias
        self.rest = self.neurons.leak + self.bias_potential
        self.feedback = signal.sources.get(name)
        (self.forward,) = (signal.sources[source] for source in signal.sources if source != name)

    def is_readout(self, before: "Population") -> bool:
        """Whether it has no threshold, or a huge one: that is how snnTorch exports a readout."""
        neurons = self.neurons
        if np.isposinf(neurons.threshold).all():
            return True
        if neurons.is_dirac or self.feedback is not None:
            return False
        all_at_once = np.maximum(neurons.psp_peaks(self.forward.weights), 0).sum(1)
        huge = _UNREACHABLE_THRESHOLD * np.abs(before.neurons.threshold).max()
        return bool((neurons.threshold >= np.maximum(huge, self.rest + all_at_once)).all())

    def as_readout(self) -> Readout:
        """These neurons as integrators that never fire."""
        neurons, weights = self.neurons, self.forward.weights
        if self.feedback is not None:
            raise self._error("a readout cannot feed itself")
        if self.forward.delays.any():
            longest = self.forward.delays.max() * self.timing.unit
            self._warn(f"a readout has no delays, so those of up to {longest:g} ms are dropped")
        if (self.rest + neurons.greatest_rise(weights) > neurons.threshold).any():
            self._warn("its threshold is so high that it becomes a readout, which never fires")
        tau_syn = neurons.brief_tau_syn() if neurons.tau_syn is None else neurons.tau_syn
        # A readout's potentials are its result, so here the weights make up for the scale.
        jumps = neurons._replace(potential_scale=1.0).current_jumps(weights, tau_syn)
        bias = self._bias(origin=0.0, scale=1.0)
        try:
            return Readout(
                jumps, neurons.tau_mem, tau_syn, bias=bias.values, filtered_bias=bias.is_filtered
            )
        except ValueError as error:
            raise self._error(str(error)) from error

    def as_layer(self) -> Layer:
        """These neurons as a layer that fires."""
        self._require_a_layer()
        self._warn_of_dynamics()
        self._warn_of_spike_size()
        neurons = self.neurons
        # A layer's potentials start at zero, so they are measured from where the node's start.
        starts_at_zero = self.graph.nodes[self.name].metadata.get(START_KEY) == 0
        starts_at_leak = not starts_at_zero and (neurons.leak < neurons.threshold).all()
        origin = neurons.leak if starts_at_leak else 0.0
        # The weights keep the graph's values, so the levels make up for the scale.
        threshold = (neurons.threshold - origin) / neurons.potential_scale
        drop = neurons.drop / neurons.potential_scale
        bias = self._bias(origin, neurons.potential_scale)
        has_bias = bias.values is not None
        try:
            forward = self._synapses(self.forward, default_delay=0.0, has_bias=has_bias)
            recurrent = None
            if self.feedback is not None:  # a simulator feeds a spike back in its next step
                step = self.timing.pulse or 1.0
                recurrent = self._synapses(self.feedback, default_delay=step, has_bias=has_bias)
            layer = Layer(
                forward.weights,
                forward.delays,
                psp=forward.psp,
                ahp=Reset(drop, neurons.tau_mem),
                threshold=threshold,
                refractory=neurons.refractory,
                recurrent=recurrent,
                bias=bias.values,
                filtered_bias=bias.is_filtered,
            )
            return recognise_lif(layer)
        except ValueError as error:
            raise self._error(str(error)) from error

    def _bias(self, origin: PerNeuron | float, scale: PerNeuron | float) -> _Bias:
        """The bias for potentials that are measured from `origin`, in units of `scale`.

        A constant input passes through the synaptic current, and `v_leak` does not.
        """
        has_leak = bool(np.any(self.neurons.leak != origin))
        has_input = bool(self.bias_potential.any())
        is_filtered = has_input and self.neurons.tau_syn is not None
        if has_leak and is_filtered:
            self._warn("it has both a v_leak and a bias, so the bias does not rise with tau_syn")
        values = (self.rest - origin) / scale if has_leak or has_input else None
        return _Bias(values, is_filtered=is_filtered and not has_leak)

    def _synapses(
        self, connections: Connections, *, default_delay: float, has_bias: bool
    ) -> Synapses:
        """The weights, delays and PSP. Where the graph has no delay, `default_delay` ms counts."""
        neurons, tau_mem = self.neurons, self.neurons.tau_mem[:, None]
        weights, delays = connections
        # A synapse without weight has no delay of its own, and takes that of its neighbours.
        delays = np.where(weights == 0, delays.max(0), delays)
        delays = np.where(delays == 0, default_delay, delays * self.timing.unit)
        tau_syn = neurons.tau_syn
        if tau_syn is None and not has_bias:
            pulse = Pulse(tau_mem, neurons.spike_area)
            return Synapses(neurons.gain[:, None] * weights, delays, pulse)
        if tau_syn is None:  # a bias needs a current, so a brief one comes in the pulse's middle
            tau_syn = neurons.brief_tau_syn()
            delays = delays + neurons.spike_area / 2 - tau_syn[:, None]
        psp = DoubleExponential(tau_mem, tau_syn[:, None])
        return Synapses(neurons.current_jumps(weights, tau_syn), delays, psp)

    def _require_a_layer(self) -> None:
        """Refuses neurons that no `Layer` can stand for."""
        neurons, feedback = self.neurons, self.feedback
        if self.graph.kind(self.name) not in SPIKING or np.isposinf(neurons.threshold).all():
            raise self._error("neurons that never fire must come last, after a spiking layer")
        if (neurons.drop <= 0).any():
            raise self._error("it resets to its threshold or above")
        if self.timing.pulse is not None:
            return
        if neurons.tau_syn is None:
            raise self._error(
                "without a synaptic current a spike makes the potential jump past the threshold, "
                f"and the reset is then no fixed drop: {self.timing.advice}"
            )
        if feedback is not None and feedback.weights[feedback.delays == 0].any():
            raise self._error(f"it feeds itself without a delay: {self.timing.advice}")

    def _warn_of_dynamics(self) -> None:
        """Warns of a membrane or a reset that a layer can follow only roughly."""
        neurons = self.neurons
        step = neurons.refractory  # which is zero unless the node is stepped
        if (neurons.tau_mem < _FEWEST_STEPS * step).any():
            self._warn("its membrane forgets within two steps, so its spikes will match poorly")
        for key, value in self.graph.nodes[self.name].metadata.items():
            if "reset" in key and "subtract" not in str(value):
                self._warn(f"its metadata has {key}={value!r}, but the reset is a fixed drop")

    def _warn_of_spike_size(self) -> None:
        """Warns if spikes are absurdly strong or weak, as they are when `pulse` is wrong.

        This is for graphs whose constants do not reveal a step.
        """
        neurons, weights = self.neurons, self.forward.weights
        if self.timing.step or counts_dirac_pulses(self.graph, self.name, self.timing):
            return
        gap = neurons.threshold - self.rest
        highest_peaks = np.abs(neurons.psp_peaks(weights)).max(1)
        strongest = (highest_peaks / np.maximum(gap, neurons.drop)).max()
        if neurons.is_dirac and strongest > _ABSURD_PSP:
            effect = f"one spike moves it by the order of {strongest:.0f} thresholds"
            self._warn(f"{effect}. Unless that is meant, {self.timing.advice}")
        if not neurons.is_dirac and (neurons.greatest_rise(weights) < gap).all():
            self._warn("even an input in every step cannot make it fire: is pulse meant?")

    def _error(self, reason: str) -> ValueError:
        return self.graph.error(self.name, reason)

    def _warn(self, reason: str) -> None:
        self.graph.warn(self.name, reason)

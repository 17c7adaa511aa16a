"""Turns a NIR node of neurons, with what enters it, into a layer or a readout."""

from typing import Any

import numpy as np

from ..._model.layer import Layer, recognise_lif
from ..._model.readout import Readout
from ..._model.synapses import Synapses
from ...kernels import DoubleExponential, Pulse, Reset
from .graph import SPIKING, Graph, Paths, Signal
from .neurons import START_KEY, counts_dirac_pulses, neurons_of
from .timing import Timing

_ABSURD = 30  # thresholds, for the effect of one spike
_HUGE = 100  # thresholds of the layer before, for a threshold that is not meant to be reached
_FEWEST_STEPS = 2  # in tau_mem, for a neuron in continuous time to follow a stepped one


class Stage:
    """A node of neurons, with the paths from the stage before it and from itself."""

    def __init__(self, graph: Graph, name: str, signal: Signal, timing: Timing) -> None:
        self.graph, self.name, self.timing = graph, name, timing
        self.neurons = neurons_of(graph, name, signal.bias.size, timing)
        self.offset = self.neurons.gain * signal.bias  # of the potential, once it has settled
        self.rest = self.neurons.leak + self.offset
        self.feedback = signal.sources.get(name)
        (self.forward,) = (paths for source, paths in signal.sources.items() if source != name)

    def is_readout(self, before: "Stage") -> bool:
        """Whether it has no threshold, or a huge one: that is how snnTorch exports a readout."""
        neurons = self.neurons
        if np.isposinf(neurons.threshold).all():
            return True
        if neurons.is_dirac or self.feedback is not None:
            return False
        volley = np.maximum(neurons.peaks(self.forward.weights), 0).sum(1)
        usual = np.abs(before.neurons.threshold).max()
        return bool((neurons.threshold >= np.maximum(_HUGE * usual, self.rest + volley)).all())

    def readout(self) -> Readout:
        neurons, weights = self.neurons, self.forward.weights
        if self.feedback is not None:
            raise self._refusal("a readout cannot feed itself")
        if self.forward.delays.any():
            longest = self.forward.delays.max() * self.timing.unit
            self._doubt(f"a readout has no delays, so those of up to {longest:g} ms are dropped")
        if (self.rest + neurons.ceiling(weights) > neurons.threshold).any():
            self._doubt("its threshold is so high that it becomes a readout, which never fires")
        tau_syn = neurons.brief_tau_syn() if neurons.tau_syn is None else neurons.tau_syn
        jumps = neurons._replace(excess=1.0).jumps(weights, tau_syn)
        try:
            return Readout(jumps, neurons.tau_mem, tau_syn, **self._bias(0.0))
        except ValueError as error:
            raise self._refusal(str(error)) from error

    def layer(self) -> Layer:
        self._require_a_layer()
        self._doubt_the_dynamics()
        self._doubt_the_size_of_a_spike()
        neurons = self.neurons
        is_at_rest = not self._starts_at_zero() and (neurons.leak < neurons.threshold).all()
        start = neurons.leak if is_at_rest else 0.0  # potentials are measured from here
        # Weights keep the graph's values, so the levels make up for the excess of a stepped PSP.
        threshold, drop = (x / neurons.excess for x in (neurons.threshold - start, neurons.drop))
        bias = self._bias(start, neurons.excess)
        try:
            forward = self._synapses(self.forward, 0.0, bool(bias))
            # A simulator feeds a spike back in its next step.
            feedback = self.feedback and self._synapses(
                self.feedback, self.timing.pulse or 1.0, bool(bias)
            )
            parts = forward.weights, forward.delays, forward.psp, Reset(drop, neurons.tau_mem)
            return recognise_lif(
                Layer(*parts, threshold, neurons.refractory, recurrent=feedback, **bias)
            )
        except ValueError as error:
            raise self._refusal(str(error)) from error

    def _starts_at_zero(self) -> bool:
        return self.graph.nodes[self.name].metadata.get(START_KEY) == 0

    def _bias(self, start: np.ndarray | float, excess: np.ndarray | float = 1.0) -> dict[str, Any]:
        """As arguments of a layer or a readout whose potentials begin at `start`."""
        by_leak = np.any(self.neurons.leak != start)
        is_filtered = self.offset.any() and self.neurons.tau_syn is not None
        if by_leak and is_filtered:
            self._doubt("it has both a v_leak and a bias, so the bias does not rise with tau_syn")
        if not (by_leak or self.offset.any()):
            return {}
        return {"bias": (self.rest - start) / excess, "filtered_bias": is_filtered and not by_leak}

    def _synapses(self, paths: Paths, default_delay: float, has_bias: bool) -> Synapses:
        neurons, tau_mem = self.neurons, self.neurons.tau_mem[:, None]
        # A synapse without weight has no delay of its own, and takes that of its neighbours.
        delays = np.where(paths.weights == 0, paths.delays.max(0), paths.delays)
        delays = np.where(delays == 0, default_delay, delays * self.timing.unit)
        if (tau_syn := neurons.tau_syn) is None and not has_bias:
            weights = neurons.gain[:, None] * paths.weights
            return Synapses(weights, delays, Pulse(tau_mem, neurons.spike_area))
        if tau_syn is None:  # a bias needs a current, so a brief one comes in the pulse's middle
            tau_syn = neurons.brief_tau_syn()
            delays = delays + neurons.spike_area / 2 - tau_syn[:, None]
        psp = DoubleExponential(tau_mem, tau_syn[:, None])
        return Synapses(neurons.jumps(paths.weights, tau_syn), delays, psp)

    def _require_a_layer(self) -> None:
        neurons, feedback = self.neurons, self.feedback
        if self.graph.kind(self.name) not in SPIKING or np.isposinf(neurons.threshold).all():
            raise self._refusal("neurons that never fire must come last, after a spiking layer")
        if (neurons.drop <= 0).any():
            raise self._refusal("it resets to its threshold or above")
        if self.timing.pulse is not None:
            return
        if neurons.tau_syn is None:
            raise self._refusal(
                "without a synaptic current a spike makes the potential jump past the threshold, "
                f"and the reset is then no fixed drop: {self.timing.advice}"
            )
        if feedback is not None and feedback.weights[feedback.delays == 0].any():
            raise self._refusal(f"it feeds itself without a delay: {self.timing.advice}")

    def _doubt_the_dynamics(self) -> None:
        neurons = self.neurons
        if (neurons.tau_mem < _FEWEST_STEPS * neurons.refractory).any():
            self._doubt("its membrane forgets within two steps, so its spikes will match poorly")
        for key, value in self.graph.nodes[self.name].metadata.items():
            if "reset" in key and "subtract" not in str(value):
                self._doubt(f"its metadata has {key}={value!r}, but the reset is a fixed drop")

    def _doubt_the_size_of_a_spike(self) -> None:
        """Catches the wrong kind of spike in graphs whose constants do not reveal a step."""
        neurons, weights = self.neurons, self.forward.weights
        if self.timing.step or counts_dirac_pulses(self.graph, self.name, self.timing):
            return
        gap = neurons.threshold - self.rest
        strongest = (np.abs(neurons.peaks(weights)).max(1) / np.maximum(gap, neurons.drop)).max()
        if neurons.is_dirac and strongest > _ABSURD:
            effect = f"one spike moves it by the order of {strongest:.0f} thresholds"
            self._doubt(f"{effect}. Unless that is meant, {self.timing.advice}")
        if not neurons.is_dirac and (neurons.ceiling(weights) < gap).all():
            self._doubt("even an input in every step cannot make it fire: is pulse meant?")

    def _refusal(self, reason: str) -> ValueError:
        return self.graph.refusal(self.name, reason)

    def _doubt(self, reason: str) -> None:
        self.graph.doubt(self.name, reason)

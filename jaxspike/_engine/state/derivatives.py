"""The state form's side of the implicit rule (Eq 11 to 13): the derivatives of located spikes.

Reverse mode goes through each trial in steps. `residuals` sorts its spikes, `multipliers` finds
the derivative of the loss by the potential at each, and `gradients` and `past_derivatives` turn
those into the gradient of every array. Forward mode needs no search, so it is the window form's.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from ..._model.layer import Layer
from ..._xla.cpu import on_cpu
from ..._xla.fused import fused_call
from ..._xla.on_demand import on_demand
from ..queue import Queue
from ..window.forward_mode import times_and_slopes
from .circuit import Circuit
from .gradients import Gradient, add_gradient
from .multipliers import solve
from .past import Past
from .past_derivatives import PastPotential, add_gradient_by_past
from .record import Spiking
from .residuals import Residuals

_SpikeTimes = Float[Array, "neurons max_spikes"]


class Causes(NamedTuple):
    """All that the spikes depend on. The last three, like the spikes, are a batch of trials."""

    layer: Layer  # forward mode differentiates by this
    circuit: Circuit  # the same layer, by which reverse mode differentiates
    incoming: Queue
    forgets: Bool[Array, " trials"]
    past: Past | None


class _Trial(NamedTuple):
    """What the backward pass reads of one trial, or of a batch of them."""

    spiking: Spiking
    incoming: Queue
    forgets: Bool[Array, "*trials"]
    past: Past | None
    cotangent: Float[Array, "*trials neurons max_spikes"]  # ∂L/∂t for each spike


class _TrialArrays(NamedTuple):
    """The arrays that have a gradient for each trial."""

    input_times: Float[Array, "*trials inputs"] | None
    past: Past | None


class _Arrays(NamedTuple):
    """The arrays that reverse mode serves, or their gradients. Unwanted ones are None."""

    circuit: Circuit
    per_trial: _TrialArrays


class StateForm(NamedTuple):
    """An `implicit.Form` whose spikes are a `Spiking`."""

    simplified: bool

    def push_forward(self, spikes: Spiking, causes: Causes, changes: Causes) -> Spiking:
        """How the spikes move with `changes` of their causes."""

        def of_trial(
            times: _SpikeTimes, incoming: Queue, past: Past | None, change: _TrialArrays
        ) -> Spiking:
            _, moves = jax.jvp(
                partial(self._by_window_form, times, incoming),
                (causes.layer, causes.circuit, incoming.times, past),
                (changes.layer, changes.circuit, change.input_times, change.past),
            )
            return moves

        per_trial = _TrialArrays(changes.incoming.times, changes.past)
        return jax.vmap(of_trial)(spikes.times, causes.incoming, causes.past, per_trial)

    def pull_back(
        self, spikes: Spiking, causes: Causes, cotangent: Spiking, wanted: Causes
    ) -> Causes:
        """The gradient by each of the causes that is not None in `wanted`."""
        batch = _Trial(spikes, causes.incoming, causes.forgets, causes.past, cotangent.times)
        arrays = _Arrays(wanted.circuit, _TrialArrays(wanted.incoming.times, wanted.past))
        gradient: PyTree = on_demand(self._gradient, arrays, causes.circuit, batch)
        by_circuit, (by_inputs, by_past) = gradient
        by_incoming = wanted.incoming._replace(times=by_inputs)
        blank = jax.tree.map(lambda _: None, wanted)
        return blank._replace(circuit=by_circuit, incoming=by_incoming, past=by_past)

    def _by_window_form(
        self,
        times: _SpikeTimes,
        incoming: Queue,
        layer: Layer,
        circuit: Circuit,
        input_times: Float[Array, " inputs"],
        past: Past | None,
    ) -> Spiking:
        """One trial's located spike `times`, as a differentiable function of the last four."""
        incoming = incoming._replace(times=input_times)
        extra = None if past is None else PastPotential.from_past(circuit, past, self.simplified)
        times, slopes = times_and_slopes(
            layer, circuit.memory, incoming, times, self.simplified, extra
        )
        return Spiking(times, slopes)

    def _gradient(self, wanted: _Arrays, circuit: Circuit, batch: _Trial) -> _Arrays:
        """The gradient by the circuit, summed over the trials, and by each trial's own arrays."""
        add_trial = partial(self._add_trial, wanted.per_trial)

        def one_by_one(
            circuit: Circuit, sums: Gradient, batch: _Trial
        ) -> tuple[Gradient, _TrialArrays]:
            return lax.scan(partial(add_trial, circuit), sums, batch)

        sums = Gradient.zero(circuit, wanted.circuit)
        if on_cpu():
            sums, per_trial = fused_call(one_by_one, circuit, sums, batch)
        else:
            sums, per_trial = jax.vmap(partial(add_trial, circuit, sums))(batch)
            sums = jax.tree.map(lambda x: x.sum(0), sums)
        return _Arrays(sums.like(circuit), per_trial)

    def _add_trial(
        self, wanted: _TrialArrays, circuit: Circuit, sums: Gradient, trial: _Trial
    ) -> tuple[Gradient, _TrialArrays]:
        """The backward pass of one trial. Of `wanted`, it reads only which arrays are None."""
        spiking, incoming, forgets, past, cotangent = trial
        wants_feedback = wanted.past is not None and wanted.past.feedback.times is not None
        wants_times = wanted.input_times is not None or wants_feedback

        residuals = Residuals.from_spikes(circuit, spiking, incoming, forgets, past)
        by_inputs = jnp.zeros_like(incoming.times) if wants_times else None
        solution = solve(circuit, residuals, cotangent.ravel(), by_inputs, self.simplified)
        sums, by_times = add_gradient(circuit, residuals, solution, sums)
        by_feedback = by_past = None
        if by_times is not None:
            by_inputs, by_feedback = jnp.split(by_times, [len(incoming.times)])
        if past is not None and (jax.tree.leaves(wanted.past) or sums.rates):
            sums, by_past = add_gradient_by_past(
                circuit, residuals, solution, sums, by_feedback, self.simplified
            )
        return sums, _TrialArrays(by_inputs, by_past)

"""The state form's side of the implicit rule."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.cpu import on_cpu
from ..._xla.native import native
from ..._xla.on_demand import on_demand
from ..queue import Queue
from ..window.given import times_and_slopes
from .circuit import Circuit
from .gradients import Gradient, add_gradient
from .locate import Spiking
from .multipliers import solve
from .past import Past
from .through_past import Lingering, add_gradient_by_past
from .trial import Trial

_Arrays = tuple[Circuit, Array | None, Past | None]  # the middle one is the input times


class Causes(NamedTuple):
    """The layer comes in two forms. The rest, like the spikes, has a first axis of trials."""

    layer: Layer  # for forward mode
    circuit: Circuit  # for reverse mode
    incoming: Queue
    forgets: Array
    past: Past | None


class StateForm(NamedTuple):
    """An `implicit.Form` whose spikes are a `Spiking`."""

    simplified: bool

    def push_forward(self, spikes: Spiking, causes: Causes, changes: Causes) -> Spiking:
        """Forward mode needs no search, so the window form's serves."""

        def of_trial(times: Array, incoming: Queue, past: Past | None, moves: tuple) -> Spiking:
            def spikes_of(
                layer: Layer, circuit: Circuit, inputs: Array, past: Past | None
            ) -> tuple[Array, Array]:
                queue = incoming._replace(times=inputs)
                extra = None if past is None else Lingering.of(circuit, past, self.simplified)
                return times_and_slopes(layer, circuit.memory, queue, times, self.simplified, extra)

            moving = causes.layer, causes.circuit, incoming.times, past
            return Spiking(*jax.jvp(spikes_of, moving, (changes.layer, changes.circuit, *moves))[1])

        moves = changes.incoming.times, changes.past
        return jax.vmap(of_trial)(spikes.times, causes.incoming, causes.past, moves)

    def pull_back(
        self, spikes: Spiking, causes: Causes, cotangent: Spiking, wanted: Causes
    ) -> Causes:
        batch = spikes, causes.incoming, causes.forgets, causes.past, cotangent.times
        arrays = wanted.circuit, wanted.incoming.times, wanted.past
        by_circuit, by_inputs, by_past = on_demand(self._gradient, arrays, causes.circuit, batch)
        by_incoming = wanted.incoming._replace(times=by_inputs)
        blank = jax.tree.map(lambda _: None, wanted)
        return blank._replace(circuit=by_circuit, incoming=by_incoming, past=by_past)

    def _gradient(self, wanted: _Arrays, circuit: Circuit, batch: tuple) -> _Arrays:
        """By the circuit, summed over the trials, and by the input times and the past of each."""
        wanted_arrays, wanted_inputs, wanted_past = wanted
        wanted_feedback = None if wanted_past is None else wanted_past.feedback.times
        needs_times = wanted_inputs is not None or wanted_feedback is not None

        def add_trial(circuit: Circuit, sums: Gradient, given: tuple) -> tuple:
            spiking, incoming, forgets, past, by_spikes = given
            trial, inputs = Trial.of(circuit, spiking, incoming, forgets, past), len(incoming.times)
            by_inputs = jnp.zeros_like(incoming.times) if needs_times else None
            solution = solve(circuit, trial, by_spikes.ravel(), by_inputs, self.simplified)
            sums, by_times = add_gradient(circuit, trial, solution, sums)
            by_inputs, by_feedback = (
                (None, None) if by_times is None else jnp.split(by_times, [inputs])
            )
            if past is None or not (jax.tree.leaves(wanted_past) or sums.rates):
                return sums, (by_inputs, None)
            sums, by_past = add_gradient_by_past(
                circuit, trial, solution, sums, by_feedback, self.simplified
            )
            return sums, (by_inputs, by_past)

        def one_by_one(circuit: Circuit, sums: Gradient, batch: tuple) -> tuple:
            return lax.scan(partial(add_trial, circuit), sums, batch)

        sums = Gradient.zero(circuit, wanted_arrays)
        if on_cpu():
            sums, by_trials = native(one_by_one, circuit, sums, batch)
        else:
            sums, by_trials = jax.vmap(partial(add_trial, circuit, sums))(batch)
            sums = jax.tree.map(lambda x: x.sum(0), sums)
        return sums.like(circuit), *by_trials

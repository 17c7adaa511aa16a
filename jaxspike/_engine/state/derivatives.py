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
from .trial import Trial


class Causes(NamedTuple):
    """The layer comes in two forms. The rest, like the spikes, has a first axis of trials."""

    layer: Layer  # for forward mode
    circuit: Circuit  # for reverse mode
    incoming: Queue
    forgets: Array


class StateForm(NamedTuple):
    """An `implicit.Form` whose spikes are a `Spiking`."""

    simplified: bool

    def push_forward(self, spikes: Spiking, causes: Causes, changes: Causes) -> Spiking:
        """Forward mode needs no search, so the window form's serves."""

        def of_trial(times: Array, incoming: Queue, by_inputs: Array) -> Spiking:
            def spikes_of(layer: Layer, inputs: Array) -> tuple[Array, Array]:
                queue = incoming._replace(times=inputs)
                return times_and_slopes(layer, causes.circuit.memory, queue, times, self.simplified)

            moving = (causes.layer, incoming.times), (changes.layer, by_inputs)
            return Spiking(*jax.jvp(spikes_of, *moving)[1])

        return jax.vmap(of_trial)(spikes.times, causes.incoming, changes.incoming.times)

    def pull_back(
        self, spikes: Spiking, causes: Causes, cotangent: Spiking, wanted: Causes
    ) -> Causes:
        batch = spikes, causes.incoming, causes.forgets, cotangent.times
        arrays = wanted.circuit, wanted.incoming.times
        by_circuit, by_inputs = on_demand(self._gradient, arrays, causes.circuit, batch)
        by_incoming = wanted.incoming._replace(times=by_inputs)
        blank = jax.tree.map(lambda _: None, wanted)
        return blank._replace(circuit=by_circuit, incoming=by_incoming)

    def _gradient(
        self, wanted: tuple[Circuit, Array | None], circuit: Circuit, batch: tuple
    ) -> tuple[Circuit, Array | None]:
        """By the circuit, summed over the trials, and by the input times of each."""
        wanted_arrays, wanted_inputs = wanted

        def add_trial(circuit: Circuit, sums: Gradient, given: tuple) -> tuple:
            spiking, incoming, forgets, by_times = given
            trial = Trial.of(circuit, spiking, incoming, forgets)
            by_inputs = None if wanted_inputs is None else jnp.zeros_like(incoming.times)
            solution = solve(circuit, trial, by_times.ravel(), by_inputs, self.simplified)
            return add_gradient(circuit, trial, solution, sums)

        def one_by_one(circuit: Circuit, sums: Gradient, batch: tuple) -> tuple:
            return lax.scan(partial(add_trial, circuit), sums, batch)

        sums = Gradient.zero(circuit, wanted_arrays)
        if on_cpu():
            sums, by_inputs = native(one_by_one, circuit, sums, batch)
        else:
            sums, by_inputs = jax.vmap(partial(add_trial, circuit, sums))(batch)
            sums = jax.tree.map(lambda x: x.sum(0), sums)
        return sums.like(circuit), by_inputs

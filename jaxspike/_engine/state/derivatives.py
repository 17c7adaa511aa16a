"""The state form's side of the implicit rule."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer, Synapses
from ..._xla.lanes import gather, on_cpu
from ..._xla.native import native
from ..._xla.sorting import ascending
from ..queue import PADDING, Queue
from ..window.given import times_and_slopes
from .adjoint import Log, Response
from .backward import (
    ByNeurons,
    BySynapses,
    Sweep,
    Trial,
    solve,
    through_neurons,
    through_synapses,
)
from .circuit import Circuit, assemble, synapses_of
from .locate import Spiking
from .traces import Leak


class Causes(NamedTuple):
    """The layer is shared. The rest, like the spikes, has a first axis of trials."""

    layer: Layer
    incoming: Queue
    forgets: Array


class StateForm(NamedTuple):
    """An `implicit.Form` whose spikes are a `Spiking`."""

    memory: float
    simplified: bool

    def push_forward(self, spikes: Spiking, causes: Causes, changes: Causes) -> Spiking:
        """Forward mode needs no search, so the window form's serves."""

        def of_trial(times: Array, incoming: Queue, by_inputs: Array) -> Spiking:
            def spikes_of(layer: Layer, inputs: Array) -> tuple[Array, Array]:
                queue = incoming._replace(times=inputs)
                return times_and_slopes(layer, self.memory, queue, times, self.simplified)

            moving = (causes.layer, incoming.times), (changes.layer, by_inputs)
            return Spiking(*jax.jvp(spikes_of, *moving)[1])

        return jax.vmap(of_trial)(spikes.times, causes.incoming, changes.incoming.times)

    def pull_back(
        self, spikes: Spiking, causes: Causes, cotangent: Spiking, wanted: Causes
    ) -> Causes:
        layer, circuit = causes.layer, assemble(causes.layer, self.memory)
        parts = list(zip(synapses_of(layer), synapses_of(wanted.layer)))
        responses = [_response(x.psp, y.psp) for x, y in parts]
        by_neurons = wanted.layer.threshold, wanted.layer.refractory, wanted.layer.ahp
        zeros = jnp.zeros(circuit.size, spikes.times.dtype)
        sums = _Sums(
            tuple(
                BySynapses(
                    *(None if x is None else jnp.zeros_like(x.T) for x in (y.weights, y.delays)),
                    (zeros,) * len(response.changes),
                )
                for (_, y), response in zip(parts, responses)
            ),
            ByNeurons(zeros, zeros, zeros, zeros) if jax.tree.leaves(by_neurons) else None,
        )
        trials = jax.vmap(_trial)(spikes, causes.incoming, causes.forgets)
        batch = trials, lax.collapse(cotangent.times, 1, 3)
        add_trial = partial(_add_trial, self.simplified, wanted.incoming.times is not None)

        def over_trials(circuit: Circuit, responses: list, sums: _Sums, batch: tuple) -> tuple:
            return lax.scan(partial(add_trial, circuit, responses), sums, batch)

        if on_cpu():
            sums, by_inputs = native(over_trials, circuit, responses, sums, batch)
        else:
            sums, by_inputs = jax.vmap(partial(add_trial, circuit, responses, sums))(batch)
            sums = jax.tree.map(lambda x: x.sum(0), sums)
        by_layer = _as_layer(sums, layer, wanted.layer)
        return Causes(by_layer, wanted.incoming._replace(times=by_inputs), None)


class _Sums(NamedTuple):
    synapses: tuple[BySynapses, ...]
    neurons: ByNeurons | None


def _trial(spikes: Spiking, incoming: Queue, forgets: Array) -> Trial:
    room, spikes = spikes.times.shape[1], jax.tree.map(jnp.ravel, spikes)
    order = jnp.pad(ascending(spikes.times), (0, PADDING), constant_values=len(spikes.times))
    is_spike = order < len(spikes.times)
    places = jnp.where(is_spike, order, 0)
    times = jnp.where(is_spike, gather(spikes.times, places), jnp.inf)
    log = Log(times, lax.div(places, jnp.int32(room)), places)
    return Trial(incoming, spikes, log, Queue(times, places).count_before(jnp.inf), forgets)


def _add_trial(
    simplified: bool,
    wants_inputs: bool,
    circuit: Circuit,
    responses: list[Response],
    sums: _Sums,
    given: tuple[Trial, Array],
) -> tuple[_Sums, Array | None]:
    trial, cotangent = given
    by_inputs = jnp.zeros_like(trial.incoming.times) if wants_inputs else None
    solution = solve(circuit, trial, cotangent, by_inputs, simplified)
    queues = trial.incoming, Queue(trial.log.times, trial.log.neurons)
    synapses, by_inputs = list(sums.synapses), solution.by_inputs
    for index, (projection, response) in enumerate(zip(circuit.projections, responses)):
        by_times = None if index else by_inputs
        if jax.tree.leaves((synapses[index], by_times)):
            sweep = Sweep(projection, response, trial, circuit.memory)
            synapses[index], by_times = through_synapses(
                sweep, solution.multipliers, queues[index], synapses[index], by_times
            )
        by_inputs = by_inputs if index else by_times
    neurons = sums.neurons and through_neurons(circuit, trial, solution, sums.neurons)
    return _Sums(tuple(synapses), neurons), by_inputs


def _response(psp: Any, wanted: Any) -> Response:
    """Neurons have their own constants, so one change of all of them gives each its derivative."""
    leaves, structure = jax.tree.flatten(psp)
    is_wanted = [x is not None for x in structure.flatten_up_to(wanted)]

    def change_with(chosen: int) -> Leak:
        change = [jnp.full_like(x, place == chosen) for place, x in enumerate(leaves)]
        return jax.jvp(Leak.of_kernel, (psp,), (jax.tree.unflatten(structure, change),))[1]

    changes = tuple(change_with(place) for place, x in enumerate(is_wanted) if x)
    return Response(Leak.of_kernel(psp), changes)


def _as_layer(sums: _Sums, layer: Layer, wanted: Layer) -> Layer:
    """The gradient in the shapes of the layer's arrays."""

    def like(array: Array, by_neuron: Array) -> Array:
        return (by_neuron.sum() if array.size == 1 else by_neuron).reshape(array.shape)

    def of_synapses(by: BySynapses, wanted: Synapses) -> Any:
        constants = iter(by.constants)
        psp = jax.tree.map(lambda x: like(x, next(constants)), wanted.psp)
        matrices = (None if x is None else x.T for x in by[:2])
        return eqx.tree_at(
            lambda x: (x.weights, x.delays, x.psp), wanted, (*matrices, psp), is_leaf=_is_none
        )

    gradient = of_synapses(sums.synapses[0], wanted)
    if wanted.recurrent is not None:
        feedback = of_synapses(sums.synapses[1], wanted.recurrent)
        gradient = eqx.tree_at(lambda x: x.recurrent, gradient, feedback)
    if (by := sums.neurons) is None:
        return gradient

    def arrays(layer: Any) -> tuple:
        return layer.threshold, layer.refractory, layer.ahp.amplitude, layer.ahp.tau

    *values, by_rate = (like(x, y) for x, y in zip(arrays(layer), by))
    values.append(-by_rate / arrays(layer)[-1] ** 2)
    return eqx.tree_at(arrays, gradient, values, is_leaf=_is_none)


def _is_none(value: Any) -> bool:
    return value is None

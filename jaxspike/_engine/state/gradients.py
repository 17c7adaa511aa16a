"""The second step of the backward pass: every array's gradient, given the multipliers.

It is the sum, over all spikes, of the multiplier times the derivative of the potential there.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._xla.arrays import first_from, larger, where
from ..._xla.batches import repeat
from ..._xla.cpu import on_cpu
from ..._xla.lanes import add_rows, gather, over_rows, total, width
from ..queue import Queue
from .adjoint import RATES, Adjoint, Duals, Response, Sweep, before
from .circuit import Circuit
from .multipliers import Solution
from .routes import Route
from .trial import Trial, are_released, over_later_spikes


class _ByNeurons(NamedTuple):
    threshold: Array
    refractory: Array
    drops: tuple[Array, ...]
    ahp_rates: tuple[Array, ...]


class _Sums(NamedTuple):
    """While one route is swept."""

    weights: Array | None
    delays: Array | None
    times: Array | None
    rates: list[Array]


class Gradient(NamedTuple):
    """Sums over trials. What is not wanted is None, or left out."""

    weights: Array | None
    delays: Array | None
    rates: dict[str, tuple[Array, ...]]  # for each leak, by neuron
    neurons: _ByNeurons | None

    @classmethod
    def zero(cls, circuit: Circuit, wanted: Circuit) -> "Gradient":
        zeros, leaks = jnp.zeros(circuit.size, circuit.weights.dtype), wanted.neurons.leaks
        names = [x for x in RATES if any(getattr(leak, x) is not None for leak in leaks)]
        weights, delays = jax.tree.map(jnp.zeros_like, (wanted.weights, wanted.delays))
        by_ahp = (zeros,) * len(circuit.neurons.drops)
        return cls(
            weights,
            delays,
            {name: (zeros,) * len(leaks) for name in names},
            _ByNeurons(zeros, zeros, by_ahp, by_ahp) if jax.tree.leaves(wanted.neurons) else None,
        )

    def like(self, circuit: Circuit) -> Any:
        """In the shapes of the circuit's arrays."""

        def fit(array: Array, by_neuron: Array) -> Array:
            return by_neuron if array.ndim else by_neuron.sum()

        neurons, leaks = circuit.neurons, []
        for index, leak in enumerate(neurons.leaks):
            by_rates = {name: sums[index] for name, sums in self.rates.items()}
            if index in neurons.ahp_traces and self.neurons and "membrane" in by_rates:
                by_rates["membrane"] += self.neurons.ahp_rates[neurons.ahp_traces.index(index)]
            fitted = {name: fit(getattr(leak, name), x) for name, x in by_rates.items()}
            leaks.append(jax.tree.map(lambda _: None, leak)._replace(**fitted))
        names = ("threshold", "refractory", "drops")
        constants: dict[str, Any] = {
            x: self.neurons and jax.tree.map(fit, getattr(neurons, x), getattr(self.neurons, x))
            for x in names
        }
        by_neurons = replace(neurons, leaks=tuple(leaks), bias=None, **constants)
        blank = jax.tree.map(lambda _: None, circuit)
        return replace(blank, neurons=by_neurons, weights=self.weights, delays=self.delays)


def add_gradient(
    circuit: Circuit, trial: Trial, solution: Solution, sums: Gradient
) -> tuple[Gradient, Array | None]:
    """Adds that of one trial. Also gives the gradient by the times of its inputs, followed by
    those of any feedback from its past."""
    spikes, by_times = trial.incoming, solution.by_inputs
    if circuit.is_recurrent:
        own = Queue(trial.log.times, trial.log.neurons)
        own = own if trial.past is None else trial.past.feedback.then(own)
        spikes = circuit.joined(spikes, own)
        by_times = None if by_times is None else jnp.append(by_times, jnp.zeros_like(own.times))

    def add_route(_: Array, route: Route, carry: tuple[Gradient, Array | None]) -> tuple:
        return _through_synapses(circuit, trial, solution.multipliers, spikes, route, *carry)

    if jax.tree.leaves((sums[:3], by_times)):
        sums, by_times = trial.routes.fold(add_route, (sums, by_times))
    if sums.neurons is not None:
        sums = sums._replace(neurons=_through_neurons(circuit, trial, solution, sums.neurons))
    return sums, by_times


def _through_synapses(
    circuit: Circuit,
    trial: Trial,
    multipliers: Array,
    spikes: Queue,
    route: Route,
    sums: Gradient,
    by_times: Array | None,
) -> tuple[Gradient, Array | None]:
    size, inputs = 32 if on_cpu() else 128, len(trial.incoming.times)
    if not circuit.is_recurrent:
        size = min(size, trial.incoming.capacity)
    first = jnp.where(route.is_own, inputs, 0).astype(jnp.int32)
    last = jnp.where(route.is_own, len(spikes.times), inputs).astype(jnp.int32)
    if trial.past is not None:  # its queues begin with unused places
        first = first_from(spikes.times, first, last, lambda x: x > -jnp.inf)
    inward, own = (circuit.neurons.leaks[circuit.traces[x]] for x in (0, -1))
    leak = inward if inward is own else where(route.is_own, own, inward)
    response = Response.by_rates(leak, sums.rates)
    sweep = Sweep(circuit, route, response, trial.log, multipliers)

    def add_arrivals(arrivals: tuple[Array, Array, Duals], sums: _Sums) -> _Sums:
        places, sources, (adjoint, *changes) = arrivals
        by_arrival, weights = sweep.by_arrival(adjoint, sources), gather(circuit.weights, sources)

        def add(table: Array | None, places: Array, rows: Array) -> Array | None:
            return None if table is None else add_rows(table, places, rows)

        return _Sums(
            add(sums.weights, sources, adjoint.current),
            add(sums.delays, sources, by_arrival),
            add(sums.times, places, total(by_arrival)),
            [x + (weights * y.current).sum(0) for x, y in zip(sums.rates, changes)],
        )

    def step(carry: tuple[Array, Adjoint, _Sums]) -> tuple[Array, Adjoint, _Sums]:
        end, adjoint, sums = carry
        some, is_real = before(spikes, end, size, first)
        adjoint, duals = sweep.read(adjoint, some, is_real)
        places = larger(end - size, 0) + jnp.arange(size, dtype=jnp.int32)
        return places[0], adjoint, over_rows(add_arrivals, (places, some.sources, duals), sums)

    adjoint = response.at_rest(trial.log, trial.total, circuit.size)
    # What lands after the last spike has no effect.
    end = first_from(spikes.times, first, last, lambda x: ~(x + route.shortest <= adjoint.time))
    zeros = jnp.zeros(circuit.size, multipliers.dtype)
    carry = end, adjoint, _Sums(sums.weights, sums.delays, by_times, [zeros] * len(sums.rates))
    found = repeat(lambda x: x[0] > first, step, carry)[2]
    source = jnp.where(route.is_own, circuit.channels, 0)
    rates = {
        name: tuple(x + circuit.feeding(trace, source, added) for trace, x in enumerate(by_leak))
        for (name, by_leak), added in zip(sums.rates.items(), found.rates)
    }
    return Gradient(found.weights, found.delays, rates, sums.neurons), found.times


def _through_neurons(
    circuit: Circuit, trial: Trial, solution: Solution, sums: _ByNeurons
) -> _ByNeurons:
    size = width(128)

    def step(carry: tuple[Array, _ByNeurons]) -> tuple[Array, _ByNeurons]:
        spikes, is_real = before(trial.log, carry[0], size)
        multipliers, by_times = gather((solution.multipliers, solution.by_times), spikes.places)
        by_drops, aged = over_later_spikes(circuit, trial, solution.multipliers, spikes, is_real)
        parts = _ByNeurons(
            threshold=-multipliers,
            refractory=jnp.where(are_released(circuit, trial, spikes), by_times, 0),
            drops=tuple(-x for x in by_drops),
            ahp_rates=jax.tree.map(
                jnp.multiply, gather(circuit.neurons.drops, spikes.neurons), aged
            ),
        )
        parts = jax.tree.map(lambda x: jnp.where(is_real, x, 0), parts)
        return larger(carry[0] - size, 0), add_rows(carry[1], spikes.neurons, parts)

    return repeat(lambda x: x[0] > 0, step, (trial.total, sums))[1]

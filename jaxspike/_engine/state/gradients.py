"""The second step of the backward pass: the gradient of every array, given the multipliers.

For any θ, the gradient is Σₖ λₖ·∂Pₖ/∂θ over all spikes k (see `multipliers`). For the synapses
that sum is regrouped by arrival, where it is the adjoint (A, B) of `adjoint`:

    weight        Σ A                    over the arrivals at that synapse
    delay         Σ w·(b·A - a·B)        over the arrivals at that synapse
    input time    Σ w·(b·A - a·B)        over the arrivals of that spike
    a or b        Σ w·∂A/∂a, Σ w·∂A/∂b   over the arrivals at that neuron

The neurons' constants act through each neuron's own spikes j, with u = tₖ - tⱼ for later ones k:

    threshold            -Σⱼ λⱼ
    refractory period    Σⱼ gⱼ           over the spikes that its end released
    drop D               -Σⱼ Σₖ λₖ·exp(-a·u)
    the drop's rate a    Σⱼ Σₖ λₖ·D·u·exp(-a·u)
"""

from functools import partial
from operator import attrgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._common.types import Index
from ..._xla.arrays import bisect_first, fast_max, tree_where
from ..._xla.cpu import on_cpu
from ..._xla.lanes import add_rows, gather, lane_count, over_rows, vector_sum
from ..queue import Queue
from .adjoint import RATES, Adjoint, AdjointLeak
from .circuit import Circuit, Neurons, PerDrop
from .loops import entries_before, indices_before, while_index
from .multipliers import Solution
from .overshoots import are_released
from .residuals import Residuals
from .routes import Route
from .shapes import Constant, LaneIndices, PerNeuron, PerSlot, PerSynapse, Values
from .sweep import Sweep, Tail, sum_over_later_spikes
from .traces import Leak

# By the time of each spike of `Circuit.joined`, or None if that is not wanted.
BySpikeTimes = Float[Array, " spikes"] | None


class _ByConstants(NamedTuple):
    """The gradient by the neurons' constants, with a value for each neuron or for each spike."""

    threshold: Values
    refractory: Values
    drops: PerDrop
    ahp_rates: PerDrop


class Gradient(NamedTuple):
    """The gradient by a circuit, summed over trials. What is not wanted is None, or left out."""

    weights: PerSynapse | None
    delays: PerSynapse | None
    rates: dict[str, tuple[PerNeuron, ...]]  # by the name of the rate, and then for each leak
    constants: _ByConstants | None

    @classmethod
    def zero(cls, circuit: Circuit, wanted: Circuit) -> "Gradient":
        """`wanted` is the circuit with None in place of each array that needs no gradient."""
        zeros, leaks = jnp.zeros(circuit.size, circuit.weights.dtype), wanted.neurons.leaks
        names = [name for name in RATES if any(getattr(leak, name) is not None for leak in leaks)]
        weights, delays = jax.tree.map(jnp.zeros_like, (wanted.weights, wanted.delays))
        per_drop = (zeros,) * len(circuit.neurons.drops)
        constants = _ByConstants(zeros, zeros, per_drop, per_drop)
        return cls(
            weights,
            delays,
            rates={name: (zeros,) * len(leaks) for name in names},
            constants=constants if jax.tree.leaves(wanted.neurons) else None,
        )

    def like(self, circuit: Circuit) -> Circuit:
        """The gradient in the structure and shapes of the circuit, with None for the rest."""
        neurons = circuit.neurons
        leaks = tuple(self._by_leak(neurons, index) for index in range(len(neurons.leaks)))
        gradient = eqx.tree_at(
            lambda blank: (blank.neurons.leaks, blank.weights, blank.delays),
            jax.tree.map(lambda _: None, circuit),
            (leaks, self.weights, self.delays),
            is_leaf=lambda x: x is None,
        )
        if self.constants is None:
            return gradient
        constants_of = attrgetter("threshold", "refractory", "drops")
        return eqx.tree_at(
            lambda blank: constants_of(blank.neurons),
            gradient,
            jax.tree.map(_summed_like, constants_of(neurons), constants_of(self.constants)),
            is_leaf=lambda x: x is None,
        )

    def _by_leak(self, neurons: Neurons, index: int) -> Leak:
        """The gradient by one leak. Its membrane rate may also be that at which a drop decays."""
        leak = neurons.leaks[index]
        by_rates = {name: per_leak[index] for name, per_leak in self.rates.items()}
        if index in neurons.ahp_traces and self.constants is not None and "membrane" in by_rates:
            by_rates["membrane"] += self.constants.ahp_rates[neurons.ahp_traces.index(index)]
        shaped = {name: _summed_like(getattr(leak, name), x) for name, x in by_rates.items()}
        return jax.tree.map(lambda _: None, leak)._replace(**shaped)


def _summed_like(constant: Constant, gradient: PerNeuron) -> Constant:
    """If all neurons share a constant, its gradient is the sum of theirs."""
    return gradient if constant.ndim else gradient.sum()


def add_gradient(
    circuit: Circuit, trial: Residuals, solution: Solution, sums: Gradient
) -> tuple[Gradient, BySpikeTimes]:
    """Adds the gradient of one trial to `sums`, and gives that by the times of its sources' spikes.

    Those are its inputs, followed in a recurrent layer by any feedback from its past.
    """
    spikes, by_times = trial.incoming, solution.by_inputs
    if circuit.is_recurrent:
        own = Queue(trial.log.times, trial.log.neurons)
        own = own if trial.past is None else trial.past.feedback.followed_by(own)
        spikes = circuit.joined(spikes, own)
        by_times = None if by_times is None else jnp.append(by_times, jnp.zeros_like(own.times))

    def add_route(
        _: Index, route: Route, carry: tuple[Gradient, BySpikeTimes]
    ) -> tuple[Gradient, BySpikeTimes]:
        sums, by_times = carry
        return _add_route(circuit, trial, solution.multipliers, spikes, route, sums, by_times)

    if jax.tree.leaves((sums.weights, sums.delays, sums.rates, by_times)):
        sums, by_times = trial.routes.fold(add_route, (sums, by_times))
    if sums.constants is not None:
        sums = sums._replace(constants=_add_constants(circuit, trial, solution, sums.constants))
    return sums, by_times


class _RouteSums(NamedTuple):
    """The gradients that the landings of one route add to."""

    weights: PerSynapse | None
    delays: PerSynapse | None
    times: BySpikeTimes
    rates: list[PerNeuron]  # of the one leak that the route feeds


class _Landings(NamedTuple):
    """Some spikes of a route, with the adjoint where each arrives at each neuron."""

    indices: LaneIndices  # in the joined spikes
    sources: LaneIndices
    adjoint: Adjoint


def _add_landings(sweep: Sweep, landings: _Landings, sums: _RouteSums) -> _RouteSums:
    """The first four equations of this file, for some spikes."""
    indices, sources, adjoint = landings
    by_arrival = sweep.by_arrival(adjoint.value, sources)
    weights = gather(sweep.circuit.weights, sources)

    def add_if_wanted(table: Array | None, indices: Array, rows: Array) -> Array | None:
        return None if table is None else add_rows(table, indices, rows)

    return _RouteSums(
        weights=add_if_wanted(sums.weights, sources, adjoint.value.current),
        delays=add_if_wanted(sums.delays, sources, by_arrival),
        times=add_if_wanted(sums.times, indices, vector_sum(by_arrival)),
        rates=[
            by_rate + (weights * tangent.current).sum(0)
            for by_rate, tangent in zip(sums.rates, adjoint.tangents)
        ],
    )


def _add_route(
    circuit: Circuit,
    trial: Residuals,
    multipliers: PerSlot,
    spikes: Queue,
    route: Route,
    sums: Gradient,
    by_times: BySpikeTimes,
) -> tuple[Gradient, BySpikeTimes]:
    """Sweeps over one route's part of the joined `spikes`, from the last to the first."""
    lanes = 32 if on_cpu() else 128
    if not circuit.is_recurrent:
        lanes = min(lanes, trial.incoming.capacity)
    first, stop = _part_for(route, trial, spikes)
    leak = AdjointLeak.with_tangents(_leak_fed_by(route, circuit), sums.rates)
    sweep = Sweep(circuit, route, leak, trial.log, multipliers)

    def step(end: Index, carry: tuple[Tail, _RouteSums]) -> tuple[Index, tuple[Tail, _RouteSums]]:
        tail, added = carry
        some, is_real = entries_before(spikes, end, lanes, first)
        tail, adjoint = sweep.read(tail, some, is_real)
        landings = _Landings(indices_before(end, lanes), some.sources, adjoint)
        next_end = landings.indices[0]
        return next_end, (tail, over_rows(partial(_add_landings, sweep), landings, added))

    tail = Tail.empty(circuit, trial, leak)
    # What lands after the last spike has no effect.
    end = bisect_first(
        spikes.times, first, stop, lambda time: ~(time + route.shortest <= tail.time)
    )
    zeros = jnp.zeros(circuit.size, multipliers.dtype)
    added = _RouteSums(sums.weights, sums.delays, by_times, rates=[zeros] * len(sums.rates))
    _, (_, added) = while_index(lambda end: end > first, step, end, (tail, added))

    # Any source of the route shows which leak its gradient by the rates belongs to.
    source = jnp.where(route.is_own, circuit.channels, 0)
    rates = {
        name: tuple(x + circuit.feeding(trace, source, by_rate) for trace, x in enumerate(per_leak))
        for (name, per_leak), by_rate in zip(sums.rates.items(), added.rates)
    }
    return Gradient(added.weights, added.delays, rates, sums.constants), added.times


def _part_for(route: Route, trial: Residuals, spikes: Queue) -> tuple[Index, Index]:
    """Where a route's part of the joined `spikes` starts and stops."""
    inputs = len(trial.incoming.times)
    first = jnp.where(route.is_own, inputs, 0).astype(jnp.int32)
    stop = jnp.where(route.is_own, len(spikes.times), inputs).astype(jnp.int32)
    if trial.past is not None:  # its queues begin with unused slots
        first = bisect_first(spikes.times, first, stop, lambda time: time > -jnp.inf)
    return first, stop


def _leak_fed_by(route: Route, circuit: Circuit) -> Leak:
    leaks, traces = circuit.neurons.leaks, circuit.fed_traces
    of_inputs, of_feedback = leaks[traces[0]], leaks[traces[-1]]
    if of_inputs is of_feedback:
        return of_inputs
    return tree_where(route.is_own, of_feedback, of_inputs)


def _add_constants(
    circuit: Circuit, trial: Residuals, solution: Solution, sums: _ByConstants
) -> _ByConstants:
    """The last four equations of this file, summed over all spikes of the trial."""
    lanes = lane_count(128)

    def step(end: Index, sums: _ByConstants) -> tuple[Index, _ByConstants]:
        spikes, is_real = entries_before(trial.log, end, lanes)
        multipliers, totals = gather((solution.multipliers, solution.by_times), spikes.slots)
        later = sum_over_later_spikes(circuit, trial, solution.multipliers, spikes, is_real)
        drops = gather(circuit.neurons.drops, spikes.neurons)
        parts = _ByConstants(
            threshold=-multipliers,
            refractory=jnp.where(are_released(circuit, trial, spikes), totals, 0),
            drops=tuple(-decayed for decayed in later.decayed),
            ahp_rates=jax.tree.map(jnp.multiply, drops, later.aged),
        )
        parts = jax.tree.map(lambda x: jnp.where(is_real, x, 0), parts)
        return fast_max(end - lanes, 0), add_rows(sums, spikes.neurons, parts)

    _, sums = while_index(lambda end: end > 0, step, trial.total, sums)
    return sums

"""How spikes move with a layer's `Past`, in reverse mode and in forward mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import larger
from ..._xla.batches import repeat
from ..._xla.lanes import add_rows, gather, width
from ..queue import Queue
from .adjoint import Duals, Log, Response, before
from .circuit import Circuit, State
from .gradients import Gradient
from .multipliers import Solution
from .past import Past
from .traces import Leak, Trace
from .trial import Trial, are_released


def add_gradient_by_past(
    circuit: Circuit,
    trial: Trial,
    solution: Solution,
    sums: Gradient,
    by_feedback: Array | None,
    simplified: bool,
) -> tuple[Gradient, Past]:
    """The gradient by a trace at time zero is its adjoint there. The rates also act through it."""
    past = trial.past
    assert past is not None
    duals = _adjoints_at_zero(circuit, trial, solution.multipliers, list(sums.rates))
    rates = {
        name: tuple(
            x + trace.current * by[place].current + trace.voltage * by[place].voltage
            for x, trace, by in zip(by_leak, past.traces, duals)
        )
        for place, (name, by_leak) in enumerate(sums.rates.items(), 1)
    }

    # A first spike that waited for the end of a refractory period moves with the one before it.
    room = len(solution.by_times) // circuit.size
    neurons = jnp.arange(circuit.size, dtype=jnp.int32)
    times, by_times = (x.reshape(-1, room)[:, 0] for x in (trial.spiking.times, solution.by_times))
    is_released = are_released(circuit, trial, Log(times, neurons, neurons * room))
    by_latest = jnp.where(is_released & (not simplified), by_times, 0)

    by_under_way = jnp.zeros_like(past.feedback.times)
    if by_feedback is not None and circuit.is_recurrent:
        by_under_way = jnp.pad(by_feedback[: past.feedback.capacity], (0, Queue.padding()))
    by_queue = Queue(by_under_way, jnp.zeros_like(past.feedback.sources))
    return sums._replace(rates=rates), Past(tuple(x[0] for x in duals), by_latest, by_queue)


def _adjoints_at_zero(
    circuit: Circuit, trial: Trial, multipliers: Array, rates: list[str]
) -> list[Duals]:
    """For each trace."""
    responses, size = [Response.by_rates(x, rates) for x in circuit.neurons.leaks], width(128)

    def step(carry: tuple[Array, list[Duals]]) -> tuple[Array, list[Duals]]:
        end, duals = carry
        spikes, is_real = before(trial.log, end, size)
        counts = is_real & (spikes.times >= 0)
        shares, ages = (
            jnp.where(counts, x, 0) for x in (gather(multipliers, spikes.places), spikes.times)
        )
        parts = [x.of_spikes(spikes.neurons, shares, ages) for x in responses]
        return larger(end - size, 0), add_rows(duals, spikes.neurons, parts)

    at_rest = [x.at_rest(trial.log, trial.total, circuit.size).duals for x in responses]
    return repeat(lambda x: x[0] > 0, step, (trial.total, at_rest))[1]


class Lingering(NamedTuple):
    """A past as the window form's `Extra`. Every array has a row for each neuron."""

    leaks: tuple[Leak, ...]
    traces: State
    latest: Array
    feedback: Leak
    landings: Array  # of the feedback that is under way
    weights: Array

    @classmethod
    def of(cls, circuit: Circuit, past: Past, simplified: bool) -> "Lingering":
        leaks = jax.tree.map(lambda x: jnp.broadcast_to(x, circuit.size), circuit.neurons.leaks)
        times, sources = past.feedback
        rows = sources + (circuit.channels if circuit.is_recurrent else 0)
        is_spike = jnp.isfinite(times)
        landings = jnp.where(is_spike, times, 0) + circuit.delays[rows].T
        weights = jnp.where(is_spike, circuit.weights[rows].T, 0)
        latest = lax.stop_gradient(past.latest) if simplified else past.latest
        return cls(leaks, past.traces, latest, leaks[circuit.traces[-1]], landings, weights)

    def potential(self, time: Array) -> Array:
        """Of one neuron."""

        def voltage(leak: Leak, trace: Trace, age: Array) -> Array:
            return leak.decay(jnp.where(age < 0, 0, age)).of(trace).voltage

        arriving = Trace(self.weights, jnp.zeros_like(self.weights))
        fed_back = voltage(self.feedback, arriving, time - self.landings).sum()
        return sum((voltage(*x, time) for x in zip(self.leaks, self.traces)), fed_back)

"""How spikes move with a layer's `Past`, in reverse mode and in forward mode.

The past's traces are jumps of the state at time zero. So the gradient by them is the adjoint there
(see `adjoint`), and the gradient by a rate a gains the term

    I(0)·∂A(0)/∂a + V(0)·∂B(0)/∂a

A bias is the current of one of those traces, and gets its gradient in this way too. Forward mode
borrows the window form, to which the past is one more term of the potential.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Index, Scalar, Time
from ..._xla.arrays import fast_max
from ..._xla.lanes import add_rows, gather, lane_count
from ..queue import Queue
from .adjoint import Adjoint, AdjointLeak
from .circuit import Circuit, State
from .gradients import Gradient
from .loops import entries_before, while_index
from .multipliers import Solution
from .overshoots import are_released
from .past import Past
from .residuals import Log, Residuals
from .shapes import PerNeuron, PerSlot, Values
from .sweep import Tail
from .traces import Leak, Trace


def add_gradient_by_past(
    circuit: Circuit,
    trial: Residuals,
    solution: Solution,
    sums: Gradient,
    by_feedback: Float[Array, " spikes"] | None,
    simplified: bool,
) -> tuple[Gradient, Past]:
    """Adds what the rates do through a trial's past to `sums`, and gives the gradient by the past.

    `by_feedback` is the gradient by the times of the layer's own spikes, the past's first.
    """
    past = trial.past
    assert past is not None
    adjoints = _adjoints_at_zero(circuit, trial, solution.multipliers, sums.rates)
    rates = {
        name: tuple(
            _add_product(by_rate, trace, adjoint.tangents[index])
            for by_rate, trace, adjoint in zip(per_leak, past.traces, adjoints)
        )
        for index, (name, per_leak) in enumerate(sums.rates.items())
    }
    by_latest = _by_latest(circuit, trial, solution, simplified)
    by_under_way = jnp.zeros_like(past.feedback.times)
    if by_feedback is not None and circuit.is_recurrent:
        by_under_way = jnp.pad(by_feedback[: past.feedback.capacity], (0, Queue.padding()))
    by_past = Past(
        traces=tuple(adjoint.value for adjoint in adjoints),
        latest=by_latest,
        feedback=Queue(by_under_way, jnp.zeros_like(past.feedback.sources)),
    )
    return sums._replace(rates=rates), by_past


def _add_product(total: PerNeuron, trace: Trace, adjoint: Trace) -> PerNeuron:
    return total + trace.current * adjoint.current + trace.voltage * adjoint.voltage


def _by_latest(
    circuit: Circuit, trial: Residuals, solution: Solution, simplified: bool
) -> PerNeuron:
    """The gradient by each neuron's last spike before the run.

    The neuron's first spike in the run moves with it, if the end of the refractory period released
    that spike.
    """
    max_spikes, neurons = trial.max_spikes(circuit), jnp.arange(circuit.size, dtype=jnp.int32)
    times, totals = (
        x.reshape(-1, max_spikes)[:, 0] for x in (trial.spiking.times, solution.by_times)
    )
    is_released = are_released(circuit, trial, Log(times, neurons, slots=neurons * max_spikes))
    return jnp.where(is_released & (not simplified), totals, 0)


def _adjoints_at_zero(
    circuit: Circuit, trial: Residuals, multipliers: PerSlot, rates: Collection[str]
) -> list[Adjoint]:
    """The adjoint of each trace at time zero, with its derivatives by the named `rates`."""
    leaks = [AdjointLeak.with_tangents(leak, rates) for leak in circuit.neurons.leaks]
    lanes = lane_count(128)

    def step(end: Index, adjoints: list[Adjoint]) -> tuple[Index, list[Adjoint]]:
        spikes, is_real = entries_before(trial.log, end, lanes)
        is_reached = is_real & (spikes.times >= 0)
        weights = jnp.where(is_reached, gather(multipliers, spikes.slots), 0)
        ages = jnp.where(is_reached, spikes.times, 0)
        parts = [leak.of_spikes(spikes.neurons, weights, ages) for leak in leaks]
        return fast_max(end - lanes, 0), add_rows(adjoints, spikes.neurons, parts)

    zeros = [Tail.empty(circuit, trial, leak).adjoint for leak in leaks]
    _, adjoints = while_index(lambda end: end > 0, step, trial.total, zeros)
    return adjoints


class PastPotential(NamedTuple):
    """What a past adds to the potential, as the window form's `Extra`.

    Every array has a row for each neuron, and the window form picks one before it calls
    `potential`.
    """

    leaks: tuple[Leak, ...]
    traces: State
    latest: Values
    feedback_leak: Leak
    landings: Float[Array, "*neurons spikes"]  # of the feedback that is under way
    weights: Float[Array, "*neurons spikes"]

    @classmethod
    def from_past(cls, circuit: Circuit, past: Past, simplified: bool) -> "PastPotential":
        leaks = jax.tree.map(lambda x: jnp.broadcast_to(x, circuit.size), circuit.neurons.leaks)
        times, sources = past.feedback
        rows = sources + (circuit.channels if circuit.is_recurrent else 0)
        is_spike = jnp.isfinite(times)
        return cls(
            leaks=leaks,
            traces=past.traces,
            latest=lax.stop_gradient(past.latest) if simplified else past.latest,
            feedback_leak=leaks[circuit.fed_traces[-1]],
            landings=jnp.where(is_spike, times, 0) + circuit.delays[rows].T,
            weights=jnp.where(is_spike, circuit.weights[rows].T, 0),
        )

    def potential(self, time: Time) -> Scalar:
        """What the past adds to one neuron's potential at `time`."""

        def voltage(leak: Leak, trace: Trace, age: Array) -> Array:
            return leak.decay(jnp.where(age < 0, 0, age)).apply(trace).voltage

        arriving = Trace(self.weights, jnp.zeros_like(self.weights))
        fed_back = voltage(self.feedback_leak, arriving, time - self.landings).sum()
        decayed = (voltage(leak, trace, time) for leak, trace in zip(self.leaks, self.traces))
        return sum(decayed, fed_back)

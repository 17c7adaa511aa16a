"""Runs one layer with fixed weights, in the state form.

It takes two steps, as in the window form. `locate` finds the spikes without gradients, and then
the implicit rule gives their times the derivatives of `derivatives.StateForm`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.types import Flag, Time
from ..._model.layer import Layer
from ..._xla.batches import cond_on_batch, over_whole_batch
from ..._xla.fused import fused_call
from ..._xla.primitives import varying_like
from ..clock import resolution
from ..implicit import differentiable
from ..queue import Queue
from .any_delay import AnyDelay
from .circuit import Circuit, assemble, potential
from .delivery import Boundary
from .derivatives import Causes, StateForm
from .locate import locate
from .one_delay import SHORTEST_FEEDBACK, OneDelay
from .past import Past
from .potential import psps_at_zero
from .record import Spiking
from .shapes import Mask
from .traces import add


class _Located(NamedTuple):
    spiking: Spiking
    counts: Int[Array, " neurons"]  # more than `max_spikes` for a neuron that overflowed
    forgets: Flag  # whether spikes were made to expire in this run


class _Trials(NamedTuple):
    """What differs between trials. `over_whole_batch` gives each array a first axis of them."""

    spiking: Spiking
    incoming: Queue
    forgets: Mask
    past: Past | None


def run_layer(
    layer: Layer,
    memory: float,
    past: Past | None,
    incoming: Queue,
    span: tuple[Time, Time],
    max_spikes: int,
    simplified: bool = False,
    forward_mode: bool = False,
) -> tuple[Float[Array, "neurons max_spikes"], Flag]:
    """The layer's spike times within a `span` of time, and whether some neuron overflowed.

    With a `past` the span starts at zero. Without one, the layer is at rest at its start.
    """
    circuit = assemble(layer, memory)
    start, until = span
    located = _locate(*lax.stop_gradient((circuit, past, incoming, start, until)), max_spikes)

    def with_derivatives(
        shared: tuple[Layer, Circuit], trials: _Trials
    ) -> Float[Array, "trials neurons max_spikes"]:
        layer, circuit = shared
        causes = Causes(layer, circuit, trials.incoming, trials.forgets, trials.past)
        return differentiable(StateForm(simplified), forward_mode, trials.spiking, causes).times

    # The rule sees all trials of an enclosing `vmap`, so it can sum their gradients as it goes.
    trial = _Trials(located.spiking, incoming, located.forgets, Past.if_any(circuit, past))
    shared, trial = varying_like(((layer, circuit), trial), (layer, incoming, past))
    times = over_whole_batch(with_derivatives, shared, trial)
    return times, (located.counts > max_spikes).any()


def _locate(
    circuit: Circuit, past: Past | None, incoming: Queue, start: Time, until: Time, max_spikes: int
) -> _Located:
    """Sets up the state at the start, and locates the spikes with the delivery that suits.

    The values of the delays may be traced, so both deliveries are compiled, and the program
    chooses between them as it runs.
    """
    if circuit.neurons.bias is not None:  # it acts from time zero, with or without inputs
        start = jnp.minimum(start, 0)
    start, until = (jnp.where(start < until, time, 0) for time in (start, until))
    forgets = circuit.forgets()
    if past is None:
        forgets &= start + circuit.memory < until
        rest = Past.at_rest(circuit)
        ready, history, state = rest.ready(circuit), rest.feedback, rest.traces
    else:
        ready, history = past.ready(circuit), past.feedback
        state = add(past.traces, psps_at_zero(circuit, incoming, history))
    now = Boundary(start, state, ready)

    def locate_with(delivery: AnyDelay | OneDelay) -> tuple[Spiking, Int[Array, " neurons"]]:
        run = partial(locate, max_spikes=max_spikes)
        return fused_call(run, delivery, now, incoming, history, until)

    needs_any_delay = (
        forgets | circuit.has_many_delays() | (circuit.shortest[1:] < SHORTEST_FEEDBACK).any()
    )
    spiking, counts = cond_on_batch(
        needs_any_delay,
        lambda: locate_with(AnyDelay.for_run(circuit, forgets, incoming, start, until)),
        lambda: locate_with(OneDelay.for_circuit(circuit)),
    )
    if past is not None:
        spiking = _mark_sudden_starts(circuit, now, spiking)
    return _Located(spiking, counts, forgets)


def _mark_sudden_starts(circuit: Circuit, now: Boundary, spiking: Spiking) -> Spiking:
    """Gives an infinite slope, and so no gradient, to spikes of neurons that start above threshold.

    Training between two runs can leave a neuron there. It then fires at once, without a crossing.
    """
    excess = (potential(now.state) - circuit.neurons.threshold)[:, None]
    is_sudden = excess > 4 * resolution(now.time) * jnp.abs(spiking.slopes)
    slopes = jnp.where((spiking.times == now.time) & is_sudden, jnp.inf, spiking.slopes)
    return spiking._replace(slopes=slopes)

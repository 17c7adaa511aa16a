"""Runs one layer with fixed weights, in the state form."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.batches import choose, over_whole_batch
from ..._xla.native import native, varying_like
from ..clock import resolution
from ..implicit import differentiable
from ..queue import Queue
from .any_delay import AnyDelay
from .circuit import Circuit, assemble, potential
from .derivatives import Causes, StateForm
from .locate import Spiking, locate
from .one_delay import SHORTEST_FEEDBACK, OneDelay
from .past import Past
from .potential import psps_at_zero
from .slab import Moment
from .traces import add


def run_layer(
    layer: Layer,
    memory: float,
    past: Past | None,
    incoming: Queue,
    span: tuple[Array, Array],
    max_spikes: int,
    simplified: bool = False,
    forward_mode: bool = False,
) -> tuple[Array, Array]:
    """The spikes within a `span` of time, `[neurons, max_spikes]`, and whether they overflowed.

    With a `past` the span starts at zero. Without one, the layer is at rest at its start.
    """
    circuit = assemble(layer, memory)
    given = lax.stop_gradient((circuit, past, incoming, *span))
    spiking, counts, forgets = _locate(*given, max_spikes)

    def of_batch(shared: tuple[Layer, Circuit], trials: tuple) -> Array:
        spiking, *others = trials
        causes = Causes(*shared, *others)
        return differentiable(StateForm(simplified), forward_mode, spiking, causes).times

    arguments = (layer, circuit), (spiking, incoming, forgets, Past.if_any(circuit, past))
    times = over_whole_batch(of_batch, *varying_like(arguments, (layer, incoming, past)))
    return times, (counts > max_spikes).any()


def _locate(
    circuit: Circuit, past: Past | None, incoming: Queue, start: Array, until: Array, room: int
) -> tuple[Spiking, Array, Array]:
    if circuit.neurons.bias is not None:
        start = jnp.minimum(start, 0)
    start, until = (jnp.where(start < until, x, 0) for x in (start, until))
    forgets = circuit.forgets()
    if past is None:
        forgets &= start + circuit.memory < until
        state, _, history = rest = Past.at_rest(circuit)
        ready = rest.ready(circuit)
    else:
        ready, history = past.ready(circuit), past.feedback
        state = add(past.traces, psps_at_zero(circuit, incoming, history))
    now = Moment(start, state, ready)

    def by(post: AnyDelay | OneDelay) -> tuple[Spiking, Array]:
        return native(partial(locate, room=room), post, now, incoming, history, until)

    is_general = (
        forgets | circuit.has_many_delays() | (circuit.shortest[1:] < SHORTEST_FEEDBACK).any()
    )
    spiking, counts = choose(
        is_general,
        lambda: by(AnyDelay.of(circuit, forgets, incoming, start, until)),
        lambda: by(OneDelay.of(circuit)),
    )
    return spiking if past is None else _with_sudden_starts(circuit, now, spiking), counts, forgets


def _with_sudden_starts(circuit: Circuit, now: Moment, spiking: Spiking) -> Spiking:
    """Training between runs can leave a neuron over its threshold. Its spike is no crossing."""
    excess = (potential(now.state) - circuit.neurons.threshold)[:, None]
    is_sudden = excess > 4 * resolution(now.time) * jnp.abs(spiking.slopes)
    slopes = jnp.where((spiking.times == now.time) & is_sudden, jnp.inf, spiking.slopes)
    return spiking._replace(slopes=slopes)

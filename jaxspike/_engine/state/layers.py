"""Runs one layer with fixed weights, in the state form."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.batches import choose, over_whole_batch
from ..._xla.native import native, varying_like
from ..clock import after
from ..implicit import differentiable
from ..queue import Queue
from .any_delay import AnyDelay
from .circuit import Circuit, assemble
from .derivatives import Causes, StateForm
from .locate import Spiking, locate
from .one_delay import SHORTEST_FEEDBACK, OneDelay
from .potential import state_at
from .slab import Moment


def run_layer(
    layer: Layer,
    memory: float,
    history: Queue,
    incoming: Queue,
    span: tuple[Array, Array],
    max_spikes: int,
    simplified: bool = False,
    forward_mode: bool = False,
) -> tuple[Array, Array]:
    """The spikes within a `span` of time, `[neurons, max_spikes]`, and whether they overflowed.

    Without a `history` of the layer's own earlier spikes, they have gradients.
    """
    circuit = assemble(layer, memory)
    given = lax.stop_gradient((circuit, history, incoming, *span))
    spiking, counts, forgets = _locate(*given, max_spikes)
    overflowed = (counts > max_spikes).any()
    if history.capacity:
        return spiking.times, overflowed

    def of_batch(shared: tuple[Layer, Circuit], trials: tuple[Spiking, Queue, Array]) -> Array:
        causes = Causes(*shared, *trials[1:])
        return differentiable(StateForm(simplified), forward_mode, trials[0], causes).times

    arguments = (layer, circuit), (spiking, incoming, forgets)
    return over_whole_batch(of_batch, *varying_like(arguments, (layer, incoming))), overflowed


def _locate(
    circuit: Circuit, history: Queue, incoming: Queue, start: Array, until: Array, room: int
) -> tuple[Spiking, Array, Array]:
    start, until = (jnp.where(start < until, x, 0) for x in (start, until))
    forgets = circuit.forgets()
    if not history.capacity:
        forgets &= start + circuit.memory < until
    now = _moment(circuit, history, incoming, start)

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
    return spiking, counts, forgets


def _moment(circuit: Circuit, history: Queue, incoming: Queue, start: Array) -> Moment:
    never = jnp.full(circuit.size, -jnp.inf, start.dtype)
    if not history.capacity:
        return Moment(start, circuit.neurons.at_rest(circuit.size), never)
    latest = never.at[history.sources].max(
        jnp.where(history.times < jnp.inf, history.times, -jnp.inf)
    )
    state = state_at(circuit, incoming, history, start)
    return Moment(start, state, after(latest, circuit.neurons.refractory))

"""Runs one layer with fixed weights, in the state form."""

import jax.numpy as jnp
from jax import Array, lax

from ..._model.layer import Layer
from ..._xla.arrays import put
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
from .routes import state_at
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
    layer = layer._tied()
    spiking, counts, forgets = _locate(
        *lax.stop_gradient((assemble(layer, memory), history, incoming, *span)), max_spikes
    )
    overflowed = (counts > max_spikes).any()
    if history.capacity:
        return spiking.times, overflowed

    def of_batch(layer: Layer, trials: tuple[Spiking, Queue, Array]) -> Array:
        form, causes = StateForm(memory, simplified), Causes(layer, *trials[1:])
        return differentiable(form, forward_mode, trials[0], causes).times

    layer, trial = varying_like((layer, (spiking, incoming, forgets)), (layer, incoming))
    return over_whole_batch(of_batch, layer, trial), overflowed


def _locate(
    circuit: Circuit, history: Queue, incoming: Queue, start: Array, until: Array, room: int
) -> tuple[Spiking, Array, Array]:
    is_run = start < until
    start, until = jnp.where(is_run, start, 0), jnp.where(is_run, until, 0)
    forgets = circuit.forgets(circuit.memory)
    if not history.capacity:
        forgets &= start + circuit.memory < until
    now = native(_moment, circuit, forgets, history, incoming, start)

    def by(post: AnyDelay | OneDelay) -> tuple[Spiking, Array]:
        return native(lambda *x: locate(*x, room), post, now, history, until)

    is_general = forgets | jnp.stack([x.shortest < x.longest for x in circuit.projections]).any()
    if circuit.feedback is not None:
        is_general |= circuit.feedback.shortest < SHORTEST_FEEDBACK
    return *choose(
        is_general,
        lambda: by(AnyDelay.of(circuit, forgets, incoming, start, until)),
        lambda: by(OneDelay.of(circuit, incoming, start)),
    ), forgets


def _moment(
    circuit: Circuit, forgets: Array, history: Queue, incoming: Queue, start: Array
) -> Moment:
    never = jnp.full(circuit.size, -jnp.inf, start.dtype)
    if not history.capacity:
        return Moment(start, circuit.neurons.at_rest(circuit.size), never)
    latest = lax.fori_loop(
        0, history.capacity, lambda i, x: put(x, history.sources[i], history.times[i]), never
    )
    state = state_at(circuit, forgets, incoming, history, start)
    return Moment(start, state, after(latest, circuit.neurons.refractory))

"""What a network carries from the end of one run into the next."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import power_of_two, require_count
from .._engine.queue import Queue
from .._engine.state.circuit import assemble
from .._engine.state.past import Past
from .._model.network import Network, cast, float_type
from .._model.status import Status
from .._model.usable import usable

_LEAST_PENDING = 128


class State(eqx.Module):
    """A network of LIF layers between two runs. See the argument `state` of `simulate`.

    It holds the currents and potentials, the refractory periods, and the spikes that are still
    under way. It is a pytree of a fixed size, so `jax.lax.scan` can carry it.
    """

    _layers: tuple[Past, ...]
    _inputs: tuple[Queue, ...]  # that are under way to each layer
    _readout: Past | None
    _status: Array  # a failure is passed on, because the state after it is wrong

    @classmethod
    def at_rest(
        cls, network: Network, trials: int | None = None, *, max_pending: int | None = None
    ) -> "State":
        """The state before the first run.

        Args:
            network: The network.
            trials: If given, a batch of this many states, for `jax.vmap`.
            max_pending: Room for the spikes that are under way in one matrix of connections when
                a run ends: those of its last, longest delay. By default two a source, and 128
                at least. A full buffer is an error.
        """
        network = usable(network)
        _require_state_form(network)
        room = None if max_pending is None else require_count(max_pending, "max_pending")
        state = _at_rest(network, room)
        if trials is None:
            return state
        count = require_count(trials, "trials")
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), state)

    def __repr__(self) -> str:
        sizes = "-".join(str(size) for x in self._layers for size in jnp.shape(x.latest)[-1:])
        batch = jnp.shape(self._status)
        return f"State({f'batch {batch}, ' if batch else ''}{sizes} neurons)"


def require_state_of(network: Network, state: State) -> None:
    """That it is one state, of a network like this one."""
    if not isinstance(state, State):
        raise ValueError("state must be a State: State.at_rest(network), or run.state")
    _require_state_form(network)
    if batch := jnp.shape(state._status):
        raise ValueError(f"state is a batch {batch}: map over it with jax.vmap")

    def outline(state: State) -> list:
        pasts = [x for x in (*state._layers, state._readout) if x is not None]
        return [(len(x.traces), x.latest.shape, bool(x.feedback.capacity)) for x in pasts]

    if outline(state) != outline(_at_rest.eval_shape(network, None)):
        raise ValueError("state is that of another network, whose layers have other sizes or parts")


def forgets(network: Network) -> Array:
    """Whether its `memory` cuts off more than float32 rounds off. A state can cut nothing off."""
    layers = cast(jax.lax.stop_gradient(network), jnp.float32).layers
    return jnp.stack([assemble(layer, network.memory).forgets() for layer in layers]).any()


def _require_state_form(network: Network) -> None:
    for index, layer in enumerate(network.layers):
        if not layer._has_state_form:
            raise ValueError(
                f"layers[{index}] has no state of a fixed size, as LIF layers have: for a long "
                "recording use predict or learn"
            )


@partial(jax.jit, static_argnums=1)
def _at_rest(network: Network, max_pending: int | None) -> State:
    network = cast(network, dtype := float_type(network))

    def room(sources: int) -> int:
        return max_pending or power_of_two(max(2 * sources, _LEAST_PENDING))

    pasts = (
        Past.at_rest(assemble(layer, math.inf), 0 if layer.recurrent is None else room(layer.size))
        for layer in network.layers
    )
    inputs = (Queue.none(room(layer.weights.shape[1]), dtype) for layer in network.layers)
    readout = None
    if network.readout is not None:
        readout = Past.at_rest(assemble(network.readout._as_layer(), math.inf))
    return State(tuple(pasts), tuple(inputs), readout, jnp.int32(Status.OK))

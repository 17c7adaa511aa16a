"""`State`: what a network of LIF layers carries from the end of one run into the next.

Only the state form has a state of a fixed size. This module builds and checks one, and `run`
computes the state at the end of a run.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from .._common.checks import power_of_two, require_count
from .._common.types import Flag
from .._engine.groups import Group, groups_of, links_of
from .._engine.queue import Queue
from .._engine.state.circuit import assemble
from .._engine.state.past import Past
from .._model.checked_network import checked_network
from .._model.network import Network, cast_network, float_type
from .._model.status import Status

_LEAST_PENDING = 128  # the smallest default of `max_pending`


class State(eqx.Module):
    """A network of LIF layers between two runs. See the argument `state` of `simulate`.

    It holds the currents and potentials, the refractory periods, and the spikes that are still
    under way. It is a pytree of a fixed size, so `jax.lax.scan` can carry it. Runs that each
    go on from the state of the last give the spikes and the gradients of one long run.

    Examples:
        An input at 9 ms makes the neuron fire at 12.74 ms, which is 2.74 ms into the second run:

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer.lif([[5.0]])])
        >>> first = js.simulate(network, [[9.0]], 10.0, state=js.State.at_rest(network))
        >>> first.output.counts.tolist()
        [0]
        >>> second = js.simulate(network, [[]], 10.0, state=first.state)
        >>> round(float(second.output.times[0, 0]), 2)
        2.74
    """

    _groups: tuple[Past, ...]  # of the layers that run together
    _inputs: tuple[Queue, ...]  # the spikes that are under way to each group
    _readout: Past | None
    _to_readout: Queue | None  # if any can be under way to it
    _status: Int[Array, "*trials"]  # a failure is passed on, because the state after it is wrong

    @classmethod
    def at_rest(
        cls, network: Network, trials: int | None = None, *, max_pending: int | None = None
    ) -> "State":
        """The state before the first run.

        Args:
            network: A network of LIF layers.
            trials: If given, a batch of this many states, for `jax.vmap`.
            max_pending: The most spikes that may be under way to one layer, or within it, when
                a run ends, that is, sent within its longest delay before the end. By default two
                a source, and 128 at least. A full buffer is an error.

        Returns:
            A state without any current, potential or spike under way.
        """
        network = checked_network(network)
        _require_state_form(network)
        if max_pending is not None:
            max_pending = require_count(max_pending, "max_pending")
        state = _at_rest(network, max_pending)
        if trials is None:
            return state
        count = require_count(trials, "trials")
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), state)

    def _of_first_groups(self, count: int) -> "State":
        """The state of a network that has only the first groups, and no readout."""
        return State(self._groups[:count], self._inputs[:count], None, None, self._status)

    def __repr__(self) -> str:
        sizes = "-".join(str(size) for past in self._groups for size in jnp.shape(past.latest)[-1:])
        batch = jnp.shape(self._status)
        return f"State({f'batch {batch}, ' if batch else ''}{sizes or 0} neurons)"


def require_state_of(network: Network, state: State) -> None:
    """Raises unless this is one state, of a network with the same sizes and parts."""
    if not isinstance(state, State):
        raise ValueError("state must be a State: State.at_rest(network), or run.state")
    _require_state_form(network)
    if batch := jnp.shape(state._status):
        raise ValueError(f"state is a batch {batch}: map over it with jax.vmap")
    if _outline(state) != _outline(_at_rest.eval_shape(network, None)):
        raise ValueError("state is that of another network, whose layers have other sizes or parts")


class _Outline(NamedTuple):
    """What a group's state must share with the group. Its `max_pending` may be any."""

    traces: int
    shape: tuple[int, ...]
    is_recurrent: bool
    holds: bool
    has_inputs: bool


def _outline(state: State) -> list[_Outline]:
    """The outline of each group, and then of any readout."""
    return [
        _Outline(
            len(past.traces),
            past.latest.shape,
            past.feedback.capacity > 0,
            past.held is not None,
            bool(inputs),
        )
        for past, inputs in zip(
            (*state._groups, state._readout), (*state._inputs, state._to_readout)
        )
        if past is not None
    ]


def forgets(network: Network) -> Flag:
    """Whether the network's `memory` cuts off more than float32 rounds off.

    Such a network cannot run from a state, whose traces no longer tell one spike from another.
    """
    if network.memory == math.inf or not network.layers:
        return jnp.array(False)
    groups = groups_of(cast_network(jax.lax.stop_gradient(network), jnp.float32))
    return jnp.stack([assemble(group, network.memory).forgets() for group in groups]).any()


def _require_state_form(network: Network) -> None:
    for index, layer in enumerate(network.layers):
        if not layer._has_state_form:
            raise ValueError(
                f"layers[{index}] has no state of a fixed size, as LIF layers have: for a long "
                "recording use predict or learn"
            )


@partial(jax.jit, static_argnames="max_pending")
def _at_rest(network: Network, max_pending: int | None) -> State:
    """`State.at_rest` for one trial, after its checks."""
    dtype = float_type(network)
    network = cast_network(network, dtype)

    def capacity(sources: int) -> int:
        return max_pending or power_of_two(max(2 * sources, _LEAST_PENDING))

    def at_rest(group: Group) -> Past:
        return Past.at_rest(assemble(group, math.inf), capacity(group.size) * group.is_recurrent)

    def no_inputs(group: Group) -> Queue:
        return Queue.blank_history(capacity(group.links.channels), dtype)

    groups, readout, to_readout = groups_of(network), None, None
    if network.readout is not None:
        last = Group((network.readout._as_layer(),), links_of(network))
        readout = at_rest(last)
        if network.readout.synapses or not groups:  # an input may come at the very end of a run
            to_readout = no_inputs(last)
    pasts, inputs = tuple(map(at_rest, groups)), tuple(map(no_inputs, groups))
    return State(pasts, inputs, readout, to_readout, jnp.int32(Status.OK))

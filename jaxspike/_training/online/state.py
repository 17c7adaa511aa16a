"""Everything that the online rule carries from one segment of time to the next.

Every buffer has its newest entry last, so a state grows by blanks in front. Checkpoints store the
arrays by the names of the fields, so a change here needs a new format version; see `upgrade`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, Int

from ..._common.types import Flag, Index, Scalar, Time
from ..._engine.queue import Queue
from ..._engine.window.locate import Activity
from ..._engine.window.potential import Constants
from ..._model.memory import kept_for
from ..._model.network import Network, cast_network, float_type
from ..._model.status import Status, first_failure
from .ledger import Ledger


class LayerState(NamedTuple):
    activity: Activity
    log: Queue  # the layer's latest spikes
    own: Float[Array, "neurons max_recent"] | None  # the same by neuron; None in a recurrent layer
    waiting: Index  # how far from the end of the log the next spike to get its update is
    stamps: tuple[Constants, ...]  # by synaptic pathway, for the arrays that are trained
    ledger: Ledger


class OnlineState(eqx.Module):
    """The state of the online rule. Its size does not grow with time.

    Attributes:
        network: The network as trained so far.
        optimizer_state: The optax state.
        updates: The number of updates made.
        error: The sum of the loss over the updates of the latest step.
        spike_counts: For each layer, how often each neuron has fired.
        status: A `Status` code. After a failure, further steps learn nothing.
    """

    network: Network
    optimizer_state: optax.OptState
    updates: Index
    error: Scalar
    spike_counts: tuple[Int[Array, " neurons"], ...]
    status: Int[Array, ""]
    _initial: optax.Params  # what the optimiser saw at first; `keep_sign` keeps those signs
    _layers: tuple[LayerState, ...]
    _inputs: Queue
    _desired: Queue
    _waiting: Index  # how many of the last desired spikes have not had their update
    _last_update: Time
    _memory: Time  # for how long spikes are kept, and count in the error; see `remembering`


def memory_for(network: Network) -> Time:
    """The paper's Υ for this network. It shapes the error, so it is the same in any precision."""
    if network.memory < math.inf:
        return kept_for(network)
    return kept_for(cast_network(network, jnp.float32)).astype(float_type(network))


def remembering(state: OnlineState) -> OnlineState:
    """The state, with a memory that suits its network as trained so far.

    That never shrinks, since a spike may keep a longer delay or a slower PSP than the network has.
    """
    return replace(state, _memory=jnp.maximum(state._memory, memory_for(state.network)))


def status_after(
    state: OnlineState, has_failed: Flag, failure: Status | Int[Array, ""]
) -> Int[Array, ""]:
    """The state's status after a possible new failure. An earlier failure stays."""
    return first_failure((state.status != Status.OK, state.status), (has_failed, failure))

"""Everything that the online rule carries from one segment of time to the next.

Every buffer has its newest entry last, so a state grows by blanks in front. Checkpoints store the
arrays in the order of the fields, so a change here needs a new format version; see `upgrade`.
"""

from typing import NamedTuple

import equinox as eqx
import optax
from jax import Array
from jaxtyping import Float, Int

from ..._common.types import Flag, Index, Scalar, Time
from ..._engine.queue import Queue
from ..._engine.window.locate import Activity
from ..._engine.window.potential import Constants
from ..._model.network import Network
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


def status_after(
    state: OnlineState, has_failed: Flag, failure: Status | Int[Array, ""]
) -> Int[Array, ""]:
    """The state's status after a possible new failure. An earlier failure stays."""
    return first_failure((state.status != Status.OK, state.status), (has_failed, failure))

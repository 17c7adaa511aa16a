"""Everything that the online rule carries from one stretch of time to the next.

Every buffer has its newest entry last, so a state grows by blanks in front.
"""

from typing import Any, NamedTuple

import equinox as eqx
import optax
from jax import Array

from ..._engine.queue import Queue
from ..._engine.window.locate import Activity
from ..._engine.window.potential import Constants
from ..._model.network import Network
from .ledger import Ledger


class LayerState(NamedTuple):
    activity: Activity
    log: Queue  # the layer's latest spikes
    own: Array | None  # the same as `[neurons, max_recent]`, unless the layer is recurrent
    waiting: Array  # how far from the end of the log the next spike to get its update is
    stamps: tuple[Constants, ...]  # by projection, for the arrays that are trained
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
    updates: Array
    error: Array
    spike_counts: tuple[Array, ...]
    status: Array
    _initial: Any  # as the optimiser saw it
    _layers: tuple[LayerState, ...]
    _inputs: Queue
    _desired: Queue
    _waiting: Array  # how many of the last desired spikes have not had their update
    _last_update: Array

"""Everything that the online rule carries from one stretch of time to the next."""

from typing import NamedTuple

import equinox as eqx
import optax
from jax import Array

from ..._engine.queue import Queue
from ..._engine.window.locate import Activity
from ..._model.network import Network, Weights
from .ledger import Ledger


class LayerState(NamedTuple):
    activity: Activity
    log: Queue  # the layer's latest spikes, the newest last
    waiting: Array  # how far from the end of the log the next spike to get its update is
    stamps: tuple[Array, ...]  # by projection: [neurons, places in the queue that it reads, ...]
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
    _initial: Weights
    _layers: tuple[LayerState, ...]
    _inputs: Queue
    _desired: Queue
    _waiting: Array  # how many of the last desired spikes have not had their update
    _last_update: Array

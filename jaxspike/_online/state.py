"""Everything that the online rule carries from one stretch of time to the next."""

import equinox as eqx
import optax
from jax import Array

from .._core.events import Events
from .._core.locate import Activity
from .._network import Network, Weights
from .ledger import Ledgers
from .schedule import Schedule


class OnlineState(eqx.Module):
    """The state of `OnlineRule`. Its size does not grow with time.

    Attributes:
        network: The network as trained so far.
        optimizer_state: The optax state.
        updates: The number of updates made.
        error: The sum of the loss over the updates of the latest step.
        spike_counts: For each layer, how often each neuron has fired.
        status: A `Status` code. After a failure, further steps change nothing.
    """

    network: Network
    optimizer_state: optax.OptState
    updates: Array
    error: Array
    spike_counts: tuple[Array, ...]
    status: Array
    _initial: Weights
    _activity: tuple[Activity, ...]
    _ledgers: tuple[Ledgers, ...]
    _inputs: Events
    _desired: Array
    _schedule: Schedule

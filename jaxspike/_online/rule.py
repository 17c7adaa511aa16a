"""The online rule as a pure `init` and `step`."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._checks import require_count, require_positive
from .._core.events import merge, no_events
from .._core.locate import Activity
from .._network import Network, cast, float_type, require_inputs, weights_of
from .._spikes import Spikes
from .._status import network_status
from .ledger import Ledger
from .schedule import Schedule
from .state import OnlineState
from .steps import capped_step
from .stretch import advance
from .update import Settings

_PAPERS_STEP = capped_step()


@dataclasses.dataclass(frozen=True)
class OnlineRule:
    """The paper's online rule (Eq 14 to 16), for use under `jit`, `vmap` and `scan`.

    One optimiser step follows each output or desired spike. It changes the weights of later
    arrivals only: a spike keeps the weight that was stamped on it when it arrived. `learn` runs
    this rule over a whole recording.

    Args:
        optimizer: Any optax optimiser; `capped_step()` by default.
        loss: `loss(output, desired, now)`, given the `Spikes` within `network.memory` of `now`.
            Times count from the start of the step. `losses.impact_error` by default.
        lag: How long after a spike its update is made, in ms.
        keep_sign: Whether a weight stays on its side of zero, at no less than 1% of its initial
            size. A weight of zero is then an absent synapse.
        max_updates: Stop after this many updates.
    """

    optimizer: optax.GradientTransformation | None = None
    _: dataclasses.KW_ONLY
    loss: Callable[[Spikes, Spikes, Array], Array] | None = None
    lag: float = 1.0
    keep_sign: bool = True
    max_updates: int | None = None

    def __post_init__(self) -> None:
        require_positive(self.lag, "lag")
        if self.max_updates is not None:
            require_count(self.max_updates, "max_updates")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3)")

    def init(self, network: Network, *, max_inputs: int = 128, max_recent: int = 64) -> OnlineState:
        """The state of a network at rest.

        Args:
            network: The network to train.
            max_inputs: Room for the input spikes within one `network.memory`, on all channels.
            max_recent: Room for the spikes of one neuron or desired train within that time.
        """
        require_inputs(network)
        sizes = require_count(max_inputs, "max_inputs"), require_count(max_recent, "max_recent")
        return _init(self._settings(network), network, *sizes)

    def step(
        self, state: OnlineState, inputs: Spikes, desired: Spikes, duration: float | Array
    ) -> OnlineState:
        """Learns for `duration` ms more. It never raises under `jit`: read `state.status`.

        Times count from the start of this step, and lie in `[0, duration)`. In float32, keep
        steps to a few seconds.
        """
        if not (isinstance(inputs, Spikes) and isinstance(desired, Spikes)):
            raise ValueError("inputs and desired must be Spikes: see Spikes.from_trains")
        require_inputs(state.network, len(inputs))
        self._require_desired(state.network, len(desired))
        return _step(self._settings(state.network), state, inputs, desired, duration)

    def _settings(self, network: Network) -> Settings:
        last = len(network.layers) - 1
        return Settings(
            self.optimizer or _PAPERS_STEP,
            self.loss,
            self.lag,
            self.keep_sign,
            self.max_updates,
            tuple((last, neuron) for neuron in range(network.layers[last].size)),
        )

    def _require_desired(self, network: Network, channels: int) -> None:
        expected = len(self._settings(network).supervised)
        if channels != expected:
            raise ValueError(f"desired has {channels} trains for {expected} supervised neurons")


@partial(jax.jit, static_argnums=(0, 2, 3))
def _init(settings: Settings, network: Network, max_inputs: int, max_recent: int) -> OnlineState:
    dtype = float_type(network)
    network = cast(network, dtype)
    weights, zero = weights_of(network), jnp.zeros((), dtype)
    return OnlineState(
        network=network,
        optimizer_state=settings.optimizer.init(weights),
        updates=jnp.int32(0),
        error=zero,
        spike_counts=tuple(jnp.zeros(layer.size, jnp.int32) for layer in network.layers),
        status=network_status(network),
        _initial=weights,
        _activity=tuple(Activity.at_rest(layer, zero, max_recent) for layer in network.layers),
        _ledgers=tuple(
            tuple(Ledger.empty(w, max_recent, None if index else max_inputs) for w in matrices)
            for index, matrices in enumerate(weights)
        ),
        _inputs=no_events(max_inputs, dtype),
        _desired=jnp.full((len(settings.supervised), max_recent), -jnp.inf, dtype),
        _schedule=Schedule.empty(dtype),
    )


@partial(jax.jit, static_argnums=0)
def _step(
    settings: Settings, state: OnlineState, inputs: Spikes, desired: Spikes, duration: Array
) -> OnlineState:
    return advance(settings, merge(inputs.times), jnp.sort(desired.times), duration, state)

"""The online rule as a pure `init` and `step`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..._common.checks import require_count
from ..._common.times import milliseconds, positive_time
from ..._engine.queue import Queue, in_order, merge
from ..._engine.window.layers import count_groups
from ..._engine.window.locate import Activity
from ..._engine.window.search import Search
from ..._model.events import Events
from ..._model.forgetting import warn_if_forgetful
from ..._model.network import (
    Network,
    cast,
    float_type,
    require_finite_memory,
    require_rest,
    settled,
    weights_of,
    with_weights,
    within_masks,
)
from ..._model.spikes import Spikes, as_events, as_spikes, as_trial_inputs
from ..._model.status import network_status
from ..._model.usable import usable
from ..trainable import Trainable
from . import stamps
from .advance import advance
from .ledger import Ledger
from .parameters import NamedArrays, OnlyWeights, Parameters
from .settings import Settings
from .state import LayerState, OnlineState
from .steps import capped_step

_PAPERS_STEP = capped_step()
_LEEWAY = 2  # where the buffers cannot grow, a hidden neuron has this many times `max_recent`


@dataclasses.dataclass(frozen=True)
class OnlineRule:
    """The paper's online rule (Eq 14 to 16), for use under `jit`, `vmap` and `scan`.

    One optimiser step follows each output or desired spike. It changes later spikes only: a spike
    keeps the delay with which it was sent, and the weight and the PSP with which it arrived. A
    neuron's threshold, bias, refractory period and AHP change at once. `learn` runs this rule over
    a whole recording.

    Args:
        optimizer: Any optax optimiser, or one from `trainable`; `capped_step()` by default.
        loss: `loss(output, desired, now)`, given the `Spikes` within `network.memory` of `now`.
            Times count from the start of the step. `losses.impact_error` by default.
        lag: How long after a spike its update is made, in ms.
        keep_sign: Whether a weight stays on its side of zero, at no less than 1% of its initial
            size. A weight of zero is then an absent synapse.
        simplified: Whether to leave out the effect of a neuron's earlier spikes through its AHP
            (Eq 19, 20).
        supervise: The `(layer, neuron)` that each desired train is for; any neurons, hidden ones
            too. Their errors are summed. By default, all of the last layer.
        max_updates: Stop after this many updates.
        train: The arrays to train, named as for `trainable`, such as `("weights", "delays")`. The
            optimiser then sees the whole `Network`. By default those that a `trainable` optimiser
            names, or else the weights, which it sees as a tuple of matrices for each layer.
    """

    optimizer: optax.GradientTransformation | None = None
    _: dataclasses.KW_ONLY
    loss: Callable[[Spikes, Spikes, Array], Array] | None = None
    lag: float = 1.0
    keep_sign: bool = True
    simplified: bool = False
    supervise: Sequence[tuple[int, int]] | None = None
    max_updates: int | None = None
    train: Sequence[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lag", positive_time(self.lag, "lag"))
        if self.supervise is not None:
            if np.ndim(self.supervise) != 2 or np.shape(self.supervise)[1] != 2:
                raise ValueError("supervise must be a list of (layer, neuron) pairs")
            object.__setattr__(self, "supervise", tuple(map(tuple, self.supervise)))
        if self.train is not None:
            names = (self.train,) if isinstance(self.train, str) else tuple(self.train)
            object.__setattr__(self, "train", names)
        if self.max_updates is not None:
            require_count(self.max_updates, "max_updates")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3)")

    def init(self, network: Network, *, max_inputs: int = 128, max_recent: int = 64) -> OnlineState:
        """The state of a network at rest.

        Args:
            network: The network to train.
            max_inputs: Room for the input spikes within one `network.memory`, on all channels.
            max_recent: Room for the spikes of one neuron or desired train within that time. A
                hidden neuron may take twice as much, if the mean of its layer keeps to it.
        """
        return self._init(network, max_inputs, max_recent, _LEEWAY)

    def step(
        self, state: OnlineState, inputs: Spikes | Events, desired: Spikes, duration: float | Array
    ) -> OnlineState:
        """Learns for `duration` ms more. It never raises under `jit`: read `state.status`.

        Times count from the start of this step, and lie in `[0, duration)`. In float32, keep
        steps to a few seconds.
        """
        if not (isinstance(inputs, Spikes | Events) and isinstance(desired, Spikes)):
            raise ValueError(
                "inputs must be Spikes or Events, and desired Spikes: see Spikes.from_trains"
            )
        inputs, desired = as_trial_inputs(inputs), as_spikes(desired, "desired")
        state = dataclasses.replace(state, network=usable(state.network, len(inputs)))
        self._require_desired(state.network, len(desired))
        duration = milliseconds(duration, "duration")
        return _step(self._settings(state.network), state, inputs, desired, duration)

    def _init(
        self, network: Network, max_inputs: int, max_recent: int, leeway: int = 1
    ) -> OnlineState:
        network = usable(network)
        require_finite_memory(network)
        require_rest(network)
        warn_if_forgetful(network)
        sizes = require_count(max_inputs, "max_inputs"), require_count(max_recent, "max_recent")
        return at_rest(self._settings(network), network, *sizes, leeway)

    def _settings(self, network: Network) -> Settings:
        return Settings(
            self.optimizer or _PAPERS_STEP,
            self.loss,
            self.lag,
            self.keep_sign,
            self.simplified,
            self.max_updates,
            self._supervised(network),
            self._parameters(network),
        )

    def _parameters(self, network: Network) -> Parameters:
        names = self.train
        if names is None and isinstance(self.optimizer, Trainable):
            names = self.optimizer.names
        return OnlyWeights() if names is None else NamedArrays.named(network, names)

    def _supervised(self, network: Network) -> tuple[tuple[int, int], ...]:
        sizes = [layer.size for layer in network.layers]
        asked = self.supervise or [(-1, neuron) for neuron in range(sizes[-1])]
        try:
            pairs = tuple((range(len(sizes))[x], range(sizes[x])[y]) for x, y in asked)
        except (IndexError, TypeError):
            raise ValueError(f"supervise names a neuron outside layers of sizes {sizes}") from None
        if len(set(pairs)) < len(pairs):
            raise ValueError("supervise names a neuron twice")
        return pairs

    def _require_desired(self, network: Network, channels: int) -> None:
        expected = len(self._settings(network).supervised)
        if channels != expected:
            raise ValueError(f"desired has {channels} trains for {expected} supervised neurons")


@partial(jax.jit, static_argnums=(0, 2, 3, 4))
def at_rest(
    settings: Settings, network: Network, max_inputs: int, max_recent: int, leeway: int
) -> OnlineState:
    dtype = float_type(network)
    network = cast(network, dtype)
    network = with_weights(network, within_masks(network, weights_of(network)))
    parameters, incoming = settings.parameters, max_inputs
    layers: list[LayerState] = []
    for layer, neurons in zip(network.layers, jax.eval_shape(parameters.neurons, network)):
        room, never = layer.size * max_recent, jnp.full(layer.size, -jnp.inf, dtype)
        groups = count_groups(layer)
        is_all_taught = sum(x == len(layers) for x, _ in settings.supervised) == layer.size
        of_group = room // groups * (1 if is_all_taught else min(leeway, groups))
        arrays, source_room = parameters.differentiated(neurons), incoming if layers else None
        state = LayerState(
            activity=Activity(Search.at(jnp.zeros_like(never)), never),
            log=Queue.none(room, dtype),
            own=None if layer.recurrent else jnp.full((layer.size, of_group), -jnp.inf, dtype),
            waiting=jnp.int32(0),
            stamps=tuple(
                stamps.blank(pathway, parameters.stamped, room if pathway.is_own else incoming)
                for pathway in neurons.pathways[:-1]
            ),
            ledger=Ledger.empty(arrays, groups, of_group, source_room),
        )
        layers.append(state)
        incoming = room
    return OnlineState(
        network=network,
        optimizer_state=settings.optimizer.init(parameters.of(network)),
        updates=jnp.int32(0),
        error=jnp.zeros((), dtype),
        spike_counts=tuple(jnp.zeros(layer.size, jnp.int32) for layer in network.layers),
        status=network_status(settled(network)),
        _initial=parameters.of(network),
        _layers=tuple(layers),
        _inputs=Queue.none(max_inputs, dtype),
        _desired=Queue.none(len(settings.supervised) * max_recent, dtype),
        _waiting=jnp.int32(0),
        _last_update=jnp.array(-jnp.inf, dtype),
    )


@partial(jax.jit, static_argnums=0)
def _step(
    settings: Settings,
    state: OnlineState,
    inputs: Spikes | Events,
    desired: Spikes,
    duration: Array,
) -> OnlineState:
    events, has_sources = as_events(inputs)._within_channels()
    incoming = in_order(
        jnp.where(has_sources, events.times, jnp.nan), events.sources, quickly=False
    )
    return advance(settings, state, incoming, merge(desired.times), duration)

"""The online rule as a pure `init` and `step`."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._common.checks import require_count
from ..._common.times import milliseconds, positive_time
from ..._common.types import Time
from ..._engine.queue import Queue, in_order, merge
from ..._engine.window.layers import count_groups
from ..._engine.window.locate import Activity
from ..._engine.window.search_state import Search
from ..._model.checked_network import checked_for_rule
from ..._model.events import Events
from ..._model.network import (
    Network,
    cast_network,
    float_type,
    require_rest,
    weights_of,
    with_bias_as_threshold,
    with_weights,
    within_masks,
)
from ..._model.spikes import Spikes, as_events, as_spikes, as_trial_inputs
from ..._model.status import network_status
from ..trainable import names_given_to
from . import stamping
from .advance import advance
from .capped_step import capped_step
from .ledger import Ledger
from .parameters import NamedArrays, OnlyWeights, Parameters
from .settings import Loss, Settings
from .state import LayerState, OnlineState, memory_for

_PAPERS_STEP = capped_step()
_LEEWAY = 2  # where the buffers cannot grow, a hidden neuron has this many times `max_recent`


@dataclasses.dataclass(frozen=True)
class OnlineRule:
    """The paper's online rule (Eq 14 to 16), for use under `jit`, `vmap` and `scan`.

    One optimiser step follows each output or desired spike. Its gradient runs through the output
    spikes tₖ that are within the rule's memory, and for a hidden weight through the hidden
    spikes too:

        ∂E/∂w = Σₖ ∂E/∂tₖ · ∂tₖ/∂w

    That memory is the network's `memory` if it has a finite one. Otherwise it is 500 ms, or as much
    more as the kernels and delays need, and it grows with them in training.

    A step changes later spikes only: a spike keeps the delay with which it was sent, and the weight
    and the PSP with which it arrived. A neuron's threshold, bias, refractory period and AHP change
    at once. `learn` runs this rule over a whole recording.

    Args:
        optimizer: Any optax optimiser, or one from `trainable`; `capped_step()` by default.
        loss: `loss(output, desired, now)`, given the `Spikes` within the memory of `now`.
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
            optimiser then sees the whole `Network`. By default those that a `trainable` in it
            names, or else the weights, which it sees as a tuple of matrices for each layer.

    Examples:
        The neuron fires after 7 ms, and should at 5 ms. Each of the two spikes brings an update.

        >>> import jaxspike as js
        >>> inputs, desired = js.Spikes.from_trains([[1.0]]), js.Spikes.from_trains([[5.0]])
        >>> rule = js.OnlineRule()
        >>> state = rule.init(js.Network([js.Layer([[7.0]])]))
        >>> state = rule.step(state, inputs, desired, 50.0)
        >>> int(state.updates), js.Status(int(state.status)).name
        (2, 'OK')
    """

    optimizer: optax.GradientTransformation | None = None
    _: dataclasses.KW_ONLY
    loss: Loss | None = None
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
            max_inputs: The most input spikes within one memory, on all channels.
            max_recent: The most spikes of one neuron or desired train within that time. A hidden
                neuron may have twice as many, if the mean of its layer keeps to it.

        Returns:
            A pytree with the attributes `network`, `optimizer_state`, `updates`, `error`,
            `spike_counts` and `status`.
        """
        return self._init(network, max_inputs, max_recent, _LEEWAY)

    def step(
        self, state: OnlineState, inputs: Spikes | Events, desired: Spikes, duration: float | Time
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
        state = dataclasses.replace(
            state, network=checked_for_rule(state.network, "the online rule", len(inputs))
        )
        self._require_desired(state.network, len(desired))
        duration = milliseconds(duration, "duration")
        return _step(self._settings(state.network), state, inputs, desired, duration)

    def _init(
        self, network: Network, max_inputs: int, max_recent: int, leeway: int = 1
    ) -> OnlineState:
        network = checked_for_rule(network, "the online rule")
        require_rest(network)
        max_inputs = require_count(max_inputs, "max_inputs")
        max_recent = require_count(max_recent, "max_recent")
        return at_rest(self._settings(network), network, max_inputs, max_recent, leeway)

    def _settings(self, network: Network) -> Settings:
        return Settings(
            optimizer=self.optimizer or _PAPERS_STEP,
            loss=self.loss,
            lag=self.lag,
            keep_sign=self.keep_sign,
            simplified=self.simplified,
            max_updates=self.max_updates,
            supervised=self._supervised(network),
            parameters=self._parameters(network),
        )

    def _parameters(self, network: Network) -> Parameters:
        if self.train is not None:
            return NamedArrays.named(network, self.train)
        try:
            jax.eval_shape((self.optimizer or _PAPERS_STEP).init, weights_of(network))
        except (ValueError, TypeError, AttributeError) as error:  # it is not for the weights alone
            names = names_given_to(self.optimizer, network)
            if not names:
                raise ValueError(
                    "this optimizer needs the whole network, so name the arrays to train, as in "
                    'train=["weights", "delays"]'
                ) from error
            return NamedArrays.named(network, names)
        return OnlyWeights()

    def _supervised(self, network: Network) -> tuple[tuple[int, int], ...]:
        sizes = [layer.size for layer in network.layers]
        asked = self.supervise or [(-1, neuron) for neuron in range(sizes[-1])]
        try:
            # Indexing a range checks each index, and makes a negative one count from the end.
            pairs = tuple(
                (range(len(sizes))[layer], range(sizes[layer])[neuron]) for layer, neuron in asked
            )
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
    """A neuron of a layer that is not wholly supervised may have `leeway` times `max_recent`."""
    dtype, parameters = float_type(network), settings.parameters
    network = cast_network(network, dtype)
    network = with_weights(network, within_masks(network, weights_of(network)))
    memory = memory_for(network)
    all_neurons = jax.eval_shape(parameters.neurons, network, memory)

    def layer_at_rest(index: int) -> LayerState:
        layer, neurons = network.layers[index], all_neurons[index]
        capacity, groups = layer.size * max_recent, count_groups(layer)
        incoming = network.layers[index - 1].size * max_recent if index else max_inputs
        is_all_supervised = settings.is_supervised(index, layer.size).all()
        per_group = capacity // groups * (1 if is_all_supervised else min(leeway, groups))
        never, trained = jnp.full(layer.size, -jnp.inf, dtype), parameters.differentiated(neurons)
        return LayerState(
            activity=Activity(Search.at(jnp.zeros_like(never)), latest=never),
            log=Queue.blank_history(capacity, dtype),
            own=None if layer.recurrent else jnp.full((layer.size, per_group), -jnp.inf, dtype),
            waiting=jnp.int32(0),
            stamps=tuple(
                stamping.blank(x, parameters.stamped, capacity if x.is_own else incoming)
                for x in neurons.synaptic
            ),
            ledger=Ledger.empty(trained, groups, per_group, incoming if index else None),
        )

    return OnlineState(
        network=network,
        optimizer_state=settings.optimizer.init(parameters.of(network)),
        updates=jnp.int32(0),
        error=jnp.zeros((), dtype),
        spike_counts=tuple(jnp.zeros(layer.size, jnp.int32) for layer in network.layers),
        status=network_status(with_bias_as_threshold(network)),
        _initial=parameters.of(network),
        _layers=tuple(map(layer_at_rest, range(len(network.layers)))),
        _inputs=Queue.blank_history(max_inputs, dtype),
        _desired=Queue.blank_history(len(settings.supervised) * max_recent, dtype),
        _waiting=jnp.int32(0),
        _last_update=jnp.array(-jnp.inf, dtype),
        _memory=memory,
    )


@partial(jax.jit, static_argnums=0)
def _step(
    settings: Settings,
    state: OnlineState,
    inputs: Spikes | Events,
    desired: Spikes,
    duration: Time,
) -> OnlineState:
    events, has_sources = as_events(inputs)._within_channels()
    incoming = in_order(jnp.where(has_sources, events.times, jnp.nan), events.sources)
    return advance(settings, state, incoming, merge(desired.times), duration)

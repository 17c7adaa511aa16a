"""Losses on the potential. Unlike those on spike times, they can create and remove spikes."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.times import positive_time
from .._model.events import Events
from .._model.network import Network, float_type
from .._model.precision import as_sample_times
from .._model.spikes import Inputs, Spikes, as_spikes, as_trial_inputs
from .._model.usable import usable
from .membrane import of_layer, require_start
from .run import Run
from .state import State

_SOFTNESS = 0.1  # of the threshold


def shortfall(
    network: Network, inputs: Inputs, run: Run, times: ArrayLike, *, state: State | None = None
) -> tuple[Array, ...]:
    """For each layer, how far each silent neuron stays under its threshold; zero if it fired.

    Gradients of spike times cannot create a spike. Add this to a loss, and its gradient raises
    the potential of silent neurons, hidden ones too, until they fire.

    Args:
        network: The network.
        inputs: Its inputs.
        run: What `simulate` gave for them.
        times: When to sample the potential, in ms. A few times in each PSP will do.
        state: The one that the run started from, if any.
    """
    network, spikes, times = _checked(network, inputs, run, times, state)
    gaps = []
    for index, (layer, before, own) in enumerate(zip(network.layers, spikes, run.layers)):
        feedback = None if layer.recurrent is None else own.times
        sampled = of_layer(network, index, *lax.stop_gradient((state, before)), feedback, times)
        # A plain maximum has no gradient where the potential is negative throughout.
        scale = _SOFTNESS * lax.stop_gradient(jnp.broadcast_to(layer.threshold, layer.size))
        highest = scale * jax.nn.logsumexp(sampled / scale[:, None], 1, b=1 / len(times))
        gaps.append(jnp.where(own.counts == 0, layer.threshold - highest, 0))
    return tuple(gaps)


def threshold_error(
    network: Network,
    inputs: Inputs,
    run: Run,
    desired: Spikes | Iterable[ArrayLike],
    times: ArrayLike,
    *,
    margin: float = 0.2,
    rise: float = 2.0,
    state: State | None = None,
) -> Array:
    """How far each output neuron is from firing its desired spikes and no others, `[neurons]`.

    It looks at the potential that the neuron would have if it fired those spikes. That should
    rise through the threshold at each of them, and stay a margin below it otherwise. The squares
    of all misses are summed. So its gradient creates missing spikes and removes extra ones, and it
    moves hidden spikes to that end.

    Args:
        network: The network.
        inputs: Its inputs.
        run: What `simulate` gave for them.
        desired: One train an output neuron, in ms.
        times: When the potential should be below the threshold, in ms. A few times in each PSP
            will do.
        margin: A share of the threshold.
        rise: The margin shrinks to zero over this many ms before a desired spike. Were it not
            reset, the potential should go on rising at that rate for half as long.
        state: The one that the run started from, if any.
    """
    network, spikes, times = _checked(network, inputs, run, times, state)
    layer, wanted = network.layers[-1], as_spikes(desired, "desired").times
    if wanted.shape[:-1] != (layer.size,):
        raise ValueError(f"desired has channels {wanted.shape[:-1]}, for {layer.size} neurons")
    threshold, rise = layer.threshold.reshape(-1, 1), positive_time(rise, "rise")
    room = threshold * parameter(margin, "margin", "non-negative")

    is_spike, neurons = wanted < jnp.inf, jnp.arange(layer.size)
    due = jnp.where(is_spike, wanted, 0)
    samples = jnp.append(times, jnp.stack([due, due + rise / 2], 1))
    sampled = of_layer(network, len(network.layers) - 1, state, spikes[-2], wanted, samples)
    between, at_all_spikes = jnp.split(sampled - threshold, [len(times)], 1)
    at_own_spikes = at_all_spikes.reshape(layer.size, layer.size, 2, -1)[neurons, neurons]
    at_spike, just_after = at_own_spikes[:, 0], at_own_spikes[:, 1]
    # A potential that only touched the threshold might not fire.
    without_reset = just_after - layer._tied().ahp(rise / 2).reshape(-1, 1)
    of_spikes = at_spike**2 + jnp.maximum(room / 2 - without_reset, 0) ** 2

    last, following = jax.vmap(_neighbours, (0, None))(wanted, times)
    excess = between + room * jnp.minimum((following - times) / rise, 1)
    is_ready = times >= last + layer.refractory.reshape(-1, 1)
    of_others = jnp.where(is_ready, jnp.maximum(excess, 0), 0) ** 2
    return jnp.where(is_spike, of_spikes, 0).sum(1) + of_others.sum(1)


def _neighbours(train: Array, times: Array) -> tuple[Array, Array]:
    """The spike before each time, and the one at or after it. Infinite where there is none."""
    ends = jnp.concatenate([jnp.array([-jnp.inf]), jnp.sort(train), jnp.array([jnp.inf])])
    places = jnp.searchsorted(ends, times)
    return ends[places - 1].astype(train.dtype), ends[places].astype(train.dtype)


def _checked(
    network: Network, inputs: Inputs, run: Run, times: ArrayLike, state: State | None
) -> tuple[Network, tuple[Spikes | Events, ...], Array]:
    """Gives the inputs and the spikes of each layer together."""
    spikes = as_trial_inputs(inputs), *run.layers
    network = usable(network, len(spikes[0]))
    checked = as_sample_times(times, float_type(network))
    if list(map(len, run.layers)) != [layer.size for layer in network.layers]:
        raise ValueError("run must be one trial of this network, but its layers have other sizes")
    if (state is None) != (run.state is None):
        raise ValueError("give the state that the run started from, and none if it had none")
    if state is not None:
        require_start(network, state, checked)
    return network, spikes, checked

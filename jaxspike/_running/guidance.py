"""`shortfall` and `threshold_error`: losses on the potential.

The gradient of a spike time moves that spike, but cannot make one appear or vanish. A loss on the
potential can, so these help where a neuron is silent or fires the wrong number of spikes.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import AnyArray, parameter
from .._common.times import positive_time
from .._engine.groups import groups_of
from .._model.current import Current, as_currents
from .._model.events import Events
from .._model.network import Network, float_type
from .._model.precision import as_sample_times
from .._model.spikes import Inputs, Spikes, as_spikes
from .membrane import potential_of_layer, require_start
from .run import Run
from .simulate import checked_trial
from .state import State

_SOFTNESS = 0.1  # of the soft maximum in `shortfall`, as a share of the threshold


def shortfall(
    network: Network,
    inputs: Inputs | None,
    run: Run,
    times: ArrayLike,
    *,
    state: State | None = None,
    current: Current | Mapping[int, Current] | None = None,
) -> tuple[Float[Array, " _neurons"], ...]:
    """For each layer, how far each silent neuron stays under its threshold.

    Gradients of spike times cannot create a spike. Add this to a loss, and its gradient raises
    the potential of silent neurons, hidden ones too, until they fire. For a neuron with the
    threshold θ, it is the gap to a soft maximum of the potential P over the N sampled times:

        θ − s · log(1/N · Σₜ exp(P(t) / s)),  with s = θ / 10

    Args:
        network: The network.
        inputs: Its inputs.
        run: What `simulate` gave for them.
        times: When to sample the potential, in ms. A few times in each PSP will do.
        state: The `State` that the run started from, if any.
        current: The one that the run was given, if any.

    Returns:
        One array `[neurons]` a layer, in the unit of the potential. It is zero for a neuron that
        fired.

    Examples:
        The first neuron fires. The second is silent, and its potential peaks near 0.3:

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0], [2.0]])])
        >>> run = js.simulate(network, [[0.0]], 50.0)
        >>> (gaps,) = js.shortfall(network, [[0.0]], run, times=[2.0, 3.0, 4.0])
        >>> [round(gap, 2) for gap in gaps.tolist()]
        [0.0, 0.71]
    """
    network, spikes, times = _checked(network, inputs, run, times, state)
    currents = as_currents(current, network)
    # The gradient is to raise a layer's potential, and not to move the spikes that drive it.
    fixed_state, fixed = lax.stop_gradient((state, spikes))
    gaps = []
    for index, (layer, own) in enumerate(zip(network.layers, run.layers)):
        # A silent neuron has no AHP, so the layer's own spikes matter only as feedback.
        in_loop = any(x.is_recurrent and index in x.links.indices for x in groups_of(network))
        given = fixed[: index + 1] + ([own, *fixed[index + 2 :]] if in_loop else [])
        potentials = potential_of_layer(network, index, fixed_state, given, times, currents)
        # A plain maximum has no gradient where the potential is negative throughout.
        scale = _SOFTNESS * lax.stop_gradient(jnp.broadcast_to(layer.threshold, layer.size))
        highest = scale * jax.nn.logsumexp(potentials / scale[:, None], axis=1, b=1 / len(times))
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
) -> Float[Array, " neurons"]:
    """How far each output neuron is from firing its desired spikes and no others.

    It looks at the potential P that the neuron would have if it fired those spikes. That should
    rise through the threshold θ at each of them, and stay a margin m = margin · θ below it
    otherwise. The squares of all misses are summed, with [x]₊ for max(x, 0):

        E = Σₖ (P(tₖ) − θ)²
          + Σₖ [θ + m/2 − (P(tₖ + rise/2) − η(rise/2))]₊²
          + Σₜ [P(t) − θ + m · min((next(t) − t) / rise, 1)]₊²

    Here tₖ are the desired spikes, next(t) is the first of them from t on, and η is the AHP. The
    last sum is over the `times` outside the refractory periods. So the gradient creates missing
    spikes and removes extra ones, and it moves hidden spikes to that end.

    Args:
        network: The network.
        inputs: Its inputs.
        run: What `simulate` gave for them.
        desired: One train an output neuron, in ms.
        times: When the potential should be below the threshold, in ms. A few times in each PSP
            will do.
        margin: How far below it the potential should then be, as a share of the threshold.
        rise: The margin shrinks to zero over this many ms before a desired spike. Were it not
            reset, the potential should go on rising at that rate for half as long.
        state: The `State` that the run started from, if any.

    Returns:
        The error of each output neuron, `[neurons]`, in the squared unit of the potential.

    Examples:
        Both neurons should fire at 2 ms. The first nearly does, and the second is silent:

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0], [2.0]])])
        >>> run = js.simulate(network, [[0.0]], 50.0)
        >>> errors = js.threshold_error(network, [[0.0]], run, [[2.0], [2.0]], times=[1.0, 20.0])
        >>> [round(error, 2) for error in errors.tolist()]
        [0.0, 1.24]
    """
    network, spikes, times = _checked(network, inputs, run, times, state)
    desired = as_spikes(desired, "desired")
    layer, desired_times = network.layers[-1], desired.times
    if layer._options:
        raise ValueError(
            f"threshold_error needs an AHP, but the last layer has {layer._options[0]}"
        )
    if desired_times.shape[:-1] != (layer.size,):
        raise ValueError(
            f"desired has channels {desired_times.shape[:-1]}, for {layer.size} neurons"
        )
    threshold, rise = layer.threshold.reshape(-1, 1), positive_time(rise, "rise")
    full_margin = threshold * parameter(margin, "margin", "non-negative")

    # One call samples every neuron at the `times`, and at and just after every desired spike.
    is_spike, neurons = desired_times < jnp.inf, jnp.arange(layer.size)
    due = jnp.where(is_spike, desired_times, 0)
    samples = jnp.append(times, jnp.stack([due, due + rise / 2], axis=1))
    index = len(network.layers) - 1
    potentials = potential_of_layer(network, index, state, [*spikes[:-1], desired], samples)
    at_times, at_all_spikes = jnp.split(potentials - threshold, [len(times)], axis=1)
    at_own_spikes = at_all_spikes.reshape(layer.size, layer.size, 2, -1)[neurons, neurons]
    at_spike, just_after = at_own_spikes[:, 0], at_own_spikes[:, 1]

    # A potential that only touched the threshold might not fire, so it has to go on rising.
    without_reset = just_after - layer._effective().ahp(rise / 2).reshape(-1, 1)
    spike_errors = at_spike**2 + jnp.maximum(full_margin / 2 - without_reset, 0) ** 2

    previous, following = jax.vmap(_neighbours, in_axes=(0, None))(desired_times, times)
    excess = at_times + full_margin * jnp.minimum((following - times) / rise, 1)
    can_fire = times >= previous + layer.refractory.reshape(-1, 1)
    silence_errors = jnp.where(can_fire, jnp.maximum(excess, 0), 0) ** 2
    return jnp.where(is_spike, spike_errors, 0).sum(1) + silence_errors.sum(1)


def _neighbours(
    train: Float[Array, " capacity"], times: Float[AnyArray, " times"]
) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
    """The spike before each time, and the one at or after it. Infinite where there is none."""
    spikes = jnp.concatenate([jnp.array([-jnp.inf]), jnp.sort(train), jnp.array([jnp.inf])])
    following = jnp.searchsorted(spikes, times)
    return spikes[following - 1].astype(train.dtype), spikes[following].astype(train.dtype)


class _Arguments(NamedTuple):
    """What both losses need, checked and converted."""

    network: Network
    spikes: list[Spikes | Events]  # the inputs, and then those of each layer
    times: Float[AnyArray, " times"]


def _checked(
    network: Network, inputs: Inputs | None, run: Run, times: ArrayLike, state: State | None
) -> _Arguments:
    """Raises unless the run can have come from this network, these inputs and this state."""
    network, trial = checked_trial(network, inputs)
    times = as_sample_times(times, float_type(network))
    if list(map(len, run.layers)) != [layer.size for layer in network.layers]:
        raise ValueError("run must be one trial of this network, but its layers have other sizes")
    if (state is None) != (run.state is None):
        raise ValueError("give the state that the run started from, and none if it had none")
    if state is not None:
        require_start(network, state, times)
    return _Arguments(network, [trial, *run.layers], times)

"""`simulate`: one trial of a network with fixed weights.

This is the part on the host. It checks the arguments, chooses the capacity of the spike buffers,
calls the compiled program in `run`, and then enlarges a full buffer or raises an error.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Real

from .._common.checks import is_traced, power_of_two, require_count
from .._common.times import finite_time
from .._engine.groups import links_of
from .._engine.trials import LONG
from .._model.checked_network import checked_network
from .._model.current import Current, Currents, as_currents
from .._model.events import Events
from .._model.network import Network
from .._model.precision import latest_time
from .._model.spikes import Inputs, Spikes, as_trial_inputs
from .._model.status import Status
from .capacity import Enough, enough_spikes
from .guard import full_buffer, guard
from .readout import ReadoutPotential
from .run import Attempt, Modes, Run, run_once
from .runaway import RunawayError, is_runaway
from .state import State, require_state_of

# Capacities are in spikes a neuron.
_LARGEST_DEFAULT = 2**15
_LARGEST_CAPACITY = 2**20  # for a buffer that grows by itself
_GROWTH = 4  # each new capacity costs a compilation, so they grow in large steps


def simulate(
    network: Network,
    inputs: Inputs | None,
    duration: float | Array,
    *,
    current: Current | Mapping[int, Current] | None = None,
    state: State | None = None,
    max_spikes: int | Sequence[int] | None = None,
    throw: bool = True,
    simplified: bool = False,
    forward_mode: bool = False,
) -> Run:
    """Finds every spike that a network fires before time `duration`.

    There is no time step. A spike's time t is the root of P(t) = threshold, for the potential P of
    Eq 1 (see `Layer`). The spike times are differentiable by every array of `network` and by
    `inputs`. For a weight w, as in the paper's Eq 12:

        dt/dw = −(dP/dw) / (dP/dt)

    Here dP/dw is taken at a fixed t, and includes the shift of all earlier spikes.

    It runs one trial, and works under `jax.jit`, `jax.grad` and `jax.vmap`. For a recording of
    more than a minute or two, use `predict`, or runs that go on from a `State`.

    Args:
        network: The network.
        inputs: One train an input channel, or one trial of `Events`; in ms. Times before zero
            count too. With a `current`, None will do.
        duration: The time at which the trial ends, in ms.
        current: A `Current` into the first layer, or a dict of them by the index of a layer.
        state: For LIF layers, a `State` to start from at time zero: `State.at_rest(network)`, or
            the `run.state` of the run before. The inputs must then lie from zero to `duration`.
            Gradients pass through it, unless you give it to `jax.lax.stop_gradient`.
        max_spikes: The most spikes that each neuron's buffer holds: one number, or one a layer. By
            default enough for 200 Hz, and outside `jit` and `vmap` as many more as are needed,
            unless the firing runs away.
        throw: Whether a full buffer or an invalid value raises. If not, read `run.status`.
        simplified: Whether gradients leave out the effect of a neuron's earlier spikes through
            its AHP (Eq 19, 20). The spikes are the same.
        forward_mode: Whether to allow `jvp` and `jacfwd`, in place of `grad`. Forward mode over
            a gradient, as in `jax.hessian`, needs no option.

    Returns:
        A `Run` with the spikes of each layer. `run.output.times` is `[neurons, max_spikes]`, in
        ms and padded with `inf`.

    Examples:
        >>> import jax
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> def first_spike(network):
        ...     return js.simulate(network, [[0.0]], duration=50.0).output.times[0, 0]
        >>> time, gradient = jax.value_and_grad(first_spike)(network)
        >>> round(float(time), 2)
        1.98

        A larger weight makes the spike earlier, and a longer delay makes it that much later:

        >>> (by_layer,) = gradient.layers
        >>> round(by_layer.weights.item(), 2), round(by_layer.delays.item(), 2)
        (-0.17, 1.0)
    """
    options = current, state, max_spikes, throw, simplified, forward_mode
    return simulated(network, inputs, duration, *options).run


def checked_trial(network: Network, inputs: Inputs | None) -> tuple[Network, Spikes | Events]:
    """The first two arguments of `simulate`."""
    if inputs is None:
        network = checked_network(network)
        return network, Events([math.inf], [0], network._channels)
    trial = as_trial_inputs(inputs)
    return checked_network(network, len(trial)), trial


def simulated(
    network: Network,
    inputs: Inputs | None,
    duration: float | Array,
    current: Current | Mapping[int, Current] | None = None,
    state: State | None = None,
    max_spikes: int | Sequence[int] | None = None,
    throw: bool = True,
    simplified: bool = False,
    forward_mode: bool = False,
    keeps_releases: bool = False,
) -> Attempt:
    """`simulate`, with what else the potential needs."""
    (network, inputs), duration = checked_trial(network, inputs), finite_time(duration, "duration")
    if state is not None:
        require_state_of(network, state)
    is_short = isinstance(duration, float) and duration <= latest_time(jnp.float32)
    is_long = duration > LONG if isinstance(duration, float) else None
    modes = Modes(simplified, forward_mode, is_long, not is_short, keeps_releases)
    trial = _Trial(network, inputs, duration, state, as_currents(current, network), modes)
    default = trial.default_capacity()
    capacities = _by_layer(default if max_spikes is None else max_spikes, len(network.layers))
    attempt = trial.attempt(capacities)

    # Only outside `jit` and `vmap` is the status known now, so that the run can be repeated.
    if not is_traced(attempt.run.status) and _overflowed(attempt):
        if max_spikes is None:
            attempt = trial.with_larger_buffers(attempt, limit=_LARGEST_CAPACITY)
            if throw and _overflowed(attempt):
                raise RunawayError(int(attempt.full_layer))
        elif throw:
            raise _full_buffer_error(trial, attempt, capacities)

    run, full_layer, _ = attempt
    layers, end_state, readout = run.layers, run.state, network.readout
    if throw:
        enough, results = (
            partial(trial.enough, run),
            (layers, end_state, None if layers else inputs),
        )
        layers, end_state, guarded = guard(results, run.status, full_layer, capacities, enough)
        inputs = inputs if guarded is None else guarded
    potentials = None
    if readout is not None:
        start = (None, None) if state is None else (state._readout, state._to_readout)
        potentials = ReadoutPotential._of(
            readout, links_of(network), (inputs, *layers), duration, start
        )
    return attempt._replace(run=Run(layers, run.status, potentials, end_state, run._duration))


class _Trial(NamedTuple):
    """The checked arguments of `simulate`, which can be run with buffers of any capacity."""

    network: Network
    inputs: Spikes | Events
    duration: float | Real[Array, ""]  # an array only if it is traced
    state: State | None
    currents: Currents
    modes: Modes

    def default_capacity(self) -> int:
        """Enough for 200 Hz and 16 spikes more. If the duration is traced, one is assumed."""
        if isinstance(self.duration, float):
            duration = self.duration
        else:
            duration = 2 * self.network.memory if self.network.memory < math.inf else 1000.0
        return min(power_of_two(16 + duration / 5), _LARGEST_DEFAULT)

    def attempt(self, capacities: tuple[int, ...]) -> Attempt:
        """Runs the trial once, with one capacity a layer."""
        return run_once(
            self.network,
            self.inputs,
            self.duration,
            self.state,
            self.currents,
            capacities,
            self.modes,
        )

    def enough(self, run: Run) -> Enough:
        """A capacity for a run that overflowed, which is found without repeating it."""
        from_rest = self.state is None and not any(self.currents)
        return enough_spikes(self.network, self.inputs, self.duration, run.layers, from_rest)

    def with_larger_buffers(self, attempt: Attempt, limit: int) -> Attempt:
        """Tries again until the spikes fit, a full buffer reaches `limit` or a layer runs away."""
        while _overflowed(attempt):
            index = int(attempt.full_layer)
            times = attempt.run.layers[index].times
            if times.shape[1] >= limit or is_runaway(self.network, index, times, self.duration):
                break
            larger = (_GROWTH * spikes.times.shape[1] for spikes in attempt.run.layers)
            attempt = self.attempt(tuple(max(size, self.default_capacity()) for size in larger))
        return attempt


def _overflowed(attempt: Attempt) -> bool:
    return bool(attempt.run.status == Status.MAX_SPIKES)


def _full_buffer_error(
    trial: _Trial, attempt: Attempt, capacities: tuple[int, ...]
) -> RuntimeError:
    """The error for a `max_spikes` that is too small. A larger run or two find what would do."""
    index = int(attempt.full_layer)
    limit = _GROWTH * max(capacities[index], trial.default_capacity())
    larger = trial.with_larger_buffers(attempt, limit)
    size, is_guess = trial.enough(larger.run)
    return RuntimeError(full_buffer(index, capacities[index], bool(is_guess)).format(size))


def _by_layer(max_spikes: int | Sequence[int], layers: int) -> tuple[int, ...]:
    """The argument `max_spikes` as one checked capacity a layer."""
    sizes = max_spikes if isinstance(max_spikes, Sequence) else [max_spikes] * layers
    if len(sizes) != layers:
        raise ValueError(f"max_spikes has {len(sizes)} numbers for {layers} layers")
    return tuple(require_count(size, "max_spikes") for size in sizes)

"""`run.readout`: the potentials of a network's `Readout` in one run.

A run stores only what determines them. Each method computes its result when it is called, in
closed form, so a summary that the loss does not use costs nothing.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Real
from numpy.typing import ArrayLike

from .._common.checks import AnyArray
from .._common.times import time_parameter
from .._common.types import Scalar
from .._engine.queue import Queue
from .._engine.state import readout
from .._engine.state.circuit import assemble, potential
from .._engine.state.past import Past
from .._engine.state.potential import potential_at
from .._engine.state.traces import Leak, Trace
from .._model.layer import PerNeuron
from .._model.precision import as_sample_times
from .._model.readout import Readout
from .._model.spikes import Spikes, as_events
from .._xla.arrays import cast_floats
from .._xla.primitives import varying_like


class ReadoutPotential(eqx.Module):
    """What `run.readout` holds. Each result is exact, between spikes too, and differentiable.

    For a batch of runs from `jax.vmap`, each result has the axes of the batch first. See `Readout`
    for an example.
    """

    _readout: Readout
    _spikes: Spikes  # of the last layer
    _duration: Float[Array, "*batch"]
    _past: Past | None  # the readout at time zero, if the run started from a `State`

    @classmethod
    def _of(
        cls,
        parameters: Readout,
        spikes: Spikes,
        duration: float | Real[Array, ""],
        past: Past | None,
    ) -> "ReadoutPotential":
        """Builds it for one run, with every array in the float type of the spikes."""
        as_floats = partial(jnp.asarray, dtype=spikes.times.dtype)
        parameters = jax.tree.map(as_floats, parameters._constrained())
        past = cast_floats(past, spikes.times.dtype)
        return cls(parameters, spikes, lax.stop_gradient(as_floats(duration)), past)

    def mean(self, decay: float | None = None) -> Float[Array, "*batch classes"]:
        """The mean of each potential v from time zero to the end of the trial.

            mean = ∫ v(t) · exp(−t / decay) dt / ∫ exp(−t / decay) dt

        The plain mean hardly depends on when a spike comes, so it trains hidden layers poorly.

        Args:
            decay: In ms. Without it, all times count alike.

        Returns:
            The means, `[classes]`.
        """
        rate = None if decay is None else 1 / time_parameter(decay, "decay")
        if rate is not None and rate.ndim:
            raise ValueError(f"decay must be one time, but has shape {rate.shape}")
        return self._map_over_batch(_mean, rate)

    def max(self) -> Float[Array, "*batch classes"]:
        """The highest potential from time zero to the end of the trial, `[classes]`."""
        return self._map_over_batch(_maximum)

    def at(self, times: ArrayLike) -> Float[Array, "*batch classes times"]:
        """The potentials at chosen times.

        Args:
            times: In ms, in any order. After the end of the trial, the potentials decay without
                further spikes.

        Returns:
            The potentials, `[classes, times]`.
        """
        return self._map_over_batch(_at, as_sample_times(times, self._duration.dtype))

    def _map_over_batch(
        self, of_one_run: Callable[..., Array], *shared: Float[AnyArray, "..."] | None
    ) -> Float[Array, "..."]:
        """Calls `of_one_run(run, *shared)` for each run of a batch, or once if this is no batch."""
        function = of_one_run
        for _ in self._duration.shape:
            function = jax.vmap(function, in_axes=(0, *[None] * len(shared)))
        # Under `shard_map`, all arrays must count as differing between devices if any of them does.
        return function(varying_like(self, self), *shared)

    @property
    def _leak(self) -> Leak:
        return Leak.with_taus(self._readout.tau_mem, self._readout.tau_syn)

    @property
    def _incoming(self) -> Queue:
        """The spikes of the last layer as one list, which is not sorted by time."""
        events = as_events(self._spikes)
        return Queue(events.times, events.sources)

    def _level_and_start(self) -> tuple[PerNeuron, Trace]:
        """Splits the potential at time zero into the level of the bias, and a trace that decays."""
        neurons = assemble(self._readout._as_layer(), math.inf).neurons
        rest = neurons.at_rest(len(self._readout.weights))
        traces = neurons.biased(rest if self._past is None else self._past.traces)
        level = jnp.zeros_like(self._duration) if neurons.bias is None else neurons.bias
        return level, Trace(traces[0].current, potential(traces) - level)


@jax.jit
def _mean(run: ReadoutPotential, rate: Scalar | None) -> Float[Array, " classes"]:
    """`ReadoutPotential.mean` of one run, with `rate = 1 / decay`."""
    rate = None if rate is None else rate.astype(run._duration.dtype)
    level, start = run._level_and_start()
    weights = run._readout.weights
    return level + readout.mean(run._leak, weights, start, run._spikes.times, run._duration, rate)


@jax.jit
def _maximum(run: ReadoutPotential) -> Float[Array, " classes"]:
    """`ReadoutPotential.max` of one run."""
    level, start = run._level_and_start()
    weights = run._readout.weights
    return level + readout.maximum(run._leak, weights, start, run._incoming, run._duration)


@jax.jit
def _at(run: ReadoutPotential, times: Float[Array, " times"]) -> Float[Array, "classes times"]:
    """`ReadoutPotential.at` of one run: the potential of a LIF layer that has no spikes."""
    circuit, dtype = assemble(run._readout._as_layer(), math.inf), run._duration.dtype
    no_spikes = jnp.full((circuit.size, 1), jnp.inf, dtype)
    return potential_at(circuit, run._incoming, no_spikes, times.astype(dtype), run._past).T

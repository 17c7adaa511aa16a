"""The potentials of a network's readout in one run."""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from .._common.times import time_parameter
from .._engine.queue import Queue
from .._engine.state import readout
from .._engine.state.circuit import assemble, potential
from .._engine.state.past import Past
from .._engine.state.potential import potential_at
from .._engine.state.traces import Leak, Trace
from .._model.precision import as_sample_times
from .._model.readout import Readout
from .._model.spikes import Spikes, as_events
from .._xla.arrays import cast_floats
from .._xla.native import varying_like


class ReadoutPotential(eqx.Module):
    """What `run.readout` holds. Each result is exact, between spikes too, and differentiable.

    For a batch of runs from `jax.vmap`, each result has the axes of the batch first.
    """

    _readout: Readout
    _spikes: Spikes
    _duration: Array
    _past: Past | None

    @classmethod
    def _of(
        cls, parameters: Readout, spikes: Spikes, duration: float | Array, past: Past | None
    ) -> "ReadoutPotential":
        as_floats = partial(jnp.asarray, dtype=spikes.times.dtype)
        parameters = jax.tree.map(as_floats, parameters._constrained())
        past = cast_floats(past, spikes.times.dtype)
        return cls(parameters, spikes, lax.stop_gradient(as_floats(duration)), past)

    def mean(self, decay: float | None = None) -> Array:
        """The mean potential from time zero to the end of the trial, `[classes]`.

        The plain mean hardly depends on when a spike comes, so it trains hidden layers poorly.

        Args:
            decay: In ms. If given, the mean weights each time by `exp(-time / decay)`.
        """
        rate = None if decay is None else 1 / time_parameter(decay, "decay")
        if rate is not None and rate.ndim:
            raise ValueError(f"decay must be one time, but has shape {rate.shape}")
        return self._of_each_run(_mean, rate)

    def max(self) -> Array:
        """The highest potential from time zero to the end of the trial, `[classes]`."""
        return self._of_each_run(_maximum)

    def at(self, times: ArrayLike) -> Array:
        """The potentials at some `times`, in ms and in any order: `[classes, times]`.

        After the end of the trial, they decay without further spikes.
        """
        return self._of_each_run(_at, as_sample_times(times, self._duration.dtype))

    def _of_each_run(self, function: Callable[..., Array], *shared: Array | None) -> Array:
        for _ in self._duration.shape:
            function = jax.vmap(function, (0, *[None] * len(shared)))
        return function(varying_like(self, self), *shared)

    @property
    def _leak(self) -> Leak:
        return Leak.with_taus(self._readout.tau_mem, self._readout.tau_syn)

    @property
    def _incoming(self) -> Queue:
        """In no order."""
        events = as_events(self._spikes)
        return Queue(events.times, events.sources)

    def _level_and_start(self) -> tuple[Array, Trace]:
        """A potential is its bias plus a trace that decays. This gives both at time zero."""
        neurons = assemble(self._readout._as_layer(), math.inf).neurons
        rest = neurons.at_rest(len(self._readout.weights))
        traces = neurons.biased(rest if self._past is None else self._past.traces)
        level = jnp.zeros_like(self._duration) if neurons.bias is None else neurons.bias
        return level, Trace(traces[0].current, potential(traces) - level)


@jax.jit
def _mean(run: ReadoutPotential, rate: Array | None) -> Array:
    rate = None if rate is None else rate.astype(run._duration.dtype)
    (level, start), weights = run._level_and_start(), run._readout.weights
    return level + readout.mean(run._leak, weights, start, run._spikes.times, run._duration, rate)


@jax.jit
def _maximum(run: ReadoutPotential) -> Array:
    (level, start), weights = run._level_and_start(), run._readout.weights
    return level + readout.maximum(run._leak, weights, start, run._incoming, run._duration)


@jax.jit
def _at(run: ReadoutPotential, times: Array) -> Array:
    circuit, dtype = assemble(run._readout._as_layer(), math.inf), run._duration.dtype
    never = jnp.full((circuit.size, 1), jnp.inf, dtype)
    return potential_at(circuit, run._incoming, never, times.astype(dtype), run._past).T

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
from .._engine.queue import Queue, in_order
from .._engine.state import readout
from .._engine.state.circuit import assemble
from .._engine.state.potential import potential_at
from .._engine.state.traces import Leak
from .._model.layer import Layer
from .._model.precision import as_sample_times
from .._model.readout import Readout
from .._model.spikes import Spikes, as_events
from .._xla.native import varying_like


class ReadoutPotential(eqx.Module):
    """What `run.readout` holds. Each result is exact, between spikes too, and differentiable.

    For a batch of runs from `jax.vmap`, each result has the axes of the batch first.
    """

    _readout: Readout
    _spikes: Spikes
    _duration: Array

    @classmethod
    def _of(
        cls, parameters: Readout, spikes: Spikes, duration: float | Array
    ) -> "ReadoutPotential":
        as_floats = partial(jnp.asarray, dtype=spikes.times.dtype)
        return cls(
            jax.tree.map(as_floats, parameters), spikes, lax.stop_gradient(as_floats(duration))
        )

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


@jax.jit
def _mean(run: ReadoutPotential, rate: Array | None) -> Array:
    rate = None if rate is None else rate.astype(run._duration.dtype)
    return readout.mean(run._leak, run._readout.weights, run._spikes.times, run._duration, rate)


@jax.jit
def _maximum(run: ReadoutPotential) -> Array:
    events = as_events(run._spikes)
    spikes = in_order(events.times, events.sources, quickly=True)
    return readout.maximum(run._leak, run._readout.weights, spikes, run._duration)


@jax.jit
def _at(run: ReadoutPotential, times: Array) -> Array:
    dtype, x = run._duration.dtype, run._readout
    layer = Layer.lif(x.weights, x.tau_mem, x.tau_syn, delays=0.0)
    circuit = assemble(jax.tree.map(lambda x: x.astype(dtype), layer), math.inf)
    never = jnp.full((layer.size, 1), jnp.inf, dtype)
    events = as_events(run._spikes)
    return potential_at(circuit, Queue(events.times, events.sources), never, times.astype(dtype)).T

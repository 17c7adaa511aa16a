"""`run.readout`: the potentials of a network's `Readout` in one run.

A run stores only what determines them. Each method computes its result when it is called, in
closed form, so a summary that the loss does not use costs nothing.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Real
from numpy.typing import ArrayLike

from .._common.checks import AnyArray
from .._common.times import time_parameter
from .._common.types import Scalar
from .._engine.groups import Group, Links, as_queue
from .._engine.queue import Queue
from .._engine.state import readout
from .._engine.state.circuit import assemble
from .._engine.state.neurons import potential
from .._engine.state.past import Past
from .._engine.state.potential import potential_at
from .._engine.state.traces import Leak, Trace
from .._model.events import Events
from .._model.layer import Layer
from .._model.precision import as_sample_times
from .._model.readout import Readout
from .._model.spikes import Spikes
from .._xla.arrays import cast_floats
from .._xla.primitives import varying_like


class ReadoutPotential(eqx.Module):
    """What `run.readout` holds. Each result is exact, between spikes too, and differentiable.

    For a batch of runs from `jax.vmap`, each result has the axes of the batch first. See `Readout`
    for an example.
    """

    _readout: Readout
    _spikes: tuple[Spikes | Events, ...]  # of each layer that it reads, or the inputs
    _duration: Float[Array, "*batch"]
    _past: Past | None  # these two are from the `State` that the run started from, if any
    _under_way: Queue | None
    _links: Links = eqx.field(static=True)

    @classmethod
    def _of(
        cls,
        parameters: Readout,
        links: Links,
        spikes: tuple[Spikes | Events, ...],
        duration: float | Real[Array, ""],
        start: tuple[Past | None, Queue | None],
    ) -> "ReadoutPotential":
        """Builds it for one run, given its inputs and then the spikes of each layer."""
        dtype = jnp.result_type(spikes[-1].times, *[parameters.weights.dtype] * (len(spikes) == 1))
        as_floats = partial(jnp.asarray, dtype=dtype)
        parameters = jax.tree.map(as_floats, parameters._constrained())
        read, (past, under_way) = cast_floats((links.read(spikes), start), dtype)
        return cls(parameters, read, lax.stop_gradient(as_floats(duration)), past, under_way, links)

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
    def _group(self) -> Group:
        return Group((self._readout._as_layer(),), self._links)

    def _summary(self, formula: Callable[..., Array]) -> Float[Array, " classes"]:
        """`formula(leak, unit, start, arrivals, duration)` of `readout`, for one run."""
        (layer,), neurons = self._group.layers, assemble(self._group, math.inf).neurons
        # The potential at time zero is the level of the bias, and a trace that decays.
        traces = neurons.biased(
            neurons.at_rest(layer.size) if self._past is None else self._past.traces
        )
        level = jnp.zeros_like(self._duration) if neurons.bias is None else neurons.bias
        start = Trace(traces[0].current, potential(traces) - level)
        unit = Trace(*jnp.eye(2, dtype=level.dtype)[int(self._readout.tau_syn is None)])

        def of_classes(
            leak: Leak, start: Trace, weights: list[Array], delays: list[Array]
        ) -> Array:
            landings = (x + delay.reshape(-1, 1) for x, delay in zip(times, delays))
            return formula(
                leak, unit, start, list(map(readout.Arrivals, weights, landings)), self._duration
            )

        weights, delays, times = map(list, zip(*self._rows(layer)))
        if not any(delay.ndim for delay in delays):
            return level + of_classes(neurons.leaks[0], start, weights, delays)
        # Each class has arrival times of its own.
        leak = jax.tree.map(lambda x: jnp.broadcast_to(x, layer.size), neurons.leaks[0])
        delays = [jnp.broadcast_to(x, like.shape) for x, like in zip(delays, weights)]
        start, weights = jax.tree.map(lambda x: x[:, None], (start, weights))
        return level + jax.vmap(of_classes)(leak, start, weights, delays)[:, 0]

    def _rows(self, layer: Layer) -> Iterator[tuple[Array, Array, Array]]:
        """Matrices of weights and delays, each with a row of spike times for each column."""
        by_first = dict(zip(accumulate(map(len, self._spikes), initial=0), self._spikes))
        for synapses, first in zip(layer._synapses, self._links.firsts[0]):
            whole = synapses._as_matrices("a readout's mean or max")
            weights, delays = (
                whole.weights,
                whole.delays if synapses.delays.ndim else synapses.delays,
            )
            spikes, lists = by_first[first], []
            if isinstance(spikes, Spikes):
                yield weights, delays, spikes.times
            else:
                lists.append((spikes.times, spikes.sources))
            if self._under_way is not None:
                lists.append((self._under_way.times, self._under_way.sources - first))
            for times, sources in lists:
                is_its = (sources >= 0) & (sources < len(spikes)) & (times > -jnp.inf)
                its_weights, its_delays = (
                    x[:, sources * is_its] if x.ndim else x for x in (weights, delays)
                )
                yield its_weights, its_delays, jnp.where(is_its, times, jnp.inf)[:, None]


@jax.jit
def _mean(run: ReadoutPotential, rate: Scalar | None) -> Float[Array, " classes"]:
    """`ReadoutPotential.mean` of one run, with `rate = 1 / decay`."""
    rate = None if rate is None else rate.astype(run._duration.dtype)
    return run._summary(partial(readout.mean, rate=rate))


@jax.jit
def _maximum(run: ReadoutPotential) -> Float[Array, " classes"]:
    """`ReadoutPotential.max` of one run."""
    return run._summary(readout.maximum)


@jax.jit
def _at(run: ReadoutPotential, times: Float[Array, " times"]) -> Float[Array, "classes times"]:
    """`ReadoutPotential.at` of one run: the potential of a LIF layer that has no spikes."""
    circuit, dtype = assemble(run._group, math.inf), run._duration.dtype
    no_spikes = jnp.full((circuit.size, 1), jnp.inf, dtype)
    incoming = as_queue(run._spikes)
    incoming = incoming if run._under_way is None else run._under_way.followed_by(incoming)
    return potential_at(circuit, incoming, no_spikes, times.astype(dtype), run._past).T

"""A batch of trials for a classifier, and its gradient: ours, and that on a grid of 1 ms.

The grid is the peer that users would otherwise pick. It has the same LIF neurons, and is trained by
backpropagation through time with a surrogate gradient.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network
from .._model.readout import Readout
from .._model.synapses import Synapses
from .._running.simulate import simulate
from ..kernels import Custom, Reset

_TAU_MEM, _TAU_SYN = 20.0, 5.0  # ms


class Trials(NamedTuple):
    times: np.ndarray  # `[trials, capacity]`, as in `Events`
    sources: np.ndarray
    inward: np.ndarray  # the three matrices of weights
    feedback: np.ndarray  # all zeros for none
    outward: np.ndarray
    delays: np.ndarray | float = 0.0  # of the inputs; the grid has none
    duration: float = 1000.0
    max_spikes: int = 128
    is_custom: bool = False  # whether the PSP is a `Custom` kernel, which takes the window form


def speech(
    batch: int = 32, channels: int = 700, hidden: int = 256, spikes: int = 8000, seed: int = 0
) -> Trials:
    """Like spoken digits: each trial is one burst of about this many `spikes`."""
    rng = np.random.default_rng(seed)
    counts = np.int32(spikes * rng.uniform(0.6, 1.4, (batch, 1)))
    shape = batch, 1 << int(counts.max()).bit_length()
    times = rng.beta(1.5, 2, shape) * rng.uniform(700, 1000, (batch, 1))
    return Trials(
        times=np.sort(np.where(np.arange(shape[1]) < counts, times, np.inf)).astype(np.float32),
        sources=rng.integers(channels, size=shape, dtype=np.int32),
        inward=rng.normal(0.01, 0.2, (hidden, channels)).astype(np.float32),
        feedback=rng.normal(-4 / hidden, hidden**-0.5, (hidden, hidden)).astype(np.float32),
        outward=rng.normal(0, 1, (20, hidden)).astype(np.float32),
    )


def custom_kernel(channels: int, hidden: int, batch: int = 32, seed: int = 0) -> Trials:
    """A feedforward `speech` for the window form, on inputs at 10 Hz."""
    trials = speech(batch, channels, hidden, 10 * channels, seed)
    inward = trials.inward * (700 / channels) ** 0.5
    return trials._replace(inward=inward, feedback=0 * trials.feedback, is_custom=True)


def gradient(trials: Trials, by_all: bool = False) -> partial[PyTree]:
    """A jitted call for the gradient, by the weights or `by_all` arrays, and the spike counts."""
    feedback = Synapses(trials.feedback, 1.0) if trials.feedback.any() else None
    layer = Layer.lif(trials.inward, _TAU_MEM, _TAU_SYN, delays=trials.delays, recurrent=feedback)
    if trials.is_custom:
        layer = Layer(layer.weights, layer.delays, Custom(_psp), Reset(1.0, _TAU_MEM), refractory=0)
    network = Network([layer], readout=Readout(trials.outward, _TAU_MEM, _TAU_SYN))
    run = partial(simulate, duration=float(trials.duration), max_spikes=int(trials.max_spikes))

    def loss(trained: Network, rest: Network, events: Events) -> tuple[Array, Array]:
        runs = jax.vmap(partial(run, eqx.combine(trained, rest)))(events)
        assert runs.readout is not None
        return (runs.readout.mean() ** 2).mean(), runs.output.counts

    is_trained = jax.tree.map_with_path(lambda at, _: by_all or at[-1].name == "weights", network)
    events = Events(trials.times, trials.sources, trials.inward.shape[1])
    return _prepared(loss, *eqx.partition(network, is_trained), events)


def gradient_on_a_grid(trials: Trials) -> partial[PyTree]:
    """The same for the grid. It multiplies by the feedback even where that is zero."""
    steps, (batch, _) = int(trials.duration), trials.times.shape
    counts = np.zeros((steps, batch, trials.inward.shape[1]), np.float32)
    trial, slot = np.nonzero(trials.times < steps)
    np.add.at(
        counts, (trials.times[trial, slot].astype(int), trial, trials.sources[trial, slot]), 1
    )
    return _prepared(_loss_on_a_grid, (trials.inward, trials.feedback, trials.outward), counts)


def _prepared(loss: Callable[..., tuple[Array, Array]], *arguments: PyTree) -> partial[PyTree]:
    return partial(jax.jit(jax.grad(loss, has_aux=True)), *jax.device_put(arguments))


def _psp(age: Array | float) -> Array:
    return (jnp.exp(-age / _TAU_MEM) - jnp.exp(-age / _TAU_SYN)) * _TAU_SYN / (_TAU_MEM - _TAU_SYN)


def integrate(trace: PyTree, drive: Array) -> tuple[PyTree, Array]:
    current = trace[0] + drive
    voltage = math.exp(-1 / _TAU_MEM) * trace[1] + _psp(1.0) * current
    return (math.exp(-1 / _TAU_SYN) * current, voltage), voltage


def _loss_on_a_grid(
    weights: tuple[Array, Array, Array], counts: Float[Array, "steps trials channels"]
) -> tuple[Array, Array]:
    inward, feedback, outward = weights

    def step(state: PyTree, drive: Array) -> tuple[PyTree, Array]:
        trace, spikes = state
        (current, voltage), _ = integrate(trace, drive + spikes @ feedback.T)
        spikes = step_function(voltage - 1)
        return ((current, voltage - lax.stop_gradient(spikes)), spikes), spikes

    hidden, classes = (jnp.zeros((counts.shape[1], len(x)), x.dtype) for x in (inward, outward))
    _, spikes = lax.scan(step, ((hidden, hidden), hidden), counts @ inward.T)
    _, voltages = lax.scan(integrate, (classes, classes), spikes @ outward.T)
    return (voltages.mean(0) ** 2).mean(), spikes.sum(0)


@jax.custom_jvp
def step_function(excess: Array) -> Array:
    return jnp.where(excess < 0, jnp.zeros_like(excess), 1)


@step_function.defjvp
def _surrogate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return step_function(*primals), tangents[0] / jnp.square(1 + 10 * jnp.abs(primals[0]))

"""Checks the default device's spikes and gradients against the window form's on the CPU."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._model.connectivity import Conv, Pool, Sparse
from .._model.events import Events
from .._model.layer import Layer
from .._model.network import Network
from .._model.synapses import Synapses
from .._running.simulate import simulate
from .._xla.arrays import cast_floats
from .._xla.platforms import Target, targeting
from ..kernels import ExponentialAHP

TOLERANCES = {"float32": 2e-3, "float64": 1e-8}  # as shares of an array's largest value
_SIZE, _CHANNELS, _DURATION = 70, 12, 80.0  # three warps, the last not full


def errors() -> dict[str, float]:
    """For each float type, the largest error of any array in any of the `_networks`."""
    rng, worst = np.random.default_rng(0), dict.fromkeys(TOLERANCES, 0.0)
    times = rng.uniform(-5, _DURATION, (3, 60)).astype(np.float32)
    inputs = Events(times, rng.integers(_CHANNELS, size=times.shape), _CHANNELS)
    for network in _networks(rng):
        with jax.enable_x64():
            case = jax.device_get(cast_floats((network, inputs), jnp.float64))
            with jax.default_device("cpu"), targeting(Target(is_cpu=True, has_kernel=False)):
                expected = jax.device_get(_results(*case))
            for name in worst:
                for ours, theirs in zip(_results(*cast_floats(case, name)), expected, strict=True):
                    error = np.abs(ours - theirs).max() / max(np.abs(theirs).max(), 1e-3)
                    worst[name] = float(np.max([worst[name], error]))  # which keeps a NaN
    return worst


def _networks(rng: np.random.Generator) -> Iterator[Network]:
    """They take the paths through the kernel that the window form can check."""
    weights, square = rng.normal(0.3, 1, (_SIZE, _CHANNELS)), (_SIZE, _SIZE)
    feedback, spread = rng.normal(-0.05, 0.1, square), rng.uniform(0, 9, weights.shape)
    for delays, lags in (0.5, 1.0), (0.0, 1e-3), (spread, rng.uniform(0.1, 4, square)):
        yield Network([Layer.lif(weights, delays=delays, recurrent=Synapses(feedback, lags))])
    taus, adaptation = rng.uniform(5, 20, _SIZE), ExponentialAHP(0.2, 30.0)
    adaptive = Layer.lif(weights, taus, refractory=2.0, adaptation=adaptation, bias=0.4)
    yield Network([adaptive], memory=40.0)
    conv = Conv(rng.normal(0.5, 1, (9, 3, 2)), (3, 4), padding=2)
    sparse = Synapses(
        Sparse(np.where(feedback < -0.15, feedback, 0)[:63, :63]), rng.uniform(0.1, 4, (63, 63))
    )
    yield Network([Layer.lif(conv, recurrent=sparse), Layer.lif(Pool(weights[:5, :9], (9, 7), 7))])
    yield Network([Layer(2 * weights[:8])])


@jax.jit
def _results(network: Network, inputs: Events) -> list[Array]:
    def loss(network: Network) -> tuple[Array, PyTree]:
        runs = jax.vmap(partial(simulate, network, duration=_DURATION, max_spikes=64))(inputs)
        times = jnp.minimum(runs.output.times, _DURATION)
        return jnp.sin(times / 7).sum(), times

    return jax.tree.leaves(jax.grad(loss, has_aux=True)(network))

from contextlib import contextmanager
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir

import jaxspike as js
from jaxspike._xla import fused
from jaxspike._xla.platforms import Target, targeting

# alpha, beta, tau and the sign of the weight: excitatory, NMDA, inhibitory, GABA_B
SYNAPSES = np.array([[1.5, 1, 20, 1], [1.5, 5, 80, 1], [1.2, 1, 10, -1], [1.2, 50, 100, -1]])


def mixed_network(seed, sizes, memory=500.0):
    rng = np.random.default_rng(seed)
    built = []
    for pre, post in pairwise(sizes):
        kinds = rng.choice(4, (post, pre), p=[0.6, 0.2, 0.1, 0.1])
        kinds[:, 0] = 0
        alpha, beta, tau, sign = np.moveaxis(SYNAPSES[kinds], -1, 0)
        built.append(
            js.Layer(
                sign * rng.uniform(10, 20, (post, pre)) / pre,
                rng.uniform(0.4, 0.9, (post, pre)),
                js.kernels.MacGregor(alpha, beta, tau),
                js.kernels.ExponentialAHP(rng.uniform(50, 1000, post), rng.uniform(1, 2, post)),
                threshold=rng.uniform(0.8, 1.2, post),
            )
        )
    return js.Network(built, memory)


def trains(seed, channels, duration, rate=40.0):
    return js.experiments.poisson(channels, duration, rate, seed=seed)


def spikes(seed, channels, duration, rate=40.0, capacity=24):
    return js.Spikes.from_trains(trains(seed, channels, duration, rate), capacity)


def neuron(weight=9.0, **options):
    return js.Network([js.Layer([[weight]], **options)])


def window_form():
    """What is traced within this uses the window form, whatever its kernels."""
    return targeting(Target(is_cpu=True, has_kernel=False))


@contextmanager
def accelerator():
    """What is compiled within this is the window form as an accelerator would get it."""
    mlir.register_lowering(fused._map_p, mlir.lower_fun(fused._vectorised), platform="cpu")
    try:
        with targeting(Target(is_cpu=False, has_kernel=False)):
            yield
    finally:
        mlir.register_lowering(fused._map_p, fused._lower_for_cpu, platform="cpu")


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def flat(network, name="weights"):
    return np.concatenate([np.ravel(getattr(layer, name)) for layer in network.layers])


def assert_trains(actual, expected, tolerance):
    for ours, theirs in zip(actual, expected, strict=True):
        theirs = np.array(theirs, float)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance, strict=True)


def assert_close(actual, expected, share):
    """To within a share of the largest entry, which must not be zero."""
    largest = np.abs(expected).max()
    assert largest > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * largest)

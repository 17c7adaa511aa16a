"""Small networks that between them have every connectivity, projection and kind of neuron."""

import numpy as np
import scipy.sparse

import jaxspike as js

CHANNELS, DURATION = 12, 48.0
lif, Synapses = js.Layer.lif, js.Synapses


def sparse(rng, post, pre, mean, spread=None):
    matrix = scipy.sparse.random_array((post, pre), density=0.5, rng=rng, format="csr")
    matrix.data = rng.normal(mean, abs(mean) if spread is None else spread, matrix.nnz)
    return js.Sparse(matrix)


def some(rng, *shape, low=0.3, high=3.0):
    return rng.uniform(low, high, shape)


def convolutions(rng):
    first = js.Conv(rng.normal(1.3, 1, (2, 1, 2, 3)), (1, 3, 4), stride=(1, 1), padding=(0, 1))
    inner = js.Conv(rng.normal(1.2, 0.6, (3, 2, 1, 2)), (2, 1, 2))
    layers = [lif(first, delays=some(rng, 2, 1, 2, 3)), lif(js.Pool(inner, (2, 2, 4)), bias=0.2)]
    return js.Network(layers, readout=js.Readout(js.Conv(rng.normal(size=(2, 1, 2)), (1, 3)))), {}


def sparse_feedback(rng):
    back = sparse(rng, 7, 7, -0.3, 0.8)
    layer = lif(
        sparse(rng, 7, CHANNELS, 1.5),
        some(rng, 7, low=8, high=15),
        some(rng, 7, low=3, high=6),
        refractory=1.0,
        recurrent=Synapses(back, some(rng, len(back.values))),
    )
    pooled = js.Pool(rng.normal(1.5, 1, (3, 3)), (1, 7))
    return js.Network([layer, lif(pooled, delays=some(rng, 3, 3))]), {}


def loop_of_layers(rng):
    slow = js.kernels.DoubleExponential(10.0, 9.0)
    inhibition = Synapses(sparse(rng, 6, 3, -0.4), 0.7, slow, source=1)
    adaptation = js.kernels.ExponentialAHP(0.1, 30.0)
    first = lif(rng.normal(0.7, 0.7, (6, CHANNELS)), synapses=[inhibition], adaptation=adaptation)
    skip = Synapses(rng.normal(0.3, 0.5, (3, CHANNELS)), some(rng, 3, CHANNELS), source="input")
    second = lif(rng.normal(0.6, 0.5, (3, 6)), delays=0.0, synapses=[skip], bias=0.4, reset=0.1)
    third = lif(rng.normal(1, 1, (2, 3)), synapses=[Synapses(some(rng, 2, 6, high=1), source=0)])
    further = [
        Synapses(rng.normal(size=(2, CHANNELS)), some(rng, 2, CHANNELS), source="input"),
        Synapses(sparse(rng, 2, 6, 1.0), 1.5, source=0),
    ]
    readout = js.Readout(rng.normal(size=(2, 2)), [8.0, 12.0], synapses=further, bias=0.1)
    return js.Network([first, second, third], readout=readout), {}


def holds(rng):
    feedback = Synapses(rng.normal(0, 0.7, (5, 5)), 0.05)  # a spike can land within its own slab
    options = {"refractory": some(rng, 5, low=1, high=4), "hold": True}
    slow = Synapses(
        sparse(rng, 4, CHANNELS, 0.3), psp=js.kernels.DoubleExponential(12.0, 12.0), source="input"
    )
    first = lif(
        rng.normal(1, 1, (5, CHANNELS)), reset=-some(rng, 5) / 9, recurrent=feedback, **options
    )
    adaptation = js.kernels.ExponentialAHP(0.3, 20.0)
    options = {"refractory": 2.5, "hold": True, "adaptation": adaptation, "bias": 0.5}
    return js.Network(
        [first, lif(rng.normal(1.5, 1, (4, 5)), 12.0, synapses=[slow], **options)]
    ), {}


def delta_synapses(rng):
    first = lif(rng.normal(1, 1, (5, CHANNELS)))
    feedback = Synapses(sparse(rng, 5, 5, 0.0, 0.3), 1.1)
    second = lif(rng.normal(0.25, 0.45, (5, 5)), 15.0, 0.0, recurrent=feedback)
    options = {"delays": some(rng, 4, 5), "reset": 0.1, "refractory": 1.7, "hold": True}
    third = lif(
        rng.normal(0.4, 0.3, (4, 5)), some(rng, 4, low=9, high=20), 0.0, bias=0.9, **options
    )
    fourth = lif(sparse(rng, 3, 4, 0.7, 0.2), 15.0, 0.0, reset=0.0, bias=1.1)
    readout = js.Readout(rng.normal(0.5, 1, (2, 3)), 10.0, 0.0)
    return js.Network([first, second, third, fourth], readout=readout), {}


def no_leak(rng):
    adaptation = js.kernels.ExponentialAHP(0.2, 15.0)
    first = lif(rng.normal(0.5, 0.7, (6, CHANNELS)), leak=False, bias=0.3, adaptation=adaptation)
    conv = js.Conv(rng.normal(0.15, 0.15, (2, 2, 2)), (2, 3), padding=1, stride=2)
    second = lif(conv, 5.0, 0.0, leak=False, bias=0.2)
    options = {"leak": False, "reset": -0.3, "refractory": 1.0, "hold": True}
    return js.Network([first, second, lif(some(rng, 2, 4), [7.0, 9.0], **options)]), {}


def currents(rng):
    back = Synapses(rng.normal(0, 0.5, (4, 3)), 1.0, source=1)
    first = lif(rng.normal(0.2, 0.5, (4, CHANNELS)), synapses=[back], refractory=2.0, hold=True)
    second = lif(rng.normal(1, 1, (3, 4)), filtered_bias=True)
    third = lif(rng.normal(0.2, 0.3, (2, 3)), 20.0, 0.0, leak=False, bias=0.1)
    values = {0: rng.normal(2, 2, (24, 4)), 1: rng.normal(1, 2, (6, 1)), 2: some(rng, 9, 2)}
    steps = {0: 2.0, 1: 8.0, 2: 4.0}
    drive = {index: js.Current(values[index], steps[index]) for index in values}
    return js.Network([first, second, third]), drive


def no_layers(rng):
    late = Synapses(rng.normal(size=(3, CHANNELS)), 4.0)
    return js.Network([], readout=js.Readout(sparse(rng, 3, CHANNELS, 1.0), synapses=[late])), {}


KINDS = convolutions, sparse_feedback, loop_of_layers, holds, delta_synapses, no_leak, currents
KINDS = (*KINDS, no_layers)


def case(kind, seed=0):
    """A network, its currents and its inputs."""
    return *kind(np.random.default_rng(seed)), js.experiments.poisson(
        CHANNELS, DURATION, 70.0, seed=seed
    )

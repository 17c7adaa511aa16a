"""Forward mode, second derivatives, and the gradients of the potential and the losses."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import assert_close, assert_trains, mixed_network, spikes, trains, window_form
from jax.flatten_util import ravel_pytree
from test_kernels import pulse

import jaxspike as js
from jaxspike._engine.window import layers


def lif_network(hidden=3):
    rng = np.random.default_rng(0)
    first = js.Layer.lif(rng.uniform(2, 4, (hidden, 4)), delays=rng.uniform(0.2, 1, (hidden, 4)))
    psp = js.kernels.Custom(pulse, tau=6.0)
    weights = rng.uniform(40, 120, (2, hidden)) / hidden
    return js.Network([first, js.Layer(weights, psp=psp, ahp=js.kernels.Reset(), refractory=0.1)])


def along_a_line(function, network):
    """`function` of a distance along a random direction through every array of the network."""
    start, rebuild = ravel_pytree(network)
    direction = start * np.random.default_rng(1).normal(size=start.shape)
    return lambda distance, **options: function(rebuild(start + distance * direction), **options)


def central_difference(function):
    return (function(1e-6) - function(-1e-6)) / 2e-6


@pytest.mark.slow
def test_both_modes_and_the_hessian_match_finite_differences(float64):
    inputs, desired = spikes(0, 4, 100.0), spikes(1, 2, 100.0)

    def loss(network, **options):
        output = js.simulate(network, inputs, 100.0, **options).output
        entropy = js.losses.first_spike_cross_entropy(output, 1, 100.0)
        return js.losses.van_rossum(output, desired) + entropy

    line = along_a_line(loss, lif_network())
    with_curvature = jax.jit(lambda x: jax.jvp(jax.value_and_grad(line), (x,), (1.0,)))
    (_, reverse), (_, curvature) = with_curvature(0.0)
    forward = jax.jit(jax.jacfwd(lambda x: line(x, forward_mode=True)))(0.0)
    slope, bend = central_difference(lambda x: np.array(with_curvature(x)[0]))
    assert_close(reverse, slope, 1e-6)
    assert_close(forward, reverse, 1e-10)
    assert_close(curvature, bend, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("make", [js.Layer, js.Layer.lif])
def test_a_whole_hessian_matches_finite_differences(make, float64):
    def first_spike(weights):
        network = js.Network([make(weights[None])])
        return js.simulate(network, [[1.0], [2.0]], 30.0, max_spikes=8).output.times[0, 0]

    weights, gradient = jnp.array([6.0, 4.0]), jax.jit(jax.grad(first_spike))
    rows = [central_difference(lambda x, to=to: gradient(weights + x * to)) for to in np.eye(2)]
    assert_close(jax.hessian(first_spike)(weights), np.stack(rows), 1e-6)


@pytest.mark.slow
def test_the_potential_equals_the_oracles(float64, monkeypatch):
    network, inputs, times = (
        mixed_network(0, (4, 3, 2)),
        trains(0, 4, 200.0),
        np.linspace(0, 200, 57),
    )
    neurons, create = [], oracle.Neuron.__init__
    monkeypatch.setattr(oracle.Neuron, "__init__", lambda *x: neurons.append(x[0]) or create(*x))
    oracle.run(network, inputs, 200.0)
    for neuron in neurons:
        fired, neuron.spikes = neuron.spikes, []
        free = [neuron.potential(time) for time in times]
        ahp = sum(np.where(times > x, neuron.ahp(x, np.maximum(times, x)), 0) for x in fired)
        for spiking in (False, True)[: 1 + neuron.depth]:
            ours = js.potential(network, inputs, times, layer=neuron.depth, spiking=spiking)
            np.testing.assert_allclose(ours[neuron.index], free + spiking * ahp, 1e-7, 1e-9)


@pytest.mark.slow
def test_losses_on_the_potential_match_finite_differences(float64):
    inputs, times = spikes(0, 4, 100.0), np.linspace(5, 100, 12)
    weak = js.Network([js.Layer.lif(np.full((2, 4), 0.2))])

    def loss(networks):
        network, weak = networks
        highest = js.losses.max_potential_cross_entropy(js.potential(network, inputs, times), 0)
        # The softness is a constant of the rule, so the threshold is left out.
        weak = js.Network(
            [js.Layer(weak.layers[0].weights, weak.layers[0].delays, weak.layers[0].psp)]
        )
        return (
            highest + js.shortfall(weak, inputs, js.simulate(weak, inputs, 100.0), times)[0].sum()
        )

    line = jax.jit(jax.value_and_grad(along_a_line(loss, (mixed_network(0, (4, 3, 2)), weak))))
    assert_close(line(0.0)[1], central_difference(lambda x: line(x)[0]), 1e-6)


@pytest.mark.slow
def test_a_wide_layer_in_lanes_equals_its_neurons_one_by_one(float64, monkeypatch):
    network = js.Network([js.Layer.lif(np.random.default_rng(0).normal(3, 3, (40, 4)))])
    inputs = js.Spikes.from_trains([[1.0, 9.0], [2.5], [], [0.0, 30.0]])

    def times_and_gradient():
        def loss(network, inputs):
            times = js.simulate(network, inputs, 50.0, max_spikes=16).output.times
            return jnp.sin(jnp.minimum(times, 50)).sum(), times

        return jax.tree.leaves(jax.jit(jax.grad(loss, (0, 1), has_aux=True))(network, inputs))

    with window_form():
        in_lanes = times_and_gradient()
        monkeypatch.setattr(layers, "_MANY", 1000)
        jax.clear_caches()
        one_by_one = times_and_gradient()
    counts = np.isfinite(in_lanes[-1]).sum(1)
    assert counts.min() == 0 and counts.max() > 4
    assert_trains(map(np.ravel, in_lanes), map(np.ravel, one_by_one), 1e-9)

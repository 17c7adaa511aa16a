"""A bias acts alike, whatever the shapes of a layer's constants and the form that runs it."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_trains

import jaxspike as js
from jaxspike.kernels import Alpha, DoubleExponential, Reset

WEIGHTS, INPUTS = [[2.0, -1.0]], [[-5.0, 20.0, 4090.0], [30.0]]


def lif(bias, **options):
    return js.Layer.lif(WEIGHTS, bias=bias, refractory=1.0, **options)


def from_kernels(bias, psp):
    return js.Layer(WEIGHTS, psp=psp, ahp=Reset(), bias=bias)


# Pairs of layers with the same physics. The second of each has no state form.
SAME = {
    "tau_mem": lambda x: [from_kernels(x, DoubleExponential(y)) for y in ([[10]], [[10, 10]])],
    "tau": lambda x: [from_kernels(x, Alpha(y)) for y in (10, [10, 10])],
    "tau_syn": lambda x: [lif(x, tau_syn=y) for y in (5, [[5, 5]])],
    "changed": lambda x: [
        lif(x),
        eqx.tree_at(lambda y: y.psp.tau_mem, lif(x), jnp.full((1, 2), 10.0)),
    ],
    "term": lambda x: [lif(x, terms=y) for y in ([], [js.terms.Shunting(np.zeros((1, 2, 2)))])],
}


@pytest.mark.parametrize("name", SAME)
def test_a_bias_charges_the_membrane_whatever_the_shapes(name):
    for layer in SAME[name](0.8):
        potential = js.potential(js.Network([layer]), [[], []], [-1.0, 1.0], spiking=False)
        np.testing.assert_allclose(potential, [[0, 0.0761301]], atol=1e-6)


@pytest.mark.parametrize(
    "name", ["tau_mem", *(pytest.param(x, marks=pytest.mark.slow) for x in list(SAME)[1:])]
)
def test_the_spikes_do_not_depend_on_the_shapes(name, float64):
    shared, by_input = (js.Network([layer]) for layer in SAME[name](1.2))
    expected = js.predict(shared, INPUTS, 4200.0)
    assert len(expected[0]) > 200
    assert_trains(js.simulate(by_input, INPUTS, 4200.0).output.to_trains(), expected, 1e-6)
    assert_trains(js.predict(by_input, INPUTS, 4200.0), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tau_mem", "changed"])
def test_the_gradients_do_not_depend_on_the_shapes(name):
    def third_spike(layer):
        return js.simulate(js.Network([layer]), INPUTS, 100.0).output.times[0, 2]

    shared, by_input = (jax.tree.map(jnp.sum, jax.grad(third_spike)(x)) for x in SAME[name](1.2))
    assert shared.bias < 0 < shared.psp.tau_mem
    np.testing.assert_allclose(jax.tree.leaves(by_input), jax.tree.leaves(shared), 1e-3, 1e-5)


def test_a_bias_needs_one_membrane():
    with pytest.raises(ValueError, match="tau_mem that differs by input"):
        from_kernels(0.8, DoubleExponential([[10.0, 20.0]]))


def test_a_stored_layer_keeps_its_constant_bias():
    model = js.Model.load(Path(__file__).parent / "stored" / "model-v2-bias.npz")
    assert model.network.memory == 500
    assert_trains(model.predict(model.info["inputs"]), model.info["spikes"], 1e-3)

"""Masks, bounded delays and shared delays, under every way of training."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_trains, trains

import jaxspike as js

RNG = np.random.default_rng(0)
WEIGHTS, FEEDBACK = RNG.uniform(2, 5, (3, 4)), RNG.normal(0, 1, (3, 3))
MASK, OTHERS = np.array([[1, 0, 1, 1], [0, 1, 1, 0], [1, 1, 0, 1]], bool), ~np.eye(3, dtype=bool)
BY_SOURCE, BY_TARGET = np.array([1.0, 2.0, 3.5, 4.0]), np.array([1.0, 2.5, 3.0])
INPUTS = js.Spikes.from_trains(trains(0, 4, 80.0, 50.0))


def constrained():
    """A recurrent LIF layer and a readout, with masks and with bounded, shared delays."""
    feedback = js.Synapses(FEEDBACK, BY_TARGET, mask=OTHERS, share_delays="target", max_delay=3.0)
    options = {"mask": MASK, "max_delay": 4.0, "share_delays": "source", "recurrent": feedback}
    readout = js.Readout(FEEDBACK, mask=OTHERS)
    return js.Network([js.Layer.lif(WEIGHTS, delays=BY_SOURCE, **options)], readout=readout)


def loss(network):
    run = js.simulate(network, INPUTS, 100.0, max_spikes=32)
    return (
        jnp.sin(jnp.minimum(run.output.times, 100) / 7).sum() + run.readout.mean(decay=30.0).sum()
    )


@pytest.mark.slow
def test_the_gradient_is_that_of_the_plain_network_within_the_constraints(float64):
    layer = js.Layer.lif(
        WEIGHTS * MASK,
        delays=BY_SOURCE,
        recurrent=js.Synapses(FEEDBACK * OTHERS, BY_TARGET[:, None]),
    )
    plain = js.Network([layer], readout=js.Readout(FEEDBACK * OTHERS))
    # As a plain optimiser might leave it: with weights outside the mask.
    drifted = eqx.tree_at(lambda x: x.layers[0].weights, constrained(), jnp.asarray(WEIGHTS))
    value, gradient = jax.value_and_grad(loss)(drifted)
    expected, plain_gradient = jax.value_and_grad(loss)(plain)
    assert value == pytest.approx(float(expected), rel=1e-12)
    (by_layer,), (by_plain_layer,) = gradient.layers, plain_gradient.layers
    pairs = [
        (by_layer.weights, by_plain_layer.weights * MASK),
        (by_layer.recurrent.weights, by_plain_layer.recurrent.weights * OTHERS),
        (gradient.readout.weights, plain_gradient.readout.weights * OTHERS),
        (by_layer.delays, by_plain_layer.delays.sum(0, keepdims=True)),
        (by_layer.recurrent.delays, by_plain_layer.recurrent.delays.sum(1, keepdims=True)),
    ]
    for actual, desired in pairs:
        assert desired.any()
        np.testing.assert_allclose(actual, desired, rtol=1e-9, strict=True)
    assert not by_layer.mask.any()


def test_trainable_keeps_masks_bounds_and_sharing(tmp_path):
    network = constrained()
    optimizer = js.trainable({"layers": optax.sgd(1.0), "readout": optax.sgd(1.0)})
    gradient = jax.tree.map(lambda x: -jnp.ones_like(x), network)
    step, _ = optimizer.update(gradient, optimizer.init(network), network)
    stepped = optax.apply_updates(network, step)
    (layer,) = stepped.layers
    np.testing.assert_allclose(layer.weights, (WEIGHTS + 1) * MASK, rtol=1e-6)
    np.testing.assert_array_equal(layer.mask, MASK)
    assert not np.diag(layer.recurrent.weights).any()
    assert not np.diag(stepped.readout.weights).any()
    assert layer.delays.tolist() == [[2, 3, 4, 4]]
    assert layer.recurrent.delays.tolist() == [[2], [3], [3]]
    js.Model(stepped).save(tmp_path / "model.npz")
    assert eqx.tree_equal(js.Model.load(tmp_path / "model.npz").network, stepped)
    with pytest.raises(ValueError, match="no array 'mask'"):
        js.trainable({"mask": optax.sgd(1.0)}).init(network)


def test_a_delay_beyond_its_bound_acts_as_the_bound():
    network = js.Network([js.Layer([[9.0]], 1.0, max_delay=2.0)])
    beyond = eqx.tree_at(lambda x: x.layers[0].delays, network, 7.0)
    (expected,) = js.simulate(network, [[1.0]], 50.0).output.to_trains()
    assert_trains(js.simulate(beyond, [[0.0]], 50.0).output.to_trains(), [expected], 1e-5)


@pytest.mark.slow
def test_the_online_rule_the_kalman_step_and_the_analytic_rule_keep_them():
    options = {"mask": MASK, "share_delays": "target", "max_delay": 3.0}
    target, network = (js.Network([js.Layer(x * WEIGHTS, BY_TARGET, **options)]) for x in (1.2, 1))
    inputs = trains(1, 4, 4000.0, 20.0)
    desired = js.predict(target, inputs)
    rules = [
        js.learn(network, inputs, desired, keep_sign=False),
        js.kalman(network, inputs, desired, train=["weights", "delays"], keep_sign=False),
    ]
    for (layer,) in (result.network.layers for result in rules):
        assert not layer.weights[~MASK].any()
        assert (layer.weights != network.layers[0].weights)[MASK].all()
        assert layer.delays.shape == (3, 1) and layer.delays.max() <= 3
    inner = eqx.tree_at(lambda x: x.layers[0].delays, network, BY_TARGET - 0.5)
    check = js.check_gradient(inner, INPUTS, 100.0, [[30.0], [40.0], [50.0]])
    assert check.passed and check.analytic_error < 1e-9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": MASK * 0.5}, "mask must hold only True and False"),
        ({"mask": MASK.T}, r"mask has shape \(4, 3\)"),
        ({"delays": 5.0, "max_delay": 4.0}, "a delay of 5 ms is over max_delay=4"),
        ({"max_delay": 0.0}, "max_delay must be finite and positive"),
        ({"share_delays": "input"}, "share_delays must be"),
        ({"share_delays": "source", "delays": WEIGHTS}, "delays, shared by source, has shape"),
        ({"share_delays": "target", "delays": BY_SOURCE}, "delays, shared by target, has shape"),
    ],
)
def test_what_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        js.Layer.lif(WEIGHTS, **options)

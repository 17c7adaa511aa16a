"""The online rule on other arrays than the weights."""

import jax
import numpy as np
import optax
import oracle
import pytest
from helpers import assert_close, flat, mixed_network, neuron, trains
from test_learn import STEP, capped

import jaxspike as js
from jaxspike.experiments import mape, poisson, witness

pytestmark = pytest.mark.slow

BOTH = ("weights", "delays")


@pytest.mark.parametrize("sizes", [(4, 2), (4, 3, 2)], ids=str)
def test_a_spike_keeps_the_delay_that_it_was_sent_with(sizes, float64):
    layers = mixed_network(0, sizes).layers
    network = js.Network(js.Layer(x.weights, 8 * x.delays, x.psp, x.ahp) for x in layers)
    inputs, desired = trains(0, 4, 250.0), trains(50, 2, 250.0)
    _, expected, gradients = oracle.run(network, inputs, 250.0, desired, capped, with_delays=True)
    result = js.learn(network, inputs, desired, 250.0, STEP, keep_sign=False, train=BOTH)
    before, after = (np.concatenate([flat(x, y) for y in BOTH]) for x in (network, result.network))
    assert result.updates == len(gradients) > 20
    assert np.abs(flat(result.network, "delays") - flat(network, "delays")).max() > 0.05
    assert_close(after - before, expected - before, 1e-8)


def of_the_paper():
    hidden, output = mixed_network(1, (4, 3, 2)).layers
    feedback = js.Synapses([[0.0, 1.0], [-2.0, 0.5]], np.full((2, 2), 1.5))
    shunting = js.terms.Shunting(np.full((2, 3, 3), 0.3))
    weights = np.abs(output.weights)
    output = js.Layer(
        weights, recurrent=feedback, terms=[shunting], bias=0.1, share_delays="source"
    )
    return js.Network([hidden, output])


def lif():
    weights = np.random.default_rng(0).uniform(1, 4, (2, 4))
    options = {"adaptation": js.kernels.ExponentialAHP(0.1, 30.0), "mask": weights > 1.1}
    options["delays"] = np.full((2, 4), 0.5)
    return js.Network([js.Layer.lif(weights, [10.0, 12.0], 4.0, refractory=3.0, **options)])


@pytest.mark.parametrize(("make", "more"), [(of_the_paper, ["terms", "bias"]), (lif, [])])
def test_small_steps_add_up_to_the_gradient_by_every_array(make, more, float64):
    network, inputs, desired = make(), trains(1, 4, 150.0), trains(51, 2, 150.0)
    names, rate = [*BOTH, "psp", "ahp", "threshold", "refractory", *more], 1e-9
    output = js.simulate(network, inputs, 150.0).output.to_trains()
    times = np.concatenate([*output, *desired]) + 1

    def errors(network):
        output = js.simulate(network, inputs, 150.0, max_spikes=64).output
        return jax.vmap(lambda x: js.losses.impact_error(output, desired, x))(
            times[times < 150]
        ).sum()

    optimizer = js.trainable(dict.fromkeys(names, optax.sgd(rate)))
    step, _ = optimizer.update(jax.grad(errors)(network), optimizer.init(network), network)
    result = js.learn(network, inputs, desired, 150.0, optimizer, keep_sign=False)
    moved = jax.tree.map(np.subtract, result.network, network)
    assert sum(np.abs(x).max() > 0 for x in jax.tree.leaves(step)) >= 8
    for ours, theirs, start in zip(*map(jax.tree.leaves, (moved, step, network))):
        rounding = len(times) * np.spacing(np.abs(start).max())
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=rounding)


def test_weights_and_delays_are_recovered():
    (layer,) = witness(seed=1).layers
    delays = np.random.default_rng(1).uniform(0.5, 3.0, (1, 10))
    target, inputs = js.Network([js.Layer(layer.weights, delays)]), poisson(10, 600_000.0)
    start = js.Network([js.Layer([[2.5] * 10], np.full((1, 10), 1.75))])
    step = js.capped_step(0.02, schedule=optax.linear_schedule(1.0, 0.01, 30_000))
    found = js.learn(start, inputs, js.predict(target, inputs), None, step, train=BOTH).network
    assert mape(found, target) < 0.02
    assert np.abs(found.layers[0].delays - delays).max() < 0.05


def test_only_the_named_arrays_change_and_they_stay_valid():
    network = js.Network([js.Layer([[9.0, 9.0]], [[1.0, 1.0]], max_delay=1.5)])
    inputs = [np.arange(0.0, 4000.0, 200.0), np.arange(100.0, 4000.0, 200.0)]
    desired = [np.sort(np.concatenate([inputs[0] + 0.5, inputs[1] + 6.0]))]
    shrinking = optax.adamw(0.1, weight_decay=1e-3)
    (layer,) = js.learn(network, inputs, desired, None, shrinking, train="delays").network.layers
    assert np.ravel(layer.delays) == pytest.approx([0.001, 1.5], abs=1e-3)
    assert (layer.weights == 9).all() and layer.threshold == 1 and layer.psp.tau == 20


def test_a_bias_stays_under_the_threshold():
    inputs = [np.arange(0.0, 4000.0, 100.0)]
    network = neuron(1.0, delays=3.0, bias=0.9)
    result = js.learn(network, inputs, [inputs[0] + 1], None, js.capped_step(0.05), train="bias")
    assert result.network.layers[0].bias == pytest.approx(0.999)


@pytest.mark.parametrize("name", ["wieghts", "readout"])
def test_an_array_that_the_rule_cannot_train_is_refused(name):
    network = js.Network(neuron().layers, readout=js.Readout([[1.0]]))
    with pytest.raises(ValueError, match=f"no array '{name}'"):
        js.learn(network, [[1.0]], [[5.0]], train=[name])

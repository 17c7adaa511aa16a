import jax
import numpy as np
import oracle
import pytest
from helpers import assert_close, assert_trains, flat, mixed_network, spikes, trains
from test_learn import STEP, capped

import jaxspike as js
from jaxspike._model.network import weights_of

pytestmark = pytest.mark.slow


def with_feedback(seed, size=3.0):
    rng, (first, second) = np.random.default_rng(seed), mixed_network(seed, (4, 3, 2)).layers
    recurrent = js.Synapses(size * rng.normal(size=(3, 3)), rng.uniform(0.2, 3, (3, 3)))
    parts = (first.weights, first.delays, first.psp, first.ahp, first.threshold)
    return js.Network([js.Layer(*parts, recurrent=recurrent), second])


def all_weights(network):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(weights_of(network))])


def test_spikes_equal_the_oracles(float64):
    for seed in range(3):
        network, inputs = with_feedback(seed), spikes(seed, 4, 200.0)
        run, expected = (
            js.simulate(network, inputs, 200.0),
            oracle.run(network, inputs.to_trains(), 200.0),
        )
        for layer, theirs in zip(run.layers, expected[0]):
            assert_trains(layer.to_trains(), theirs, 1e-8)


def test_zero_feedback_is_the_feedforward_network(float64):
    inputs = spikes(0, 4, 200.0)
    plain, silent, active = (
        js.simulate(network, inputs, 200.0).output.to_trains()
        for network in (mixed_network(0, (4, 3, 2)), with_feedback(0, 0.0), with_feedback(0))
    )
    assert_trains(silent, plain, 1e-10)
    assert not np.array_equal(active[0], plain[0])


def test_gradients_match_finite_differences(float64):
    names = ("weights", "delays", "tau")
    case = with_feedback(1), trains(1, 4, 150.0), 150.0, trains(2, 2, 150.0)
    check = js.check_gradient(*case, parameters=names, max_rows=200)
    assert check.passed
    assert not any(row.note for row in check.rows)
    assert sum(bool(x.autodiff) for x in check.rows if "recurrent.weights" in x.parameter) >= 4


def test_online_updates_with_a_supervised_hidden_neuron(float64):
    supervise = [(1, 1), (0, 2)]
    network, inputs, desired = with_feedback(1), trains(1, 4, 250.0), trains(2, 2, 250.0)
    _, weights, gradients = oracle.run(network, inputs, 250.0, desired, capped, supervise)
    result = js.learn(network, inputs, desired, 250.0, STEP, keep_sign=False, supervise=supervise)
    assert result.updates == len(gradients) > 20
    start = all_weights(network)
    assert_close(all_weights(result.network) - start, weights - start, 1e-8)
    assert (flat(result.network)[12:15] == flat(network)[12:15]).all()  # no path to the error


def test_a_long_recording_streams(float64):
    network, inputs = with_feedback(0, 0.5), trains(0, 4, 9000.0, 15.0)
    expected = js.simulate(network, inputs, 9000.0).output.to_trains()
    assert_trains(js.predict(network, inputs, 9000.0), expected, 1e-6)


def test_a_full_buffer_is_reported_for_one_busy_neuron():
    layer = js.Layer([[9.0], [0.1]], recurrent=js.Synapses(np.zeros((2, 2))))
    with pytest.raises(RuntimeError, match="max_spikes"):
        js.simulate(js.Network([layer]), [[0.0, 50.0, 100.0]], 200.0, max_spikes=2)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: js.Layer([[1.0]], recurrent=js.Synapses([[1.0]], 0.0)), "recurrent.delays"),
        (lambda: js.Layer([[1.0]], recurrent=js.Synapses([[1.0, 1.0]])), "recurrent"),
        (lambda: js.OnlineRule(supervise=[0, 1]), "supervise"),
        (lambda: js.OnlineRule(supervise=[(0, 9)]).init(with_feedback(0)), "outside"),
        (lambda: js.OnlineRule(supervise=[(1, 0), (-1, 0)]).init(with_feedback(0)), "twice"),
    ],
)
def test_bad_input_is_named(build, name):
    with pytest.raises(ValueError, match=name):
        build()


def test_inhibition_in_a_refractory_period_cancels_the_spike_at_its_end(float64):
    """Neuron 0 would fire again as soon as it may, but neuron 1 inhibits it before then."""
    feedback, ahp = js.Synapses([[0.0, -90.0], [0.0, 0.0]]), js.kernels.ExponentialAHP(0.1)
    layer = js.Layer([[30.0, 0.0], [0.0, 9.0]], ahp=ahp, refractory=8.0, recurrent=feedback)
    network, inputs = js.Network([layer]), [[0.0], [2.0]]
    fired = js.simulate(network, inputs, 30.0).output.to_trains()
    assert len(fired[0]) == 1
    assert_trains(fired, oracle.run(network, inputs, 30.0)[0][0], 1e-8)

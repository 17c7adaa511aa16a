"""N-ary terms: their spikes against the oracle, their gradients, and their checks."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracle
import pytest
from helpers import assert_close, assert_trains, trains

import jaxspike as js

WEIGHTS = [[7.0, 6.0, 0.0]]


def shunted(seed=0):
    shunts = np.zeros((1, 3, 3))
    shunts[0, :2, 2] = np.random.default_rng(seed).uniform(5, 20, 2)
    return js.Network([js.Layer(WEIGHTS, terms=[js.terms.Shunting(shunts)])], memory=60.0)


def triplets(a, b, c):
    return a * b * c * jnp.exp(-(a + b + c) / 3 - (a - b) ** 2 / 50) / 10


def test_shunting_equals_the_oracle(float64, monkeypatch):
    additive = oracle.Neuron.potential

    def potential(self, t):
        def trace(source, *kernel):
            spikes = [x for x in self.arrivals if x.position == source]
            return sum((t < x.emitted + 60) * oracle.macgregor(t - x.time, *kernel) for x in spikes)

        t = np.asarray(t)
        excitation = sum(shunts[source, 2] * trace(source, 1.5, 1, 20) for source in (0, 1))
        return additive(self, t) - excitation * trace(2, 1.2, 1, 10)

    monkeypatch.setattr(oracle.Neuron, "potential", potential)
    monkeypatch.setattr(
        oracle.Neuron, "fire", lambda self, t: (self.spikes.append(t), self.moves.append(0))
    )
    for seed in range(3):
        network, inputs = shunted(seed), js.Spikes.from_trains(trains(seed, 3, 200.0), 24)
        shunts = np.asarray(network.layers[0].terms[0].weights[0])
        expected = oracle.run(js.Network([js.Layer(WEIGHTS)], 60.0), inputs.to_trains(), 200.0)[0]
        assert len(expected[0][0]) > 3
        assert_trains(js.simulate(network, inputs, 200.0).output.to_trains(), expected[0], 1e-8)


def test_a_term_without_bounds_finds_the_same_spikes(float64):
    (term,), inputs = shunted().layers[0].terms, js.Spikes.from_trains(trains(0, 3, 200.0), 24)
    unbounded = js.terms.Term(term.weights, lambda a, b: -term.excitation(a) * term.inhibition(b))
    network = js.Network([js.Layer(WEIGHTS, terms=[unbounded])], memory=60.0)
    runs = [js.simulate(x, inputs, 200.0).output.to_trains() for x in (network, shunted())]
    assert_trains(*runs, 1e-8)


def test_a_crossing_that_lasts_the_resolution_is_found(float64):
    def blip(age):  # above 1 for 0.101 ms, and flat to either side
        return 2 * 0.5 ** (((age - 20) / 0.0505) ** 8)

    network = js.Network([js.Layer([[0.0]], terms=[js.terms.Term([[1.0]], blip)])])
    for start in np.linspace(0, 0.1, 7):
        output = js.simulate(network, [[start - 7, 600.0]], 500.0).output
        assert_trains(output.to_trains(), [[start - 7 + 20.5 - 0.0505]], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("arity", [2, 3])
def test_gradients_match_finite_differences(arity, float64):
    weights = np.random.default_rng(0).uniform(-0.5, 1, (1, 3, 3, 3))
    own = js.Network([js.Layer(WEIGHTS, terms=[js.terms.Term(weights, triplets)])], memory=60.0)
    case = shunted() if arity == 2 else own, trains(0, 3, 150.0), 150.0, trains(1, 1, 150.0)
    check = js.check_gradient(*case, parameters=("weights", "delays", "tau"), max_rows=99)
    assert check.passed
    assert not any(row.note for row in check.rows)
    assert sum(bool(row.autodiff) for row in check.rows if "terms" in row.parameter) >= 9


@pytest.mark.slow
def test_small_online_steps_add_up_to_the_gradients(float64):
    network, inputs, desired = shunted(), trains(0, 3, 55.0, 80.0), trains(1, 1, 55.0)
    output = js.simulate(network, inputs, 55.0).output
    result = js.learn(network, inputs, desired, 55.0, optax.sgd(1e-7), keep_sign=False)
    times = np.concatenate([*output.to_trains(), *desired]) + 1

    def errors(network):
        output = js.simulate(network, inputs, 55.0).output
        return sum(js.losses.impact_error(output, desired, now) for now in times[times < 55])

    after, before, gradient = (
        x.layers[0].terms[0].weights for x in (result.network, network, jax.grad(errors)(network))
    )
    assert_close((before - after) / 1e-7, gradient, 1e-4)


def test_a_model_file_holds_shunting_but_not_code(tmp_path):
    js.Model(shunted()).save(tmp_path / "model.npz")
    loaded = js.Model.load(tmp_path / "model.npz").network
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, shunted()))
    network = js.Network([js.Layer([[1.0]], terms=[js.terms.Term([[1.0]], jnp.tanh)])])
    with pytest.raises(ValueError, match="code"):
        js.Model(network).save(tmp_path / "model.npz")


def test_the_shape_of_a_terms_weights_is_checked():
    with pytest.raises(ValueError, match=r"terms\[0\].weights"):
        js.Layer(WEIGHTS, terms=[js.terms.Shunting(np.zeros((1, 2, 2)))])

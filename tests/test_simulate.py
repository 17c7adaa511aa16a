"""`simulate` and `predict` find the right spikes, and say what is wrong when they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import assert_trains, mixed_network, neuron, spikes, stack, trains
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import jaxspike as js

# The height of the default PSP, so that a weight of 1 / PEAK just touches the threshold.
PEAK = -minimize_scalar(
    lambda age: -oracle.macgregor(np.asarray(age), 1.5, 1, 20), bracket=(1, 3, 9), tol=1e-12
).fun


def fired(network, inputs, duration=100.0, **options):
    """The trains of the output layer."""
    return js.simulate(network, inputs, duration, **options).output.to_trains()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("memory", [500.0, 25.0])
def test_spikes_equal_the_oracles(seed, memory, float64):
    network, inputs = mixed_network(seed, (4, 3, 2), memory), spikes(seed, 4, 200.0)
    expected = oracle.run(network, inputs.to_trains(), 200.0)[0]
    assert sum(map(len, expected[-1])) > 3
    for layer, theirs in zip(js.simulate(network, inputs, 200.0).layers, expected):
        assert_trains(layer.to_trains(), theirs, 1e-8)


def test_a_neuron_held_above_threshold_fires_as_its_refractory_period_ends(float64):
    network = neuron(30.0, ahp=js.kernels.ExponentialAHP(0.5), refractory=2.0)
    (train,) = fired(network, [[0.0]])
    assert_trains([train], oracle.run(network, [[0.0]], 100.0)[0][0], 1e-9)
    np.testing.assert_allclose(np.diff(train)[:5], 2.0)


@pytest.mark.parametrize(("excess", "count"), [(1e-7, 1), (-1e-7, 0)])
def test_a_brief_crossing_is_found(excess, count, float64):
    assert len(fired(neuron((1 + excess) / PEAK), [[3.0]])[0]) == count


@given(start=st.floats(-50, 50), delay=st.floats(0, 5), digits=st.integers(1, 10))
def test_a_brief_crossing_is_found_anywhere(start, delay, digits):
    with jax.enable_x64():
        for sign, count in ((1, 1), (-1, 0)):
            network = neuron((1 + sign * 10.0**-digits) / PEAK, delays=delay)
            assert len(fired(network, [[start]])[0]) == count


def test_coincident_inputs_both_count():
    assert fired(neuron(4.5), [[5.0]])[0].size == 0
    assert_trains(fired(neuron(4.5), [[5.0, 5.0]]), fired(neuron(9.0), [[5.0]]), 1e-5)


def test_input_order_does_not_matter():
    expected = fired(neuron(), [[1.0, 20.0, 40.0]])
    assert len(expected[0]) >= 3
    assert_trains(fired(neuron(), [[40.0, 1.0, 20.0]]), expected, 0)
    traced = jax.jit(lambda t: js.simulate(neuron(), js.Spikes(t), 100.0).output)
    assert_trains(traced(jnp.array([[40.0, jnp.inf, 1.0, 20.0]])).to_trains(), expected, 1e-5)


def test_an_empty_channel_keeps_its_index():
    network = js.Network([js.Layer(9 * np.eye(3))])
    assert [len(train) for train in fired(network, [[1.0], [], [2.0]])] == [1, 0, 1]
    assert [len(train) for train in fired(network, [[], [], []])] == [0, 0, 0]


@pytest.mark.parametrize("dtype", [np.float16, np.int32, np.uint8])
def test_narrow_times_are_converted_first(dtype):
    times = np.array([[3, 200, 250]])
    expected = fired(neuron(), times.astype(float), 300.0)
    assert_trains(fired(neuron(), times.astype(dtype), 300.0), expected, 0)
    assert_trains(fired(neuron(), js.Spikes(jnp.asarray(times, dtype)), 300.0), expected, 0)


@pytest.mark.slow
def test_inputs_far_apart(either_precision):
    def times(network):
        return js.simulate(network, [[0.0, 5000.0]], 5100.0).output.times[0]

    first, second, *rest = np.asarray(times(neuron()))
    assert second - first == pytest.approx(5000, abs=1e-3)
    assert np.isinf(rest).all()
    by_weight = jax.jacrev(lambda net: times(net)[:2])(neuron()).layers[0].weights.ravel().tolist()
    assert by_weight[0] < 0
    assert by_weight[1] == pytest.approx(by_weight[0], rel=1e-2)


@pytest.mark.slow
def test_float32_streams_or_refuses_late_times():
    network, inputs = mixed_network(0, (4, 3, 2)), trains(0, 4, 9000.0, 15.0)
    with jax.enable_x64():
        exact = fired(mixed_network(0, (4, 3, 2)), inputs, 9000.0)
    late = [train + 1e7 for train in inputs]
    assert_trains(js.predict(network, late, 1e7 + 9000), [train + 1e7 for train in exact], 0.01)
    with pytest.raises(ValueError, match=r"jaxspike\.predict"):
        js.simulate(network, late, 1e7 + 9000)


@pytest.mark.slow
def test_predict_skips_long_gaps_and_grows_its_buffers():
    burst = np.linspace(0, 3000, 2000)
    (train,) = js.predict(neuron(), [np.append(burst, 1e11)])
    assert_trains([train[:-1]], fired(neuron(), [burst], 4000.0), 0.01)
    assert train[-1] - 1e11 == pytest.approx(fired(neuron(), [[0.0]])[0][0], abs=1e-3)


def test_a_refractory_period_longer_than_the_memory_ends_in_a_gap():
    assert len(js.predict(neuron(refractory=20000.0), [[0.0, 15000.0, 1e6]])[0]) == 2


def test_a_run_does_not_depend_on_earlier_ones():
    batch = jax.jit(jax.vmap(lambda net, x: js.simulate(net, x, 200.0).output.times))
    networks = stack([mixed_network(seed, (4, 2)) for seed in range(3)])
    inputs = [stack([spikes(seed + i, 4, 200.0) for seed in range(3)]) for i in (0, 5)]
    first, other, again = (batch(networks, inputs[i]) for i in (0, 1, 0))
    assert (first == again).all()
    assert (first != other).any()


class TestFullBuffers:
    inputs = (np.arange(0.0, 100.0, 2.0),)

    def run_with_four_slots(self, weight, **options):
        network = js.Network([js.Layer(weight[None, None])])
        return js.simulate(network, self.inputs, 100.0, max_spikes=4, **options)

    def test_the_error_names_the_argument(self):
        (count,) = js.simulate(neuron(), self.inputs, 100.0).output.counts.tolist()
        assert len(fired(neuron(), self.inputs, max_spikes=count)[0]) == count
        with pytest.raises(RuntimeError, match="increase max_spikes"):
            js.simulate(neuron(), self.inputs, 100.0, max_spikes=count - 1)

    @pytest.mark.parametrize("transform", [jax.grad, lambda f: f], ids=["grad", "value"])
    def test_it_raises_under_jit_and_vmap(self, transform):
        def first_spike(weight):
            return self.run_with_four_slots(weight).output.times[0, 0]

        batch = jax.jit(jax.vmap(transform(first_spike)))
        batch(jnp.array([0.0, 0.01])).block_until_ready()
        with pytest.raises(Exception, match="increase max_spikes"):
            batch(jnp.array([0.01, 9.0])).block_until_ready()

    def test_the_status_is_per_instance(self):
        batch = jax.vmap(lambda weight: self.run_with_four_slots(weight, throw=False).status)
        assert batch(jnp.array([0.01, 9.0])).tolist() == [js.Status.OK, js.Status.MAX_SPIKES]

    def test_default_buffers_grow(self):
        network = neuron(90.0, ahp=js.kernels.ExponentialAHP(0.0), refractory=0.5)
        assert len(fired(network, self.inputs)[0]) > 190


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: js.Layer([[np.nan]]), "weights"),
        (lambda: js.Layer([[np.inf]]), "weights"),
        (lambda: js.Layer([1.0]), "weights"),
        (lambda: js.Layer([[1.0], [1.0, 2.0]]), "weights"),
        (lambda: js.Layer([[1.0]], delays=-0.1), "delays"),
        (lambda: js.Layer([[1.0]], delays=[1.0, 2.0]), "delays"),
        (lambda: js.Layer([[1.0]], threshold=0), "threshold"),
        (lambda: js.Layer([[1.0]], refractory=-1), "refractory"),
        (lambda: js.Layer([[1.0]], psp=js.kernels.MacGregor(tau=[1.0, 2.0])), "psp"),
        (lambda: js.kernels.MacGregor(tau=0), "tau"),
        (lambda: js.Network([js.Layer([[1.0]]), js.Layer([[1.0, 1.0]])]), r"layers\[1\]"),
        (lambda: js.Network([js.Layer([[1.0]])], memory=0), "memory"),
        (lambda: js.Spikes.from_trains([[np.nan]]), "trains"),
        (lambda: js.Spikes.from_trains([[1.0, 2.0]], capacity=1), "capacity"),
        (lambda: js.simulate(neuron(), [[np.inf]], 9.0), "inputs"),
        (lambda: js.simulate(neuron(), [[1.0], [1.0]], 9.0), "inputs"),
        (lambda: js.simulate(neuron(), [[1.0]], np.nan), "duration"),
        (lambda: js.learn(neuron(), [[1.0]], [[np.nan]]), "desired"),
        (lambda: js.learn(neuron(), [[1.0]], [[1.0], [1.0]]), "desired"),
    ],
)
def test_bad_input_is_named(build, name):
    with pytest.raises(ValueError, match=name):
        build()


def test_values_that_an_optimiser_spoilt_are_named():
    negated = jax.tree.map(lambda leaf: -leaf if leaf.ndim == 2 else leaf, neuron())
    with pytest.raises(ValueError, match="delays"):
        js.simulate(negated, [[1.0]], 9.0)
    with pytest.raises(ValueError, match="weights"):
        js.predict(jax.tree.map(lambda leaf: leaf * np.nan, neuron()), [[1.0]])


@pytest.mark.parametrize("slow_inputs", range(1, 10))
def test_a_spike_that_overtakes_earlier_ones_is_not_missed(slow_inputs):
    network = js.Network([js.Layer([[0.01, 9.0]], [[200.0, 0.5]])])
    slow = np.arange(10.0)[:slow_inputs] * 10
    inputs = js.Spikes.from_trains([slow, [95.0]], 16)
    (train,) = js.simulate(network, inputs, 400.0).output.to_trains()
    assert len(train) == 1 and 95.5 < train[0] < 99

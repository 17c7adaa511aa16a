"""Long runs stay accurate, and huge times get an answer or a refusal."""

import math
from contextlib import nullcontext

import jax
import numpy as np
import pytest
from helpers import accelerator, assert_trains, neuron

import jaxspike as js

EPOCH = 1.7e12  # ms since 1970

# The options of a layer that fires without input, its spikes in 100 s, the first, and their period.
CLOCKS = [
    ({"bias": 2.0}, 14_426, 10 * math.log(2), 10 * math.log(2)),
    ({"bias": 100.0, "refractory": 3.3}, 30_304, 10 * math.log(100 / 99), 3.3),
]


@pytest.mark.parametrize(("options", "count", "first", "period"), CLOCKS)
def test_predict_does_not_drift(options, count, first, period):
    fired = js.predict(js.Network([js.Layer.lif([[0.0]], **options)]), [[]], 1e5)
    assert_trains(fired, [first + period * np.arange(count)], 0.01)


@pytest.mark.parametrize(("options", "count", "first", "period"), CLOCKS)
def test_the_window_form_does_not_drift(options, count, first, period):
    network = js.Network([js.Layer.lif([[0.0, 0.0]], tau_syn=[[5.0, 3.0]], **options)])
    expected = [first + period * np.arange(count)]
    run = js.simulate(network, [[], []], 1e5)
    assert run.output.times.dtype == np.float32
    assert_trains(run.output.to_trains(), expected, 0.01)
    assert_trains(js.predict(network, [[], []], 1e5), expected, 0.01)


@pytest.mark.slow
def test_a_traced_duration_does_not_drift():
    options, count, first, period = CLOCKS[0]
    network = js.Network([js.Layer.lif([[0.0, 0.0]], tau_syn=[[5.0, 3.0]], **options)])

    def output(duration):
        return js.simulate(network, [[], []], duration, max_spikes=2**14).output

    expected = first + period * np.arange(count)
    for duration in (100.0, 1e5):
        assert_trains(jax.jit(output)(duration).to_trains(), [expected[expected < duration]], 0.01)
    both = jax.vmap(output)(np.float32([100.0, 1e5]))
    np.testing.assert_allclose(both.times[1, 0, :count], expected, atol=0.01, rtol=0)


@pytest.mark.slow
def test_a_loop_of_feedback_does_not_drift():
    network = neuron(recurrent=js.Synapses([[9.0]], 30.0))
    with jax.enable_x64():
        expected = js.predict(jax.tree.map(lambda x: x.astype(float), network), [[0.0]], 1e5)
    assert_trains(js.simulate(network, [[0.0]], 1e5).output.to_trains(), expected, 0.01)
    assert_trains(js.predict(network, [[0.0]], 1e5), expected, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("device", [nullcontext, accelerator])
def test_a_long_run_has_the_gradient_of_a_short_one(device):
    def gradients(start):
        def first_spike(weight):
            return js.simulate(neuron(weight), [[start]], start + 50, max_spikes=2).output.times[
                0, 0
            ]

        return jax.jit(jax.vmap(jax.grad(first_spike)))(np.float32([8.0, 9.0]))

    with device():
        np.testing.assert_allclose(gradients(5000.0), gradients(0.0), rtol=1e-3)


@pytest.mark.parametrize(("options", "count", "first", "period"), CLOCKS)
def test_runs_from_a_state_do_not_drift(options, count, first, period):
    network = js.Network([js.Layer.lif([[0.0]], **options)])

    def run_piece(state, piece):
        run = js.simulate(network, piece, 500.0, state=state, max_spikes=256)
        return run.state, run.output.times[0]

    _, times = jax.lax.scan(run_piece, js.State.at_rest(network), js.in_pieces([[]], 500.0, 200))
    times = (np.asarray(times, float) + 500.0 * np.arange(200)[:, None]).ravel()
    assert_trains([times[times < np.inf]], [first + period * np.arange(count)], 0.01)


@pytest.mark.parametrize("late", [EPOCH, 1e9])
@pytest.mark.parametrize("layer", [js.Layer.lif([[3.0]], bias=0.5), js.Layer([[5.0]], bias=0.5)])
def test_a_bias_under_the_threshold_lets_predict_skip_a_gap(layer, late):
    network = js.Network([layer])
    (lag,) = js.simulate(network, [[400.0]], 500.0).output.to_trains()[0] - 400
    assert_trains(js.predict(network, [[late]]), [[late + lag]], 2e-3)
    assert_trains(js.predict(network, [[400.0, late]]), [[400 + lag, late + lag]], 2e-3)


@pytest.mark.parametrize(
    ("network", "inputs"),
    [
        (js.Network([js.Layer.lif([[1.0]], bias=2.0)]), [[EPOCH]]),
        (neuron(bias=2.0), [[-EPOCH]]),
        (neuron(recurrent=js.Synapses([[9.0]], 30.0)), [[0.0, EPOCH]]),
    ],
    ids=["bias", "before zero", "feedback"],
)
def test_endless_firing_across_a_gap_is_refused(network, inputs):
    with pytest.raises(ValueError, match=r"stays active without input.*subtract their start"):
        js.predict(network, inputs, EPOCH + 100)


@pytest.mark.parametrize(("inputs", "duration"), [([[10.0]], 1e15), ([[10.0, EPOCH]], None)])
def test_sampling_across_a_gap_is_refused(inputs, duration):
    network = neuron(3.0, psp=js.kernels.Alpha())
    with pytest.raises(ValueError, match="over a day"):
        js.Model(network, noisy=js.Model(network)).sample(inputs, duration)


@pytest.mark.parametrize(("time", "count"), [(EPOCH, None), (1e9, None), (5.0, 10**10)])
def test_countless_empty_pieces_are_refused(time, count):
    with pytest.raises(ValueError, match="pieces, for only 1 spikes"):
        js.in_pieces([[time]], 100.0, count)

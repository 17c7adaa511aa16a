"""What surrounds the learning rules: `trainable`, initial weights, the Kalman step, penalties."""

import math

import jax
import numpy as np
import optax
import pytest
from helpers import assert_trains, flat, mixed_network, neuron, spikes

import jaxspike as js
from jaxspike._io.checkpoint import Checkpoint
from jaxspike.experiments import mape, poisson, reproduce, witness

pytestmark = pytest.mark.slow


def test_only_what_is_named_is_trained_and_stays_valid():
    network = mixed_network(0, (4, 3, 2))
    names = {
        "layers[0].delays": optax.sgd(0.0),
        **dict.fromkeys(["weights", "delays", "tau"], optax.sgd(1e4)),
    }
    optimizer = js.trainable(names, keep_sign=True)
    updates, _ = optimizer.update(network, optimizer.init(network), network)
    first, second = (stepped := optax.apply_updates(network, updates)).layers
    assert (first.delays == network.layers[0].delays).all()
    assert (second.psp.alpha == network.layers[1].psp.alpha).all()
    for constants in (second.delays, first.psp.tau, second.ahp.tau):
        np.testing.assert_allclose(constants, 1e-3, rtol=0.01)
    np.testing.assert_allclose(flat(stepped), flat(network) / 100, rtol=1e-4)
    with pytest.raises(ValueError, match=r"no array 'weight'; it has .*weights"):
        js.trainable({"weight": optax.sgd(1.0)}).init(network)


def test_the_shortfall_wakes_a_silent_network_layer_by_layer():
    network = js.Network([js.Layer(np.full((3, 4), -0.3)), js.Layer(np.full((2, 3), 0.1))])
    inputs, optimizer = spikes(0, 4, 100.0), js.trainable({"weights": optax.adam(0.1)})

    def penalty(network):
        run = js.simulate(network, inputs, 100.0)
        return sum(x.sum() for x in js.shortfall(network, inputs, run, np.arange(0, 100, 4))), run

    @jax.jit
    def step(network, state):
        gradient, run = jax.grad(penalty, has_aux=True)(network)
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state, run

    state, counts = optimizer.init(network), []
    for _ in range(100):
        network, state, run = step(network, state)
        counts.append(np.concatenate([layer.counts for layer in run.layers]))
    assert not counts[0].any()
    assert counts[-1].all()


def test_weights_are_scaled_for_a_rate():
    network = js.scale_to_rate(
        witness((10, 3, 2), (0.01, 0.1)), poisson(10, 20000.0), 20000.0, 15.0
    )
    for layer in range(2):
        rates = [
            len(x) / 20 for x in js.predict(network, poisson(10, 20000.0, seed=1), layer=layer)
        ]
        assert rates == pytest.approx([15] * len(rates), rel=0.3)


def test_a_batch_of_trials_is_scaled_too():
    inputs = js.encode_latency(np.random.default_rng(0).random((100, 2)), 10.0, bias=True)
    with pytest.warns(js.SilenceWarning, match=r"neurons \[1\]"):
        network = js.scale_to_rate(
            js.Network([js.Layer.lif([[0.1] * 3, [-1.0] * 3])]), inputs, 50.0, 10.0
        )
    counts = jax.vmap(lambda x: js.simulate(network, x, 50.0).output.counts)(inputs)
    assert counts.mean(0).tolist() == pytest.approx([0.5, 0], abs=0.03)


def test_latency_encoding():
    encoded = js.encode_latency([1.0, 0.25, 0.0], 8.0, bias=True, cutoff=0.0)
    assert encoded.times.ravel().tolist() == [0, 6, np.inf, 0]
    with pytest.raises(ValueError, match="from 0 to 1"):
        js.encode_latency([255.0], 8.0)


def test_the_kalman_step_is_fast_wakes_neurons_and_finds_delays():
    numbers = reproduce("kalman", pairs=4, updates=10_000, seed=3).numbers
    counts = ("under_one_percent", "converged_from_silence", "with_delays")
    assert [numbers[name] for name in counts] == [4, 4, 4]


def test_the_kalman_step_through_a_hidden_layer():
    assert reproduce("kalman-3", pairs=2, updates=8000).numbers["converged"] == 2


@pytest.mark.parametrize("rule", [js.learn, js.kalman])
def test_a_stopped_run_resumes_to_the_same_result(rule, tmp_path, monkeypatch):
    inputs = poisson(10, 30000.0)
    case = witness(), inputs, js.predict(witness(seed=1), inputs)
    whole, calls, store = rule(*case), [], Checkpoint.store

    def stop_at_the_fourth(network, updates):
        calls.append(updates)
        if len(calls) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "store", lambda self, state, every: store(self, state))
    options = {"checkpoint": tmp_path / "state.npz", "callback": stop_at_the_fourth}
    with pytest.raises(KeyboardInterrupt):
        rule(*case, **options)
    resumed = rule(*case, **options)
    assert calls[4] >= calls[3]
    assert mape(resumed.network, whole.network) == 0
    np.testing.assert_array_equal(resumed.curve, whole.curve)


def test_a_noisy_relay_is_fitted_by_likelihood():
    rng, (train,) = np.random.default_rng(0), poisson(1, 1e5, 30.0)
    passes = rng.random(len(train)) < np.where(np.diff(train, prepend=0) < 15, 0.85, 0.05)
    fit = js.fit([train], [train[passes] + rng.normal(3, 0.2, passes.sum())])
    assert fit.numbers["rule"] == "likelihood"
    assert fit.holdout_gamma > 0.7 > fit.numbers["relay_gamma"]


def test_a_fit_that_goes_silent_warns():
    inputs = [np.arange(0.0, 7000, 50)]
    with pytest.warns(js.SilenceWarning, match="went silent"):
        fit = js.fit(inputs, [np.arange(3.0, 10_000, 50)], rule="kalman")
    assert fit.numbers["silent"]


def test_plots_draw_on_the_axis_given():
    from matplotlib.figure import Figure

    ax = js.plot.potential(neuron(), [[1.0]], 20.0, Figure().subplots())
    curve, threshold, fired = (line.get_xydata() for line in ax.lines)
    assert curve[:, 1].max() == pytest.approx(threshold[0, 1], abs=1e-3)
    assert fired[:, 0] == pytest.approx(js.predict(neuron(), [[1.0]])[0], abs=1e-4)


def noisy_trials(count=32):
    rng = np.random.default_rng(0)
    trials = [
        (rng.uniform(0, 300, x), rng.integers(40, size=x)) for x in rng.integers(200, 400, count)
    ]
    return js.Events.from_trials(trials, channels=40)


def recurrent_lif(size=30):
    rng = np.random.default_rng(1)
    feedback = js.Synapses(rng.normal(-0.05, 0.1, (size, size)), 1.0)
    layer = js.Layer.lif(rng.normal(0.2, 1, (size, 40)), 20.0, 5.0, recurrent=feedback)
    return js.Network([layer], math.inf, readout=js.Readout(np.ones((2, size))))


@jax.jit
def fired(network, trials):
    return jax.vmap(lambda x: js.simulate(network, x, 300.0, max_spikes=128).output)(trials)


@pytest.mark.filterwarnings("ignore::jaxspike.SilenceWarning")
def test_a_recurrent_layer_is_scaled_without_a_search(monkeypatch):
    monkeypatch.delattr("jaxspike._training.initialise._by_bisection")
    network = js.scale_to_rate(recurrent_lif(), noisy_trials(), 300.0, 20.0)
    rates = fired(network, noisy_trials()).counts.mean(0) / 0.3
    assert np.median(np.abs(rates / 20 - 1)) < 0.05
    assert network.readout is not None


def test_the_rate_penalty_brings_rates_to_their_range():
    network, trials = recurrent_lif(), noisy_trials()
    optimizer = js.trainable({"layers[0].weights": optax.adam(0.01)})

    @jax.jit
    def step(network, state):
        def penalty(network):
            return js.losses.rate_penalty(fired(network, trials), 300.0, low=15.0, high=25.0)

        value, gradient = jax.value_and_grad(penalty)(network)
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state, value

    before, state = fired(network, trials).counts.mean(0) / 0.3, optimizer.init(network)
    expected = (np.maximum(np.abs(before - 20) - 5, 0) ** 2).mean()
    assert step(network, state)[2] == pytest.approx(expected, rel=1e-4)
    for _ in range(120):
        network, state, _ = step(network, state)
    after = (fired(network, trials).counts.mean(0) / 0.3)[before > 0]
    assert before.max() > 60 and before[before > 0].min() < 5
    assert after.min() > 10 and after.max() < 30
    with pytest.raises(ValueError, match="low <= high"):
        js.losses.rate_penalty([[1.0]], 100.0)


def test_the_threshold_error_is_the_sum_of_its_squared_misses():
    layer = js.Layer.lif([[5.0], [1.0]], threshold=[1.0, 0.5], refractory=3.0, delays=0.0)
    network, inputs, desired = js.Network([layer]), [[0.0]], [[], [8.0]]
    times = np.array([4.0, 7.0, 9.0, 12.0])
    run = js.simulate(network, inputs, 20.0)
    errors = js.threshold_error(network, inputs, run, desired, times, margin=0.9)

    def psp(time):
        return np.exp(-time / 10) - np.exp(-time / 5)

    # The second neuron has half the margin at 7 ms, should be half of it above at 9 ms but
    # for its reset, and is well below at 12 ms.
    second = np.array([psp(8) - 0.5, psp(9) - 0.725, psp(4) - 0.05, max(psp(7) - 0.275, 0)])
    assert psp(12) - 0.5 * np.exp(-0.4) < 0.05
    expected = ((5 * psp(times) - 0.1) ** 2).sum(), (second**2).sum()
    np.testing.assert_allclose(errors, expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"desired has channels \(1,\), for 2 neurons"):
        js.threshold_error(network, inputs, run, [[1.0]], times)


def test_the_threshold_error_creates_and_removes_spikes():
    inputs = js.Spikes.from_trains([[3.0 * x] for x in range(30)])
    desired = js.Spikes.from_trains([[20.0, 61.0], [45.0]])
    network = js.Network([js.Layer.lif([[0.0] * 30, [2.0] * 30])])
    silent, busy = js.simulate(network, inputs, 100.0).output.counts
    assert silent == 0 and busy > 10
    optimizer = js.trainable({"weights": optax.adam(0.05)})

    @jax.jit
    def step(network, state):
        def loss(network):
            run = js.simulate(network, inputs, 100.0, max_spikes=64)
            return js.threshold_error(network, inputs, run, desired, np.arange(100.0)).sum()

        updates, state = optimizer.update(jax.grad(loss)(network), state, network)
        return optax.apply_updates(network, updates), state

    state = optimizer.init(network)
    for _ in range(4000):
        network, state = step(network, state)
    assert_trains(js.simulate(network, inputs, 100.0).output.to_trains(), desired.to_trains(), 0.5)

"""Adaptation and bias, against their differential equations and finite differences."""

import math
from contextlib import nullcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import accelerator, assert_trains, trains
from jax.flatten_util import ravel_pytree
from lif_equations import integrate

import jaxspike as js
from jaxspike.kernels import AdaptiveAHP, ExponentialAHP, Reset

pytestmark = pytest.mark.slow

SIZE, CHANNELS, DURATION = 4, 3, 120.0


def constants(seed, many_delays=True, filtered_bias=False):
    rng = np.random.default_rng(seed)
    return {
        "weights": rng.normal(1.5, 2, (SIZE, CHANNELS)),
        "delays": rng.uniform(0.5, 9, (SIZE, CHANNELS)) if many_delays else 2.0,
        "tau_mem": rng.uniform(8, 20, SIZE),
        "tau_syn": rng.uniform(2, 8, SIZE),
        "threshold": rng.uniform(0.8, 1.2, SIZE),
        "refractory": np.array([0.5, 1.0, 2.0, 9.0]),
        "bias": np.array([1.8, -0.2, 0.7, 4.0]),
        "filtered_bias": filtered_bias,
        "adaptation": [(rng.uniform(0.1, 0.3, SIZE), rng.uniform(40, 200, SIZE)), (0.3, 3.0)],
        "feedback": (
            rng.normal(0, 1, (SIZE, SIZE)),
            rng.uniform(0.5, 6, (SIZE, SIZE)) if many_delays else 1.5,
        ),
    }


def network_of(constants, memory=math.inf):
    options = dict(constants)
    options["adaptation"] = [ExponentialAHP(*x) for x in options["adaptation"]]
    layer = js.Layer.lif(recurrent=js.Synapses(*options.pop("feedback")), **options)
    weights = np.random.default_rng(0).normal(0, 1, (3, SIZE))
    readout = js.Readout(
        weights, [12.0, 20.0, 9.0], 4.0, bias=[0.5, -0.7, 9.0], filtered_bias=layer.filtered_bias
    )
    return js.Network([layer], memory, readout=readout)


def inputs_of(seed):
    """Some come before the bias begins, and make a neuron fire then."""
    return js.Spikes.from_trains([x - 20 for x in trains(seed, CHANNELS, DURATION, 70.0)], 24)


def score(network, inputs, **options):
    run = js.simulate(network, inputs, DURATION, max_spikes=64, **options)
    readout = run.readout.max() + run.readout.mean(decay=50.0) + run.readout.at([3.0, 70.0]).sum(1)
    return jnp.sin(jnp.minimum(run.output.times, DURATION) / 7).sum() + (readout**2).sum() / 10


@pytest.mark.parametrize(("device", "filtered_bias"), [(nullcontext, False), (accelerator, True)])
def test_spikes_and_potentials_follow_the_differential_equations(device, filtered_bias, float64):
    times, early = np.linspace(0.3, DURATION - 1, 40), 0
    with device():
        for seed in range(4):
            given, inputs = constants(seed, seed % 2, filtered_bias), inputs_of(seed)
            expected, potential = integrate(inputs.to_trains(), DURATION, **given)
            network = network_of(given)
            run = js.simulate(network, inputs, DURATION, max_spikes=64)
            assert_trains(run.output.to_trains(), expected, 1e-7)
            sampled = js.potential(network, inputs, times, max_spikes=64)
            np.testing.assert_allclose(sampled.T, list(map(potential, times)), atol=1e-7)
            early += (run.output.times < 0).sum()
    assert early > 0


def test_a_readout_with_a_bias_follows_its_differential_equations(float64):
    times = np.linspace(0, DURATION, 6001)
    for seed in range(2):
        network = network_of(constants(seed, filtered_bias=seed))
        run, x = js.simulate(network, inputs_of(seed), DURATION, max_spikes=64), network.readout
        parts = map(np.asarray, (x.weights, 0.0, x.tau_mem, x.tau_syn))
        _, potential = integrate(
            run.output.to_trains(), DURATION, *parts, bias=x.bias, filtered_bias=seed, threshold=99
        )
        expected, fade = np.array(list(map(potential, times))).T, np.exp(-times / 50)
        np.testing.assert_allclose(run.readout.at(times[::100]), expected[:, ::100], atol=1e-8)
        np.testing.assert_allclose(run.readout.max(), expected.max(1), atol=1e-3)
        mean = np.trapezoid(expected * fade, times) / np.trapezoid(fade, times)
        np.testing.assert_allclose(run.readout.mean(decay=50.0), mean, atol=1e-5)


def test_every_gradient_matches_finite_differences(float64):
    """Its memory cuts responses off, so that forgetting counts too."""
    points = [
        (network_of(constants(seed, many_delays=seed), 45.0), inputs_of(seed)) for seed in (0, 1)
    ]
    for flat, rebuild in map(ravel_pytree, points):
        evaluate = jax.jit(jax.value_and_grad(lambda x, rebuild=rebuild: score(*rebuild(x))))
        gradient = evaluate(flat)[1]
        for index in np.flatnonzero(np.isfinite(flat)):
            above, below = (evaluate(flat.at[index].add(x))[0] for x in (1e-6, -1e-6))
            assert gradient[index] == pytest.approx(float(above - below) / 2e-6, rel=1e-5, abs=1e-5)
        (layer,) = rebuild(gradient)[0].layers
        assert all(x.any() for x in jax.tree.leaves((layer.bias, layer.ahp.adaptation)))


def test_forward_mode_and_second_derivatives(float64):
    inputs, (flat, rebuild) = inputs_of(1), ravel_pytree(network_of(constants(1)))
    direction = np.random.default_rng(0).normal(size=flat.shape)
    gradient = jax.jit(jax.grad(lambda x: score(rebuild(x), inputs)))
    _, slope = jax.jvp(
        lambda x: score(rebuild(x), inputs, forward_mode=True), (flat,), (direction,)
    )
    assert slope == pytest.approx(float(gradient(flat) @ direction), rel=1e-9)
    expected = (gradient(flat + 1e-7 * direction) - gradient(flat - 1e-7 * direction)) / 2e-7
    _, bend = jax.jvp(gradient, (flat,), (direction,))
    np.testing.assert_allclose(bend, expected, atol=1e-5 * np.abs(expected).max())


def test_a_bias_fires_without_input_at_the_known_rate():
    network = js.Network([js.Layer.lif([[0.0]] * 2, 10.0, bias=[2.0, 0.9])])
    period, duration = 10 * math.log(2), 9000.0
    expected = [period * np.arange(1, duration / period), []]
    assert_trains(js.predict(network, [[]], duration), expected, 0.05)
    assert_trains(js.simulate(network, [[]], 50.0).output.to_trains(), [expected[0][:7], []], 1e-4)
    with pytest.raises(ValueError, match="give a duration"):
        js.predict(network, [[]])


def test_a_bias_raises_the_potential_at_its_full_slope_from_time_zero():
    network = js.Network([js.Layer.lif([[1.0]], tau_mem=10.0, bias=0.5)])
    slopes = jax.grad(lambda x: js.potential(network, [[50.0]], x, spiking=False).sum())
    np.testing.assert_allclose(slopes(jnp.array([-1.0, 0.0])), [0, 0.05], atol=1e-7)


def test_predict_equals_simulate_over_several_segments(float64):
    given = constants(2, filtered_bias=True) | {"feedback": (-np.eye(SIZE), 1.5)}
    inputs = [np.append(x - 30, x + 13_000) for x in trains(2, CHANNELS, 200.0, 70.0)]
    run = js.simulate(network_of(given), inputs, 14_000.0)
    assert (run.output.times < 0).any()
    assert_trains(js.predict(network_of(given), inputs, 14_000.0), run.output.to_trains(), 1e-6)


def test_adaptation_stays_apart_from_the_reset_that_follows_the_layer(tmp_path):
    network = network_of(constants(0))
    optimizer = js.trainable(dict.fromkeys(["threshold", "adaptation", "bias"], optax.sgd(0.5)))
    ones = jax.tree.map(jnp.ones_like, network)
    network = optax.apply_updates(
        network, optimizer.update(ones, optimizer.init(network), network)[0]
    )
    (layer,) = network.layers
    np.testing.assert_allclose(layer.bias, constants(0)["bias"] - 0.5, rtol=1e-6)
    assert layer.ahp.adaptation[1].amplitude == pytest.approx(1e-3, rel=1e-3)
    assert layer.ahp.adaptation[1].tau == 2.5
    np.testing.assert_allclose(layer._effective().ahp.reset.amplitude, layer.threshold, rtol=1e-6)
    js.Model(network).save(tmp_path / "model.npz")
    loaded = js.Model.load(tmp_path / "model.npz").network
    assert eqx.tree_equal(loaded, network, rtol=1e-6)
    with pytest.raises(ValueError, match="no array 'reset'"):
        js.trainable({"reset": optax.sgd(1.0)}).init(network)


def test_scale_to_rate_counts_bias_and_adaptation():
    rng = np.random.default_rng(0)
    events = js.Events.from_trials(
        [(rng.uniform(0, 400, 300), rng.integers(20, size=300)) for _ in range(8)], 20
    )
    options = {"bias": [0.7, -1.0, 9.0], "adaptation": ExponentialAHP(0.3, 100.0)}
    network = js.Network([js.Layer.lif(rng.uniform(0, 1, (3, 20)), **options)], math.inf)
    with pytest.warns(js.SilenceWarning, match=r"no scale brings the neurons \[2\]"):
        scaled = js.scale_to_rate(network, events, 400.0, 25.0)
    counts = jax.vmap(lambda x: js.simulate(scaled, x, 400.0).output.counts)(events).mean(0)
    np.testing.assert_allclose(counts[:2], 10, atol=1)


@pytest.mark.parametrize("rule", [js.learn, js.kalman])
def test_the_rules_for_streams_take_a_bias_as_settled(rule):
    biased = js.Layer.lif([[1.5, 2.0]], bias=0.25)
    lowered = js.Layer(biased.weights, 0.5, biased.psp, Reset(), threshold=0.75, refractory=0.0)
    inputs, desired = trains(0, 2, 2000.0), trains(1, 1, 2000.0, 10.0)
    ours, theirs = (rule(js.Network([x]), inputs, desired).network for x in (biased, lowered))
    assert (ours.layers[0].weights != biased.weights).all() and ours.layers[0].bias == 0.25
    np.testing.assert_allclose(ours.layers[0].weights, theirs.layers[0].weights, rtol=1e-5)


def test_what_is_refused():
    with pytest.raises(ValueError, match="filtered_bias needs LIF kernels"):
        js.Layer([[1.0]], bias=0.5, filtered_bias=True)
    with pytest.raises(ValueError, match=r"bias has shape \(3,\)"):
        js.Layer.lif([[1.0]], bias=[1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="each adaptation must be"):
        js.Layer.lif([[1.0]], adaptation=(0.2, 100.0))
    with pytest.raises(ValueError, match="ahp has shape"):
        js.Layer([[1.0]], ahp=AdaptiveAHP(Reset(), ExponentialAHP([1.0, 2.0], 50.0)))
    network = js.Network([js.Layer.lif([[0.0]] * 2, bias=[0.5, 1.5])])
    for rule in (js.learn, js.kalman):
        with pytest.raises(ValueError, match="silent without input"):
            rule(network, [[1.0]], [[5.0], []])
    broken = eqx.tree_at(lambda x: x.layers[0].bias, network, jnp.full(2, jnp.nan))
    with pytest.raises(ValueError, match="bias must be finite"):
        js.simulate(broken, [[]], 50.0)

"""A stream in pieces equals one run, and so does its gradient."""

import math
from contextlib import nullcontext
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import accelerator, assert_trains, trains
from test_neurons import CHANNELS, SIZE, constants, network_of

import jaxspike as js

LENGTH, COUNT = 5.0, 24  # shorter than some delays and refractory periods
DURATION = LENGTH * COUNT


def two_layers(seed, many_delays=True):
    """The network of `test_neurons`, with a second LIF layer before its readout."""
    network = network_of(constants(seed, many_delays, filtered_bias=True))
    weights = np.random.default_rng(seed).normal(2, 1, (SIZE, SIZE))
    second = js.Layer.lif(weights, 12.0, 4.0, delays=3.0, refractory=1.0)
    return js.Network([*network.layers, second], math.inf, readout=network.readout)


def stream(seed):
    """Two inputs lie on the borders of pieces, and one lands on a border."""
    random_trains = trains(seed, CHANNELS, DURATION, rate=70.0)
    return [np.append(train, extra) for train, extra in zip(random_trains, [0, 10, 13])]


def run_in_turn(network, pieces, **options):
    """A batch with one run a piece, each from the state that the one before left."""

    def step(state, piece):
        run = js.simulate(network, piece, LENGTH, state=state, max_spikes=16, **options)
        return run.state, run

    _, runs = jax.lax.scan(step, js.State.at_rest(network), pieces)
    return runs


def joined(spikes):
    """A layer's spikes in all pieces as one train a neuron, timed from the first piece."""
    times = np.moveaxis(spikes.times + LENGTH * np.arange(COUNT)[:, None, None], 0, 1)
    return [row[np.isfinite(row)] for row in times]


def score_of_pieces(network, pieces, **options):
    runs = run_in_turn(network, pieces, **options)
    times = [x.times + LENGTH * jnp.arange(COUNT)[:, None, None] for x in runs.layers]
    return score(times, runs.readout.mean().mean(0), runs.readout.max().max(0))


def score_of_one_run(network, pieces, **options):
    times = pieces.times + LENGTH * jnp.arange(COUNT)[:, None]
    inputs = js.Events(times.ravel(), pieces.sources.ravel(), CHANNELS)
    run = js.simulate(network, inputs, DURATION, max_spikes=128, **options)
    return score([x.times for x in run.layers], run.readout.mean(), run.readout.max())


def score(layers, mean, highest):
    """A smooth number that depends on every spike time and on the readout."""
    waves = (jnp.where(x < jnp.inf, jnp.sin(jnp.minimum(x, DURATION) / 7), 0) for x in layers)
    return sum(x.sum() for x in waves) + (mean**2).sum() + (highest**2).sum()


@pytest.mark.slow
def test_pieces_give_the_spikes_and_the_readout_of_one_run(float64):
    run_pieces = jax.jit(run_in_turn)
    for seed in range(4):
        network, inputs = two_layers(seed, many_delays=seed % 2), stream(seed)
        runs = run_pieces(network, js.in_pieces(inputs, LENGTH, COUNT))
        whole = js.simulate(network, js.Spikes.from_trains(inputs, 32), DURATION, max_spikes=128)
        for ours, theirs in zip(runs.layers, whole.layers, strict=True):
            assert theirs.counts.sum() > 10
            assert_trains(joined(ours), theirs.to_trains(), 1e-9)
        samples = whole.readout.at(LENGTH * np.arange(COUNT) + 2)
        np.testing.assert_allclose(runs.readout.at([2.0])[..., 0].T, samples, atol=1e-9)
        np.testing.assert_allclose(runs.readout.mean().mean(0), whole.readout.mean(), atol=1e-9)
        np.testing.assert_allclose(runs.readout.max().max(0), whole.readout.max(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("device", "simplified"), [(nullcontext, True), (accelerator, False)])
def test_the_gradient_through_the_state_is_that_of_one_run(device, simplified, float64):
    def gradients_of(loss):
        def by_times(network, times, sources):
            return loss(network, js.Events(times, sources, CHANNELS), simplified=simplified)

        gradient = jax.jit(jax.grad(by_times, (0, 1)))
        for seed in range(4):
            pieces = js.in_pieces(stream(seed), LENGTH, COUNT, capacity=8)
            network = network_of(constants(seed, many_delays=seed % 2, filtered_bias=True))
            yield from jax.tree.leaves(gradient(network, pieces.times, pieces.sources))

    expected = list(gradients_of(score_of_one_run))
    with device():
        for ours, theirs in zip(gradients_of(score_of_pieces), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-7 * max(np.abs(theirs).max(), 1))


@pytest.mark.slow
def test_both_modes_match_finite_differences_through_the_state(float64):
    network, pieces = network_of(constants(1)), js.in_pieces(stream(1), LENGTH, COUNT, capacity=8)
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), network)
    _, slope = jax.jvp(
        lambda x: score_of_pieces(x, pieces, forward_mode=True), (network,), (direction,)
    )
    gradient = jax.jit(jax.grad(score_of_pieces))(network, pieces)
    assert slope == pytest.approx(float(optax.tree.vdot(gradient, direction)), rel=1e-8)
    above, below = (optax.tree.add_scale(network, x, direction) for x in (1e-8, -1e-8))
    expected = (score_of_one_run(above, pieces) - score_of_one_run(below, pieces)) / 2e-8
    assert slope == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.slow
def test_potential_and_shortfall_from_a_state(float64):
    network, inputs, times = two_layers(1), stream(1), np.array([0.0, 1.0, 7.0, 30.0])
    first, second = (js.in_pieces(inputs, 60.0)[x] for x in range(2))
    state = js.simulate(network, first, 60.0, state=js.State.at_rest(network)).state
    for layer in range(2):
        expected = js.potential(network, inputs, 60 + times, layer=layer)
        sampled = js.potential(network, second, times, layer=layer, state=state)
        np.testing.assert_allclose(sampled, expected, atol=1e-9)
    run = js.simulate(network, js.in_pieces([[]] * CHANNELS, 1.0)[0], 1.0, state=state)
    gaps = js.shortfall(network, [[]] * CHANNELS, run, [1.0], state=state)[0]
    reached = js.potential(network, [[]] * CHANNELS, [1.0], layer=0, state=state)[:, 0]
    is_silent = run.layers[0].counts == 0
    assert is_silent.any()
    np.testing.assert_allclose(gaps, is_silent * (network.layers[0].threshold - reached), atol=1e-9)
    with pytest.raises(ValueError, match="give the state"):
        js.shortfall(network, [[]] * CHANNELS, run, [1.0])


def neuron(delay=8.0, threshold=1.0, **options):
    return js.Network([js.Layer.lif([[5.0]], delays=delay, threshold=threshold)], **options)


def test_a_network_may_change_between_runs():
    """A spike that is under way counts once, whatever becomes of its delay."""
    state = js.simulate(neuron(), [[5.0]], 10.0, state=js.State.at_rest(neuron())).state
    for delay in (3.0, 12.0):
        (expected,) = js.simulate(neuron(delay), [[5.0]], 40.0).output.to_trains()
        later = js.simulate(neuron(delay), [[]], 30.0, state=state).output.to_trains()
        assert_trains(later, [expected - 10], 1e-5)


@pytest.mark.slow
def test_a_spike_that_a_change_forces_has_no_gradient():
    state = js.simulate(neuron(), [[0.0]], 10.0, state=js.State.at_rest(neuron())).state

    def first_spike(threshold):
        return js.simulate(neuron(threshold=threshold), [[]], 9.0, state=state).output.times[0, 0]

    assert jax.value_and_grad(first_spike)(0.5) == (0, 0)
    assert all(x > 0 for x in jax.value_and_grad(first_spike)(0.9))


def test_a_model_keeps_a_state(tmp_path):
    network, piece = neuron(), js.Spikes.from_trains([[5.0]])
    for trials in (None, 2):
        state = js.simulate(network, piece, 10.0, state=js.State.at_rest(network)).state
        state = state if trials is None else jax.tree.map(lambda x: jnp.stack([x, x]), state)
        js.Model(network, state=state).save(tmp_path / "model.npz")
        assert eqx.tree_equal(js.Model.load(tmp_path / "model.npz").state, state)
    rest = js.State.at_rest(two_layers(0), trials=3)
    js.Model(two_layers(0), state=rest).save(tmp_path / "model.npz")
    assert eqx.tree_equal(js.Model.load(tmp_path / "model.npz").state, rest)
    with pytest.raises(ValueError, match="another network"):
        js.Model(network, state=rest).save(tmp_path / "model.npz")


@pytest.mark.slow
def test_a_stored_state_still_opens_and_goes_on():
    model = js.Model.load(Path(__file__).parent / "stored" / "model-v2-state.npz")
    run = js.simulate(model.network, model.info["inputs"], 40.0, state=model.state)
    assert_trains(run.output.to_trains(), model.info["spikes"], 1e-3)
    np.testing.assert_allclose(run.readout.mean(), model.info["readout"], rtol=1e-4)


def test_no_spike_is_lost_between_runs():
    network = neuron()
    rest = js.State.at_rest(network)
    for time in (-1.0, 11.0):
        with pytest.raises(ValueError, match="outside the interval"):
            js.simulate(network, [[time]], 10.0, state=rest)
    at_the_end = js.simulate(network, [[10.0]], 10.0, state=rest).state
    assert js.simulate(network, [[]], 30.0, state=at_the_end).output.counts == 1

    small = js.State.at_rest(network, max_pending=2)
    assert js.simulate(network, [[1.0, 7.0, 8.0]], 10.0, state=small).status == js.Status.OK
    with pytest.raises(RuntimeError, match="increase max_pending"):
        js.simulate(network, [[6.0, 7.0, 8.0]], 10.0, state=small)
    full = js.simulate(network, [[6.0, 7.0, 8.0]], 10.0, state=small, throw=False).state
    with pytest.raises(RuntimeError, match="increase max_pending"):
        js.simulate(network, [[1.0, 2.0, 3.0]], 20.0, state=full)


def test_what_is_refused():
    with pytest.raises(ValueError, match=r"memory=math\.inf"):
        js.simulate(neuron(memory=30.0), [[1.0]], 10.0, state=js.State.at_rest(neuron()))
    with pytest.raises(ValueError, match=r"layers\[0\] has no state"):
        js.State.at_rest(js.Network([js.Layer([[1.0]])]))
    with pytest.raises(ValueError, match=r"state is a batch \(2,\)"):
        js.simulate(neuron(), [[1.0]], 10.0, state=js.State.at_rest(neuron(), 2))
    with pytest.raises(ValueError, match="state must be a State"):
        js.simulate(neuron(), [[1.0]], 10.0, state=True)
    with pytest.raises(ValueError, match="count must be 3 or more"):
        js.in_pieces([[1.0, 20.0]], 10.0, 2)
    with pytest.raises(ValueError, match="before the first piece"):
        js.in_pieces([[-1.0]], 10.0)


def test_pieces_keep_late_times_precise():
    pieces = js.in_pieces([[1.0], [3_600_000.125]], 60_000.0)
    assert len(pieces) == 61
    assert_trains(pieces[60].to_trains(), [[], [0.125]], 0)

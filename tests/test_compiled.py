"""What the compiled LIF kernel promises beside the results that test_forms.py checks."""

import hashlib
import json
import math
import os
import subprocess
import sys
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, assert_trains, stack, trains, window_form

import jaxspike as js
from jaxspike._bench import check, trials
from jaxspike._cli import main
from jaxspike._engine.state import call


def test_spike_times_do_not_drift_in_float32():
    network = js.Network([js.Layer.lif([[0.0]], bias=2.0)])
    (train,) = js.simulate(network, [[]], 100_000.0).output.to_trains()
    np.testing.assert_allclose(train, np.arange(1, 14_427) * 10 * math.log(2), rtol=0, atol=0.01)


def test_refractory_periods_do_not_drift_in_float32():
    network = js.Network([js.Layer.lif([[0.0]], bias=100.0, refractory=3.3)])
    (train,) = js.simulate(network, [[]], 100_000.0).output.to_trains()
    expected = 10 * math.log(100 / 99) + 3.3 * np.arange(30_304)
    np.testing.assert_allclose(train, expected, rtol=0, atol=0.01)


def digest():
    work = trials.speech(batch=9, channels=50, hidden=70, spikes=600)
    results = jax.tree.leaves(trials.gradient(work._replace(inward=8 * work.inward), True)())
    assert results[-1].sum() > 1000
    return hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in results)).hexdigest()


@pytest.mark.slow
def test_a_run_repeats_bit_for_bit_on_any_number_of_threads():
    def with_threads(count):
        command = [sys.executable, "-c", "import test_compiled; print(test_compiled.digest())"]
        environment = os.environ | {"NPROC": str(count)}  # the size of XLA's thread pool
        return subprocess.check_output(command, env=environment, cwd=os.path.dirname(__file__))

    assert len({with_threads(count) for count in (1, 2, 7)}) == 1


def small_network(seed=0, size=24, channels=30):
    rng = np.random.default_rng(seed)
    feedback = js.Synapses(rng.normal(0, 0.1, (size, size)), 1.0)
    return js.Network([js.Layer.lif(rng.normal(0.4, 1, (size, channels)), recurrent=feedback)])


def batch_of(count, channels=30):
    rng = np.random.default_rng(1)
    return js.Events(
        rng.uniform(0, 40, (count, 32)), rng.integers(channels, size=(count, 32)), channels
    )


def score(network, inputs):
    times = js.simulate(network, inputs, 50.0, max_spikes=64).output.times
    return jnp.sin(jnp.minimum(times, 50.0) / 7).sum()


def trials_inside(networks, batch):
    return jax.vmap(lambda x: jax.vmap(partial(score, x))(batch))(networks).sum()


def trials_outside(networks, batch):
    return jax.vmap(lambda x: jax.vmap(score, (0, None))(networks, x))(batch).sum()


@pytest.mark.parametrize("loss", [trials_inside, trials_outside])
@jax.default_device("cpu")  # a GPU also has scratch memory for each trial that runs at once
def test_the_gradients_memory_does_not_grow_as_batch_times_weights(loss):
    networks = stack([small_network(seed, 64, 4000) for seed in range(2)])

    def bytes_for(count):
        compiled = jax.jit(jax.grad(loss)).lower(networks, batch_of(count, 4000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert bytes_for(40) - bytes_for(8) < 32 * networks.layers[0].weights.nbytes / 10


@pytest.mark.slow
def test_batches_of_networks_and_of_trials_in_any_order(float64):
    networks, batch = [small_network(seed) for seed in range(2)], batch_of(7)
    of_each = jax.jit(jax.vmap(jax.grad(score), (None, 0)))
    expected = stack([jax.tree.map(lambda x: x.sum(0), of_each(x, batch)) for x in networks])
    for loss in trials_inside, trials_outside:
        (ours,), (theirs,) = jax.jit(jax.grad(loss))(stack(networks), batch).layers, expected.layers
        assert_close(ours.weights, theirs.weights, 1e-12)
        assert_close(ours.recurrent.delays, theirs.recurrent.delays, 1e-12)


@pytest.mark.parametrize("make", [js.Layer.lif, js.Layer], ids=["lif", "paper"])
def test_two_runs_in_one_loss_may_want_different_gradients(make):
    network, inputs = js.Network([make([[9.0]])]), js.Spikes(jnp.array([[1.0]]))

    def first_spike(network, inputs):
        return js.simulate(network, inputs, 20.0).output.times[0, 0]

    def loss(trained, moved):
        return first_spike(trained, inputs) + first_spike(network, moved)

    by_network, by_inputs = jax.grad(loss, (0, 1))(network, inputs)
    ones = by_network.layers[0].delays, by_inputs.times
    np.testing.assert_allclose(ones, 1, rtol=1e-4)


def with_bias_and_feedback(memory):
    layer = small_network(size=5, channels=3).layers[0]
    feedback = js.Synapses(3 * layer.recurrent.weights, np.linspace(1, 9, 25).reshape(5, 5))
    options = {"bias": np.linspace(0, 1.2, 5), "filtered_bias": True, "refractory": 2.0}
    return js.Network([js.Layer.lif(2 * layer.weights, recurrent=feedback, **options)], memory)


@pytest.mark.slow
def test_an_exported_gradient_goes_on_from_a_state_as_the_kernel_does(float64):
    def loss(network, inputs):
        first = js.simulate(network, inputs, 40.0, state=js.State.at_rest(network))
        times = js.simulate(network, inputs, 40.0, state=first.state).output.times
        return jnp.sin(jnp.minimum(times, 40.0) / 7).sum()

    arguments = with_bias_and_feedback(math.inf), batch_of(1, 3)[0]
    gradient = jax.jit(lambda *x: jax.tree.leaves(jax.value_and_grad(loss)(*x)))
    exported = jax.export.export(gradient)(*arguments)
    assert "jaxspike_" not in "".join(x for x in exported.mlir_module().split() if "@" in x)
    for ours, theirs in zip(exported.call(*arguments), gradient(*arguments), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [30.0, math.inf])
def test_the_window_form_predicts_as_the_kernel_does(memory, float64):
    network, inputs = with_bias_and_feedback(memory), trains(0, 3, 4500.0)
    expected = js.predict(network, inputs, 4500.0)
    assert sum(map(len, expected)) > 300
    with window_form():
        assert_trains(js.predict(network, inputs, 4500.0), expected, 1e-7)


@pytest.mark.slow
def test_more_traces_than_the_kernel_has_take_the_window_form():
    def fired(adaptations):
        adaptation = [js.kernels.ExponentialAHP(0.6 / adaptations, 50.0)] * adaptations
        network = js.Network([js.Layer.lif([[0.0]], adaptation=adaptation, bias=3.0)])
        return js.simulate(network, [[]], 100.0).output.to_trains()

    assert_trains(fired(call.MAX_TRACES), fired(1), 1e-3)


@pytest.mark.slow
def test_bench_checks_the_device_before_it_times_it(capsys):
    errors = check.errors()
    assert all(0 < errors[name] < limit for name, limit in check.TOLERANCES.items())

    run_kernel = call.run_kernel

    def slightly_wrong(numbers, results, constants, *others):
        return run_kernel(numbers, results, constants * (1 + 1e-6), *others)

    jax.clear_caches()
    try:
        with mock.patch.object(call, "run_kernel", slightly_wrong):
            assert main(["bench", "--json"]) == 1
    finally:
        jax.clear_caches()
        jax.config.update("jax_enable_compilation_cache", True)
    printed = json.loads(capsys.readouterr().out)
    assert not printed["passed"] and "state_form_over_grid" not in printed


def test_the_grid_does_the_same_work():
    work = trials.speech(batch=2, channels=70, hidden=32, spikes=3000)
    (_, ours), (by_weights, theirs) = trials.gradient(work)(), trials.gradient_on_a_grid(work)()
    assert ours.sum() > 100 and 0.8 < theirs.sum() / ours.sum() < 1.25
    assert all(np.abs(x).max() > 0 for x in by_weights)

"""The same results from loops and from lanes, on one device, on several and over two hosts."""

import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import accelerator, assert_close, mixed_network, spikes, stack
from test_gradients import error

import jaxspike as js
from jaxspike._xla import workers
from jaxspike._xla.platforms import on_cpu

EXAMPLE = Path(__file__).parents[1] / "examples" / "data_parallel.py"


@pytest.mark.slow
def test_an_accelerators_program_gives_the_same_results(float64):
    networks = stack([mixed_network(seed, (4, 2)) for seed in range(3)])
    inputs = stack([spikes(0, 4, 200.0), js.Spikes.from_trains([[]] * 4, 24), spikes(1, 4, 50.0)])
    desired, rule = spikes(2, 2, 200.0), js.OnlineRule()

    def results():
        def of_one(network, inputs):
            learnt = rule.step(rule.init(network), inputs, desired, 200.0).network
            return [
                x.layers[0].weights for x in (jax.grad(error)(network, inputs, desired), learnt)
            ]

        lowered = jax.jit(jax.vmap(of_one)).lower(networks, inputs)
        return "xla_cpu_small_call" in lowered.as_text(), lowered.compile()(networks, inputs)

    is_marked, expected = results()
    assert is_marked
    with accelerator():
        is_marked, vectorised = results()
    assert not is_marked
    for ours, theirs in zip(vectorised, expected):
        assert_close(ours, theirs, 1e-10)


@pytest.mark.slow
def test_two_hosts_equal_one_device_on_a_batch_that_does_not_divide():
    def start(*arguments):
        command = [sys.executable, EXAMPLE, "--batch", "7", "--steps", "20", *arguments]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    processes = [start("--cpu-devices", "1")]
    processes += [start("--cpu-devices", "2", *cluster, "--process", x) for x in "01"]
    try:
        printed = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    alone, together = (json.loads(text.splitlines()[-1]) for text in printed[:2])
    assert (alone["devices"], together["devices"]) == (1, 4)
    assert alone["final_mape"] < alone["initial_mape"]
    np.testing.assert_allclose(together["weights"], alone["weights"], rtol=1e-4)


@pytest.mark.slow
def test_a_users_own_shard_map():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "x"), jax.sharding.PartitionSpec
    network, inputs = mixed_network(0, (4, 2)), stack([spikes(x, 4, 200.0) for x in range(2)])
    errors = jax.vmap(lambda network, x: error(network, x, spikes(2, 2, 200.0)), (None, 0))
    sharded = jax.shard_map(errors, mesh=mesh, in_specs=(spec(), spec("x")), out_specs=spec("x"))
    ours, theirs = (
        jax.jit(jax.grad(lambda net, f=f: f(net, inputs).sum()))(network) for f in (sharded, errors)
    )
    assert_close(ours.layers[0].weights, theirs.layers[0].weights, 1e-5)


@pytest.mark.slow
def test_a_late_or_failed_device_does_not_abort_the_other():
    flags = " --xla_cpu_collective_call_terminate_timeout_seconds=2"
    flags += " --xla_cpu_collective_call_warn_stuck_timeout_seconds=1"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    environment["XLA_FLAGS"] += flags
    command = [sys.executable, Path(__file__).with_name("two_devices.py")]
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, timeout=240)
    assert printed.returncode == 0
    results = json.loads(printed.stdout)
    assert "increase max_spikes" in results.pop("error")
    assert results == {
        "forward": [1.0, 2.0, 0.0, 3.0, 0.5],
        "backward": 6.5,
        "eager": [1.0, 4.0, 0.0, 9.0, 0.25],
        "jacobian": [2.0, 4.0, 0.0, 6.0, 1.0],
        "empty": [],
        "several": 1,
        "afterwards": [np.inf, np.inf],
    }


@pytest.mark.parametrize("train", [js.learn, js.kalman])
def test_one_network_trains_on_the_cpu_whatever_the_default_device(train, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    inputs, seen = js.experiments.poisson(1, 2000.0), []
    witness, learner = (js.Network([js.Layer([[x]])]) for x in (8.0, 7.0))
    learner = jax.device_put(learner, jax.devices()[0])
    desired = js.predict(witness, inputs)
    result = train(learner, inputs, desired, callback=lambda *_: seen.append(on_cpu()))
    assert seen and all(seen) and not on_cpu()
    weights = result.network.layers[0].weights
    assert weights[0, 0] > 7 and weights.device.platform == "cpu" and not weights.committed


@jax.default_device("cpu")
def test_a_slow_task_does_not_hold_the_other_worker_up(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda backend: 2)
    last_is_done = threading.Event()

    def work(worker, task):
        if task == 0:
            assert last_is_done.wait(60)
        if task == 5:
            last_is_done.set()
        return worker.number, jax.numpy.zeros(()).dtype

    with jax.enable_x64(), workers.results_of(work, range(6)) as results:
        numbers, types = zip(*results)
    assert numbers[1:] == (1 - numbers[0],) * 5
    assert set(types) == {np.dtype("float64")}

"""A compiled run that fails gives one error, which says what would do."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import neuron, trains

import jaxspike as js

SURGE = [[0.0, 100.0, 200.0], np.arange(290.0, 295.0, 0.05)]  # few spikes early, and many late
NETWORKS = {
    "bias": js.Network([js.Layer.lif([[0.0, 0.0]], bias=30.0)]),
    "surge": js.Network([js.Layer.lif([[5.0, 20.0], [1.0, -1.0]])]),
    "later layer": js.Network([js.Layer.lif([[5.0, 1.0]]), js.Layer.lif([[60.0]])]),
    "feedback": js.Network(
        [js.Layer.lif([[5.0, 0]], refractory=0.5, recurrent=js.Synapses([[4]]))]
    ),
    "window form": js.Network([js.Layer([[900.0, 9.0]])]),
}


def counts(network, max_spikes):
    def most(network):
        run = js.simulate(network, SURGE, 300.0, max_spikes=max_spikes)
        return jnp.stack([layer.counts.max() for layer in run.layers]).max()

    return int(jax.jit(most)(network))


@pytest.mark.parametrize("name", NETWORKS)
def test_a_full_buffer_gives_one_error_with_a_size_that_does(name, capfd, caplog):
    with pytest.raises(Exception, match=r"layers\[0\].* the 2 .* would do") as error:
        counts(NETWORKS[name], 2)
    assert "Traceback" not in str(error.value) + capfd.readouterr().err + caplog.text
    size = int(re.search(r"max_spikes=(\d+)", str(error.value))[1])
    assert size / 20 < counts(NETWORKS[name], size) <= size


def test_a_size_without_a_bound_is_not_promised():
    network = js.Network([js.Layer.lif([[5.0, 1.0]], recurrent=js.Synapses([[0.1]]))])
    with pytest.raises(Exception, match=r"max_spikes=\d+ may do"):
        counts(network, 2)


def test_the_size_suits_every_trial_of_a_batch():
    network = js.Network([js.Layer.lif([[9.0]])])
    batch = js.Events.from_trials([(x, [0] * len(x)) for x in trains(0, 4, 300.0)], 1)

    def gradient(max_spikes):
        def loss(network):
            runs = jax.vmap(lambda x: js.simulate(network, x, 300.0, max_spikes=max_spikes))(batch)
            return runs.output.times[:, 0, 0].sum()

        return jax.jit(jax.grad(loss))(network).layers[0].weights.item()

    with pytest.raises(Exception, match="would do") as error:
        gradient(1)
    assert gradient(int(re.search(r"max_spikes=(\d+)", str(error.value))[1])) < 0


def test_a_bad_value_is_named():
    step = jax.jit(lambda delay: js.simulate(neuron(delays=delay), [[0.0]], 10.0).output.times)
    with pytest.raises(Exception, match=re.escape(js.Status.BAD_DELAYS.message)):
        step(-1.0).block_until_ready()


STEP = """
import jax, jaxspike as js
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
network = js.Network([js.Layer.lif([[50.0]])])
step = jax.jit(jax.grad(lambda x: js.simulate(x, [[0.0]], 9.0, max_spikes=2).output.times[0, 0]))
lowered = step.lower(network)
hits.clear()
compiled = lowered.compile()
print(sum(hits))
jax.block_until_ready(compiled(network))
"""


def test_a_step_comes_from_the_compilation_cache_and_still_raises(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for hits in "0", "1":
        command = [sys.executable, "-c", STEP]
        run = subprocess.run(command, env=os.environ | cache, capture_output=True, text=True)
        assert run.stdout.strip() == hits
        assert run.stderr.count("Traceback") == run.stderr.count("would do") == 1

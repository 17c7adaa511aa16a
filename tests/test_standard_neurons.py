"""`reset`, `hold`, `tau_syn=0`, `leak=False` and `Current`, against closed forms and NEST."""

import json
import os
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_trains, trains

import jaxspike as js


def fired(layer, inputs, duration, **options):
    (train,) = js.simulate(js.Network([layer]), inputs, duration, **options).output.to_trains()
    return train


def test_a_held_neuron_fires_with_the_textbook_period():
    layer = js.Layer.lif([[0.0]], 20.0, bias=1.5, reset=-0.5, refractory=3.0, hold=True)
    train = fired(layer, None, 4000.0)
    expected = 20 * np.log(3) + (3 + 20 * np.log(4)) * np.arange(130)
    np.testing.assert_allclose(train, expected, rtol=2e-6)
    held = js.potential(js.Network([layer]), None, train[0] + np.array([0.1, 2.9, 3.5]))
    np.testing.assert_allclose(held, [[-0.5, -0.5, 1.5 - 2 * np.exp(-0.5 / 20)]], atol=1e-5)


def test_an_integrator_counts_its_inputs():
    def counter(weights, **options):
        return js.Layer.lif([weights], 1.0, 0.0, leak=False, delays=0.0, **options)

    inputs = [np.arange(1.0, 10.0) * 1000]
    assert fired(counter([0.25]), inputs, 10_000.0).tolist() == [4000, 8000]
    assert fired(counter([0.75], reset=0.0), inputs, 10_000.0).tolist() == [2000, 4000, 6000, 8000]
    # The rest stays after a subtraction, and may be enough for more spikes at once.
    assert fired(counter([100.5]), [[1.0]], 5.0).tolist() == [1.0] * 100
    # Inputs that arrive together are summed first.
    assert not len(fired(counter([1.5, -1.0]), [[1.0], [1.0]], 5.0))
    # An input within the hold is lost, and one at its end is not.
    layer = counter([1.0], refractory=2.0, hold=True)
    assert fired(layer, [[1.0, 2.0, 3.0, 4.5, 5.5]], 9.0).tolist() == [1.0, 3.0, 5.5]


def test_a_spike_at_a_jump_moves_with_the_arrivals_that_cause_it():
    def first(network, inputs):
        return js.simulate(network, inputs, 9.0).output.times[0, 0]

    network = js.Network([js.Layer.lif([[0.5, 0.75, 0.25, -0.125]], 10.0, 0.0)])
    by_network, by_inputs = jax.grad(first, (0, 1))(
        network, js.Spikes([[1.0], [2.0], [2.0], [2.0]])
    )
    assert by_inputs.times.ravel().tolist() == [0, 0.75, 0.25, 0]
    assert by_network.layers[0].delays == 1
    assert not by_network.layers[0].weights.any()


def test_each_trial_has_its_own_current_and_its_gradient():
    network = js.Network([js.Layer.lif(np.zeros((2, 1)), 10.0)])

    def first(values):
        run = js.simulate(network, None, 30.0, current=js.Current(values, 0.5))
        return run.output.times[1, 0]

    levels = np.array([1.5, 2.0, 4.0])
    times, gradients = jax.vmap(jax.value_and_grad(first))(
        levels[:, None, None] * jnp.ones((60, 2))
    )
    np.testing.assert_allclose(times, 10 * np.log(levels / (levels - 1)), rtol=1e-6)
    np.testing.assert_allclose(gradients.sum(1)[:, 1], -10 / (levels * (levels - 1)), rtol=1e-4)
    assert not gradients[..., 0].any()
    assert not gradients[:, 22:].any()


def test_the_nir_papers_neuron_has_its_published_spikes(shared):
    drive = np.loadtxt(shared / "data/nir/lif_exact.csv", delimiter=",")[:, :1]
    layer = js.Layer.lif([[0.0]], 2.5, threshold=0.1)
    train = fired(layer, None, 100.0, current=js.Current(drive, 0.1))
    np.testing.assert_allclose(train, [46.084, 51.090, 71.092, 76.091], atol=1e-3)


IN_NEST = """
import json, sys
import nest
nest.verbosity = nest.VerbosityLevel.ERROR
nest.resolution = 0.1
model, constants, inputs, weights, duration = json.load(sys.stdin)
neurons, recorder = nest.Create(model, len(weights), constants), nest.Create("spike_recorder")
trains = [{"spike_times": x, "precise_times": True} for x in inputs]
sources = nest.Create("spike_generator", len(trains), trains)
nest.Connect(sources, neurons, "all_to_all", {"weight": weights, "delay": 1.0})
nest.Connect(neurons, recorder)
nest.Simulate(duration)
times, senders = (list(map(float, recorder.events[x])) for x in ("times", "senders"))
print(json.dumps([sorted(t for t, s in zip(times, senders) if s == x) for x in neurons.tolist()]))
"""


@pytest.mark.parametrize(
    ("model", "tau_syn", "leak"),
    [
        ("iaf_psc_exp_ps", 4.0, True),
        ("iaf_psc_delta_ps", 0.0, True),
        ("iaf_psc_exp_ps", 4.0, False),
    ],
)
def test_the_neurons_are_those_of_nest(model, tau_syn, leak, float64):
    if not (python := os.environ.get("JAXSPIKE_NEST")):
        pytest.skip("JAXSPIKE_NEST does not name a Python with NEST: see `make test-peers`")
    inputs = [x + 1 for x in trains(0, 20, 500.0, 40.0)]
    weights = np.random.default_rng(0).normal(0.1, 0.3, (10, 20))
    constants = {"tau_m": 15.0 if leak else 1e9, "C_m": 15.0, "t_ref": 2.0, "I_e": 0.9}
    constants |= {"E_L": 0.0, "V_m": 0.0, "V_reset": -0.2, "V_th": 1.0}
    constants |= {"tau_syn_ex": tau_syn, "tau_syn_in": tau_syn} if tau_syn else {}
    request = json.dumps([model, constants, [x.tolist() for x in inputs], weights.tolist(), 520.0])
    printed = subprocess.check_output([Path(python), "-c", IN_NEST], input=request, text=True)
    theirs = json.loads(printed.splitlines()[-1])
    options = {"refractory": 2.0, "reset": -0.2, "hold": True, "bias": 0.9, "delays": 1.0}
    layer = js.Layer.lif(weights, 15.0, tau_syn, leak=leak, **options)
    assert sum(map(len, theirs)) > 150
    ours = js.simulate(js.Network([layer]), inputs, 520.0).output.to_trains()
    assert_trains(ours, theirs, 1e-8 if leak else 1e-3)


def test_predict_charges_the_bias_before_a_late_first_input():
    network = js.Network([js.Layer.lif([[0.2]], 10.0, 0.0, bias=0.9, reset=0.0)])
    assert_trains(js.predict(network, [[500.0, 1e9]]), [[500.5, 1e9 + 0.5]], 1e-3)


def test_check_gradient_takes_a_current_and_a_network_without_layers():
    network, current = js.Network([js.Layer.lif([[0.0]])]), js.Current([[4.0], [4.0]], 2.0)
    check = js.check_gradient(network, None, 9.0, [[5.0]], current=current)
    assert check.passed
    assert [row.parameter for row in check.rows if row.autodiff] == [
        "current.values[0, 0]",
        "current.values[1, 0]",
    ]
    direct = js.Network([], readout=js.Readout([[1.0]]))
    assert js.check_gradient(direct, [[1.0]], 9.0, loss=lambda run: run.readout.max()[0]).passed


def test_a_sum_within_rounding_of_the_threshold_fires_at_an_input():
    """Each neuron's inputs add up to its threshold, so it fires at the last of them or the next."""
    counts = np.arange(2, 41)
    layer = js.Layer.lif(np.float32(1 / counts[:, None]), 1.0, 0.0, leak=False, delays=0.0)
    in_bursts = np.float32(0.3 + np.arange(45) * 0.01 + 7.0 * (np.arange(45) // 5))
    for inputs in np.float32(0.3 + 7.0 * np.arange(45)), in_bursts:
        firsts = js.simulate(js.Network([layer]), [inputs], 320.0).output.times[:, 0]
        assert ((firsts == inputs[counts - 1]) | (firsts == inputs[counts])).all()

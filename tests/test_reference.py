"""Networks whose spikes and gradients come from an independent simulator."""

import json

import jax
import numpy as np
import pytest

import jaxspike as js


@pytest.fixture(params=range(11))
def case(request, shared):
    cases = json.loads((shared / "reference" / "cases.json").read_text())
    assert len(cases) == 11
    return cases[request.param]


def build(case):
    layers = [
        js.Layer(
            layer["weights"],
            layer["delays"],
            js.kernels.MacGregor(layer["alpha"], layer["beta"], layer["tau"]),
            js.kernels.ExponentialAHP(layer["ahp_amplitude"], layer["ahp_tau"]),
            layer["threshold"],
            layer["refractory"],
        )
        for layer in case["layers"]
    ]
    return js.Network(layers, memory=500.0)  # as the independent simulator has


def assert_spikes(case, tolerance):
    run = js.simulate(build(case), case["inputs"], case["duration"])
    for layer, expected in zip(run.layers, case["spikes"], strict=True):
        for train, times in zip(layer.to_trains(), expected, strict=True):
            np.testing.assert_allclose(train, np.array(times), rtol=0, atol=tolerance, strict=True)


@pytest.mark.slow
def test_float64(case, float64):
    assert_spikes(case, 1e-8)
    if "desired" not in case:
        return
    network, now, desired = build(case), case["duration"], case["desired"]
    desired = desired if isinstance(desired[0], list) else [desired]

    def loss(network):
        output = js.simulate(network, case["inputs"], now).output
        return js.losses.impact_error(output, desired, now)

    error, autodiff = jax.value_and_grad(loss)(network)
    assert error == pytest.approx(case["error"], abs=1e-8)
    for gradient in (autodiff, js.analytic.gradient(network, case["inputs"], desired, now)):
        for name in ("weights", "delays"):
            ours = np.concatenate([np.ravel(getattr(layer, name)) for layer in gradient.layers])
            theirs = np.concatenate([np.ravel(x) for x in case[f"d_error_d_{name}"]])
            assert np.abs(ours - theirs).max() <= 1e-5 * np.abs(theirs).max()


def test_float32(case):
    if case["name"].startswith("grazing"):
        pytest.skip("float32 cannot hold the weights of the grazing pair")
    assert_spikes(case, 0.01)

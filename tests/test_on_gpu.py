"""The LIF kernel on a real GPU, against the same kernel on the CPU. Without one, these skip."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from shaped_networks import KINDS, case
from test_any_shape import in_pieces
from test_forms import adaptive, cases, results, shared_taus, three_traces, unchanged, with_bias

import jaxspike as js
from jaxspike._bench import trials

pytestmark = pytest.mark.skipif(jax.default_backend() != "gpu", reason="it needs a GPU")

on_the_cpu = partial(jax.default_device, "cpu")


@pytest.mark.parametrize("change", [unchanged, shared_taus, three_traces, adaptive, with_bias])
def test_the_hard_cases(change, float64):
    ours, theirs = (results(form, change, False) for form in (nullcontext, on_the_cpu))
    for name in cases():
        (times, gradient), (expected, expected_gradient) = ours[name], theirs[name]
        assert (gradient[0].device.platform, expected_gradient[0].device.platform) == ("gpu", "cpu")
        np.testing.assert_allclose(times, expected, rtol=0, atol=1e-8, err_msg=name)
        for actual, desired in zip(*jax.device_get((gradient, expected_gradient)), strict=True):
            tolerance = 1e-5 * max(np.abs(desired).max(), 1e-3)
            np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
def test_any_shape(kind, float64):
    def found():
        network, currents, inputs = case(kind)
        gradient = jax.grad(partial(in_pieces, inputs=inputs), (0, 1), has_aux=True)
        return jax.tree.leaves(jax.device_get(jax.jit(gradient)(network, currents)))

    ours = found()
    with on_the_cpu():
        for actual, desired in zip(ours, found(), strict=True):
            np.testing.assert_allclose(actual, desired, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("longest_delay", [0.0, 20.0])
@pytest.mark.parametrize(
    ("batch", "hidden"),
    [(3, 700), (1100, 100)],  # more neurons than threads, and more trials than blocks
)
def test_any_size_is_right_and_repeats_its_spikes(batch, hidden, longest_delay, float64):
    work = trials.speech(batch, 700, hidden, 2000)
    delays = np.random.default_rng(0).uniform(0, longest_delay, work.inward.shape)
    inputs = jax.device_get(js.Events(np.float64(work.times) / 4, work.sources, 700))

    @partial(jax.grad, has_aux=True)
    def gradient(weights, inputs):
        layer = js.Layer.lif(weights, 20.0, 5.0, delays=delays, recurrent=feedback)
        runs = jax.vmap(lambda x: js.simulate(js.Network([layer]), x, 250.0))(inputs)
        return jnp.sin(jnp.minimum(runs.output.times, 250.0) / 7).sum(), runs.output.times

    feedback = js.Synapses(np.float64(work.feedback), 1.0)
    run = partial(jax.jit(gradient), np.float64(work.inward), inputs)
    (by_weights, times), (_, again) = jax.device_get((run(), run()))
    with on_the_cpu():
        expected_by_weights, expected = jax.device_get(run())
    assert np.isfinite(times).sum() > batch * hidden
    np.testing.assert_array_equal(times, again)
    np.testing.assert_allclose(times, expected, rtol=0, atol=1e-6)
    assert_close(by_weights, expected_by_weights, 1e-6)

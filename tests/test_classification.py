"""The cross-entropies: silent neurons, the shapes of their inputs, and labels that are no class."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspike as js
from jaxspike.losses import first_spike_cross_entropy, max_potential_cross_entropy

FIRED = js.Spikes.from_trains([[3.0], [5.0], []])
CASES = [
    (partial(first_spike_cross_entropy, latest=20.0), FIRED),
    (max_potential_cross_entropy, jnp.array([[0.0, 2.0], [1.0, 0.0], [0.0, 0.0]])),
]


def test_without_a_latest_time_a_silent_neuron_has_no_chance():
    loss = jax.value_and_grad(
        lambda x, tau, label: first_spike_cross_entropy(x, label, math.inf, tau=tau), (0, 1)
    )
    value, (by_spikes, by_tau) = loss(FIRED, 1.0, 0)
    share = 1 / (1 + math.exp(2))
    assert float(value) == pytest.approx(math.log1p(math.exp(-2)), rel=1e-5)
    np.testing.assert_allclose(by_spikes.times.ravel(), [share, -share, 0], rtol=1e-5)
    assert float(by_tau) == pytest.approx(2 * share, rel=1e-5)

    value, (by_spikes, _) = loss(FIRED, 1.0, 2)
    assert value == math.inf and np.isfinite(by_spikes.times).all()
    value, (by_spikes, _) = loss(js.Spikes.from_trains([[], [], []]), 1.0, 2)
    assert float(value) == pytest.approx(math.log(3)) and not by_spikes.times.any()


def test_maxima_give_the_loss_of_their_samples():
    samples = np.random.default_rng(0).normal(size=(3, 3, 3))
    for potentials, label in ((samples, [0, 2, 1]), (samples[0], 1)):
        expected = max_potential_cross_entropy(potentials, label)
        assert max_potential_cross_entropy(potentials.max(-1), label) == expected
    value = max_potential_cross_entropy(jnp.array([2.0, 1.0]), 0)
    assert float(value) == pytest.approx(math.log1p(math.exp(-1)))


@pytest.mark.parametrize(("loss", "output"), CASES)
@pytest.mark.parametrize("label", [0.5, -1, 3, math.nan, 2**32 + 1, "cat", None, [1, 0, 0], [[0]]])
def test_a_label_that_is_no_class_is_refused(loss, output, label):
    if label == [1, 0, 0] and loss is max_potential_cross_entropy:
        output = output.max(-1)  # one-hot labels have the shape of the maxima
    for run in (lambda x: loss(x, label), jax.jit(lambda x: loss(x, label))):
        with pytest.raises(ValueError, match="label must be one class a trial"):
            run(output)


@pytest.mark.parametrize(("loss", "output"), CASES)
def test_a_traced_label_that_is_no_class_spoils_the_gradient_too(loss, output):
    with_gradient = jax.jit(jax.value_and_grad(loss))
    assert float(with_gradient(output, 1.0)[0]) == pytest.approx(float(loss(output, 1)))
    for label in (0.5, 3):
        value, gradient = with_gradient(output, label)
        assert np.isnan(value) and np.isnan(jax.tree.leaves(gradient)[0]).any()

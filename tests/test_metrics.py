"""The scores and distances between two trains, on simple cases and against Elephant."""

import jax
import numpy as np
import pytest

import jaxspike as js
from jaxspike.metrics import coincidence_factor, victor_purpura

pytestmark = pytest.mark.slow


def test_coincidence_factor():
    recorded = np.arange(10.0, 1000, 100)
    assert coincidence_factor(recorded + 1.9, recorded, 1000) == pytest.approx(1)
    assert coincidence_factor(recorded + 2.1, recorded, 1000) == pytest.approx(-0.4 / 9.6)
    assert coincidence_factor([], recorded, 1000) == 0
    assert np.isnan(coincidence_factor([], [], 1000))


def test_a_spike_is_hit_once():
    assert coincidence_factor([9.0, 11.0], [10.0], 800) == pytest.approx(0.99 / (1.5 * 0.99))
    assert coincidence_factor([10.0, 12.0], [8.5, 10.5], 800) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_distances_equal_elephants(seed, float64):
    distances = pytest.importorskip("elephant.spike_train_dissimilarity")
    import neo
    import quantities as pq

    first, second = js.experiments.poisson(2, 1000.0, 20.0, seed=seed)
    pair = [neo.SpikeTrain(x, units="ms", t_stop=1000.0) for x in (first, second)]
    expected = distances.van_rossum_distance(pair, 7 * pq.ms)[0, 1]
    assert float(js.losses.van_rossum([first], [second], tau=7.0)) == pytest.approx(expected, 1e-10)
    expected = distances.victor_purpura_distance(pair, 0.05 / pq.ms)[0, 1]
    assert victor_purpura(first, second, 0.05) == pytest.approx(expected, 1e-10)


def test_distances_of_simple_trains():
    assert js.losses.van_rossum([[5.0]], [[]]) == 1
    assert js.losses.van_rossum(
        [[5.0, 30.0]], [[15.0]], 20.0, squared=True
    ).item() == pytest.approx(2 - 2 / np.e)
    assert victor_purpura([5.0, 100.0], [7.0, 200.0, 300.0]) == pytest.approx(3.2)
    same = js.Spikes.from_trains([[1.0, 2.0], []])
    value, gradient = jax.value_and_grad(js.losses.van_rossum)(same, same)
    assert value == 0 and not gradient.times.any()

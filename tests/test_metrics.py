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


def edit_distance(first, second, cost):
    """The table of Victor and Purpura, cell by cell."""
    row = list(range(len(second) + 1))
    for count, time in enumerate(first, 1):
        above, row = row, [count]
        for index, other in enumerate(second):
            moved = above[index] + cost * abs(time - other)
            row.append(min(above[index + 1] + 1, row[-1] + 1, moved))
    return row[-1]


@pytest.mark.parametrize("cost", [0.0, 1e-4, 0.02, 0.25, 5.0])
def test_victor_purpura_equals_the_whole_table(cost):
    rng = np.random.default_rng(0)
    for _ in range(40):
        # Whole times give ties, and the shift a stretch in which only one train fires.
        first, second = (np.sort(rng.integers(300, size=rng.integers(30))) for _ in range(2))
        second = second + rng.integers(-200, 200)
        expected = edit_distance(first, second, cost)
        assert victor_purpura(first, second, cost) == pytest.approx(expected, abs=1e-9)


def test_victor_purpura_compares_a_spike_only_with_its_neighbours(monkeypatch):
    def pairs_compared(duration):
        trains, sizes = js.experiments.poisson(2, duration, 50.0), []
        with monkeypatch.context() as patch:
            patch.setattr(np, "abs", lambda gaps: sizes.append(np.size(gaps)) or np.absolute(gaps))
            victor_purpura(*trains)
        return sum(sizes)

    assert pairs_compared(200_000.0) / pairs_compared(20_000.0) == pytest.approx(10, rel=0.2)

import numpy as np
import pytest

from jaxspike.metrics import coincidence_factor


def test_coincidence_factor():
    recorded = np.arange(10.0, 1000, 100)
    assert coincidence_factor(recorded + 1.9, recorded, 1000) == pytest.approx(1)
    assert coincidence_factor(recorded + 2.1, recorded, 1000) == pytest.approx(-0.4 / 9.6)
    assert coincidence_factor([], recorded, 1000) == 0
    assert np.isnan(coincidence_factor([], [], 1000))


def test_a_spike_is_hit_once():
    assert coincidence_factor([9.0, 11.0], [10.0], 800) == pytest.approx(0.99 / (1.5 * 0.99))
    assert coincidence_factor([10.0, 12.0], [8.5, 10.5], 800) == pytest.approx(1)

"""`fit` on recordings from elsewhere, beside the figures of other methods."""

import numpy as np
import pytest

import jaxspike as js

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:no skill", "ignore:the pred")]


@pytest.mark.parametrize(("name", "of_a_glm"), [("noisy20", 0.378), ("quiet20", 0.759)])
@pytest.mark.parametrize("seed", [0, 1])
def test_adex_neurons(shared, name, of_a_glm, seed):
    fit = js.fit(js.read_spikes(shared / f"data/adex/{name}.csv"), target="cell", seed=seed)
    truth = np.loadtxt(shared / f"data/adex/{name}_truth.csv", delimiter=",", skiprows=1)
    rows = [fit.connections[int(source)] for source in truth[:, 0]]
    weights, delays, p = np.array([(x.weight, x.delay_ms, x.p) for x in rows]).T
    stronger = np.argsort(-np.abs(truth[:, 1]))[: len(rows) // 2]
    assert fit.holdout_gamma > of_a_glm - 0.01
    assert np.corrcoef(weights, truth[:, 1])[0, 1] > 0.95
    assert (weights * truth[:, 1])[p < 0.05].min() >= 0
    assert np.corrcoef(delays[stronger], truth[stronger, 2])[0, 1] > 0.7


def test_retina_and_lgn(shared):
    fits = [
        js.fit(*(js.read_spikes(f"{file}:{name}", "s") for name in ("retina", "lgn")))
        for file in (shared / "data/retina_lgn").glob("*.mat")
    ]
    assert np.mean([fit.holdout_gamma for fit in fits]) > 0.66
    assert all(1.5 < fit.connections.connected[0].delay_ms < 3.2 for fit in fits)

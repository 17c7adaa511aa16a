"""Arrays that are no spike times, and ids that are no channels, given straight to the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_trains, neuron

import jaxspike as js

RNG = np.random.default_rng(0)
RASTER = (RNG.random((2, 100)) < 0.1).astype(float)
RASTERS = {
    "zeros and ones": RASTER,
    "booleans": RASTER > 0,
    "a row a bin": RASTER.T,
    "short": [[0, 1, 0]],
    "identity": np.eye(10),
    "over the width of a bin": RASTER / 0.3,
    "counts": RNG.poisson(1.0, (2, 100)),
    "large counts": RNG.poisson(8.0, (2, 100)),
    "padded": [[1.5, 7.0, 9.0], [2.5, 0.0, 0.0]],
}


@pytest.mark.parametrize("raster", RASTERS.values(), ids=RASTERS)
@pytest.mark.parametrize("use", [js.Spikes.from_trains, js.Spikes, js.Recording])
def test_bins_are_not_taken_for_times(use, raster):
    with pytest.raises(ValueError, match="binned raster"):
        use(np.asarray(raster))


@pytest.mark.parametrize("raster", [[[0] * 9 + [1]], 0 * RASTER])
def test_bins_that_happen_to_ascend_are_refused_as_trains(raster):
    with pytest.raises(ValueError, match="binned raster"):
        js.Spikes.from_trains(raster)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: js.metrics.victor_purpura(x[0], [1.0]),
        lambda x: js.metrics.coincidence_factor([1.0], x[0], 100.0),
        lambda x: js.losses.van_rossum([[1.0], []], x),
        lambda x: js.predict(neuron(), x[:1]),
        lambda x: js.simulate(neuron(), jnp.asarray(x[:1]), 100.0),
        lambda x: js.fit(x, target=0),
        lambda x: js.fit([x.tolist(), x.tolist()], target=0),
        lambda x: js.Spikes(np.stack([x, x])),
        js.plot.raster,
    ],
)
def test_whatever_takes_trains_refuses_a_raster(use):
    with pytest.raises(ValueError, match="binned raster"):
        use(RASTER)


@pytest.mark.parametrize(
    "trains",
    [
        [[0.0], [1.0], [0.0]] * 5,
        [[0.0, 1.0], [1.0, 0.0]] * 5,
        [[0.0, 0.0, 1.0]],
        [[0.0] * 20],
        [[3.0] * 20, [1.0] * 20],
        RNG.integers(20, size=(5, 30)),
        [np.sort(RNG.integers(5, size=100))],
    ],
)
def test_equal_times_are_still_times(trains):
    assert_trains(js.Spikes.from_trains(trains).to_trains(), np.sort(trains), 0)


def test_events_are_always_times():
    events = js.Events([0.0] * 9 + [1.0], [0] * 10, 1)
    assert js.losses.van_rossum(events, events) == 0


WRAPS_TO_ONE = np.array([2**32 + 1])


@pytest.mark.parametrize(
    "use",
    [
        lambda: js.Events([1.0], WRAPS_TO_ONE, 2),
        lambda: js.Events([1.0], WRAPS_TO_ONE, 2**33),
        lambda: js.Events.from_trials([([1.0], WRAPS_TO_ONE)], 2**33),
        lambda: jax.jit(lambda times: js.Events(times, WRAPS_TO_ONE, 2))(jnp.ones(1)),
    ],
)
def test_a_source_does_not_wrap_round(use):
    with pytest.raises(ValueError, match=r"4294967297|at most 2147483647"):
        use()


def test_a_traced_source_does_not_wrap_round(float64):
    events = jax.jit(lambda sources: js.Events([1.0], sources, 2))(WRAPS_TO_ONE)
    with pytest.raises(ValueError, match="must be channels from 0 to 1"):
        events.to_trains()


def test_a_billion_channels_are_not_made_into_trains():
    with pytest.raises(ValueError, match="too many for a train each"):
        js.Events([1.0], [999_999_999], 10**9).to_trains()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # three spikes give a poor fit
@pytest.mark.parametrize("as_events", [False, True])
def test_a_large_id_in_trials_is_one_input(as_events, tmp_path):
    (tmp_path / "trials.csv").write_text("trial,neuron,time_ms\n0,0,1\n0,999999999,5\n1,1,3\n")
    trials = js.read_trials(tmp_path / "trials.csv")
    fit = js.fit(trials.events if as_events else trials, target=0)
    assert set(fit.model.inputs) == {"1", "999999999"}

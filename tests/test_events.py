import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_trains, mixed_network, trains
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspike as js
from jaxspike._engine.queue import PADDING, in_order


def as_events(trains):
    sources = np.repeat(np.arange(len(trains)), [len(x) for x in trains])
    return js.Events.from_trials([(np.concatenate(trains), sources)], len(trains))[0]


def test_a_batch_keeps_every_spike():
    batch = js.Events.from_trials([([3.0, 1.0, 1.0], [2, 0, 2]), ([], [])], channels=4)
    assert (len(batch), len(batch[0]), batch[:1].times.shape) == (2, 4, (1, 64))
    assert_trains(batch[0].to_trains(), [[1.0], [], [1.0, 3.0], []], 0)
    assert batch.counts.tolist() == [[1, 0, 2, 0], [0] * 4]
    assert repr(batch) == "Events(batch (2,), 4 channels, 3 spikes, capacity 64)"
    with pytest.raises(IndexError):
        batch[2]


@pytest.mark.slow
def test_events_go_wherever_spikes_do():
    network, given = mixed_network(0, (4, 2)), trains(0, 4, 200.0)
    desired, rule = js.Spikes.from_trains([[50.0], [90.0]]), js.OnlineRule()

    def uses(inputs):
        run = js.simulate(network, inputs, 200.0)
        return (
            run.output.times,
            js.potential(network, inputs, [20.0, 70.0], spiking=False),
            js.shortfall(network, inputs, run, [20.0, 70.0]),
            js.Model(network).predict(inputs)[0],
            rule.step(rule.init(network), inputs, desired, 200.0).network,
        )

    pairs = (uses(x) for x in (as_events(given), js.Spikes.from_trains(given, 16)))
    for ours, expected in zip(*map(jax.tree.leaves, pairs), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-5)


def test_a_traced_source_that_is_no_channel_is_not_silent():
    def sampled(source):
        inputs = js.Events(jnp.array([1.0]), source[None], 4)
        return js.potential(mixed_network(0, (4, 2)), inputs, [5.0], spiking=False)

    assert np.isnan(jax.vmap(sampled)(jnp.array([3, 4]))[:, 0, 0]).tolist() == [False, True]


_sort = jax.jit(lambda times: in_order(times, jnp.arange(len(times))))


@settings(max_examples=100)
@given(
    st.lists(st.floats(-1e5, 1e5, width=32, allow_subnormal=False), max_size=8), st.integers(0, 99)
)
def test_times_are_sorted_however_they_crowd(outliers, seed):
    rng = np.random.default_rng(seed)
    times = np.float32(np.append(rng.normal(0, 1, 300 - len(outliers)).round(seed % 4), outliers))
    times[rng.random(300) < seed / 99] = np.inf
    ordered, indices = map(np.asarray, _sort(times))
    count = np.isfinite(times).sum()
    np.testing.assert_array_equal(ordered, np.append(np.sort(times), [np.inf] * PADDING))
    np.testing.assert_array_equal(times[indices[:count]], ordered[:count])
    assert len(set(indices[:count])) == count


@pytest.mark.parametrize(
    ("trials", "cause"),
    [
        ([], "empty"),
        ([[1.0, 2.0, 3.0]], r"trials\[0\] must be a pair"),
        ([([1.0], [0, 1])], "shape"),
        ([([], []), ([np.nan], [0])], r"trials\[1\] holds a NaN"),
        ([([1.0], [3])], "from 0 to 2, but got 3"),
        ([([1.0], [-1])], "got -1"),
        ([([1.0], [0.5])], "got 0.5"),
        ([([1e9], [0])], "cannot hold"),
        ([([1.0] * 5, [0] * 5)], "increase capacity"),
    ],
)
def test_bad_trials_are_named(trials, cause):
    with pytest.raises(ValueError, match=cause):
        js.Events.from_trials(trials, channels=3, capacity=4)


def test_a_batch_or_the_wrong_channels_are_refused():
    batch = js.Events.from_trials([([1.0], [0])], channels=3)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        js.simulate(mixed_network(0, (3, 1)), batch, 9.0)
    with pytest.raises(ValueError, match="3 channels"):
        js.simulate(mixed_network(0, (4, 1)), batch[0], 9.0)

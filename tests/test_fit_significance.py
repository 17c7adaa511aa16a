"""The test for a connection, on what may be mistaken for one."""

import numpy as np
import pytest
from cells import in_bursts, poisson, with_echoes

from jaxspike._common.intervals import Intervals
from jaxspike._fitting.connections.correlogram import LAGS, Correlogram
from jaxspike._fitting.connections.effects import _mixture_quantile
from jaxspike._fitting.connections.scan import scan
from jaxspike._fitting.connections.shapes import CANDIDATE_LATENCIES
from jaxspike._fitting.likelihood.cell_data import CellData
from jaxspike._fitting.likelihood.estimate import FittedCell, first_guess, measure_effects

pytestmark = pytest.mark.slow

DURATION = 200_000.0


def effects_on(cell, inputs):
    """Fits the spikes `cell` from the `inputs`, and tests each of those."""
    data = CellData(inputs, cell, Intervals([-100, DURATION + 100]))
    return measure_effects(FittedCell.silent(len(inputs)), data, np.random.default_rng(0))


@pytest.mark.parametrize(
    "shape",
    [lambda x, _: x, lambda x, rng: in_bursts(x[::3], rng), lambda x, _: np.unique(x.round())],
    ids=["poisson", "bursts", "whole ms"],
)
def test_one_unconnected_input_in_twenty_has_p_under_a_twentieth(shape):
    rng, p, misses = np.random.default_rng(0), [], []
    for _ in range(8):
        cell, *inputs = (shape(poisson(rng, 8, DURATION), rng) for _ in range(51))
        effects = effects_on(cell, inputs)
        p += list(effects.p)
        misses += list(effects.lows * effects.highs > 0)
    assert 0.015 < np.mean(np.less(p, 0.05)) < 0.085 > np.mean(misses)
    assert min(p) > 1e-5


def test_what_mimics_a_connection_is_none():
    rng = np.random.default_rng(1)
    cell, true, sibling, follower, sorted_with, slow = (poisson(rng, 8, DURATION) for _ in range(6))
    hidden, waves = poisson(rng, 4, DURATION), poisson(rng, 1, DURATION)

    def around(times, width):
        return times + rng.normal(0, width, len(times))

    cell = np.concatenate([cell, around(hidden, 2), around(np.repeat(waves, 3), 20)])
    cell = with_echoes(cell, true, 0.1, 2.0, rng)
    is_lost = cell.searchsorted(sorted_with + 0.6) > cell.searchsorted(sorted_with - 0.6)
    inputs = [
        true,
        np.append(sibling, around(hidden, 2)),
        with_echoes(follower, cell, 0.4, 1.5, rng),
        np.append(sorted_with[~is_lost], cell[::20] + 0.03),
        np.append(slow, around(np.repeat(waves, 3), 20)),
    ]
    effects = effects_on(cell, list(map(np.sort, inputs)))
    assert effects.p[0] < 1e-20 and effects.p[1:].min() > 1e-3
    assert effects.latencies[0] == pytest.approx(2.0, abs=0.3)


def test_kernels_begin_at_once_where_a_population_shares_its_activity():
    rng = np.random.default_rng(3)
    waves = np.repeat(poisson(rng, 2, DURATION), 2)
    cell, *inputs = (np.sort(waves + rng.normal(0, 10, len(waves))) for _ in range(6))
    inputs.append(poisson(rng, 8, DURATION))
    cell = with_echoes(cell, inputs[-1], 0.2, 3.0, rng)
    delays = first_guess(CellData(inputs, cell, Intervals([0, DURATION])), rng).cell.delays
    assert not delays[:-1].any() and 2.0 < delays[-1] < 3.2


def test_inhibition_that_silences_the_cell_keeps_its_latency_despite_a_stray_spike():
    ages, expected = np.maximum(LAGS - 3, 0), 20 * np.gradient(LAGS)
    fitted = expected * np.exp(-40 * (np.exp(-ages / 12) - np.exp(-ages / 3)))
    counts = fitted + (np.arange(len(LAGS)) == LAGS.searchsorted(6))
    result = scan(Correlogram(counts, fitted, expected, np.eye(len(LAGS))))
    best = result.evidence.argmax()
    assert CANDIDATE_LATENCIES[best] == pytest.approx(3.2, abs=0.5)
    assert result.heights[best] < -10 * np.sqrt(result.variances[best])


def test_an_effect_of_uncertain_size_and_certain_sign_stays_clear_of_zero():
    shares, means, stds = np.array([[[0.8, 0.2]], [[0.1, 1.0]], [[0.01, 0.1]]])
    ends = [_mixture_quantile(shares, means, stds, level)[0] for level in (0.025, 0.975)]
    np.testing.assert_allclose(ends, [0.1 - 0.01 * 1.863, 1 + 0.1 * 1.150], atol=1e-3)


@pytest.mark.parametrize("lag", [0.5, 3.0, 14.0])
def test_a_sharp_peak_before_a_slow_hump_sets_the_latency(lag):
    rng = np.random.default_rng(2)
    source = poisson(rng, 30, DURATION)
    cell = with_echoes(poisson(rng, 0.5, DURATION), source, 0.2, lag, rng, mean_jitter=0.15)
    effects = effects_on(with_echoes(cell, source, 0.15, lag, rng, mean_jitter=12.0), [source])
    assert effects.latencies[0] == pytest.approx(lag, abs=0.1 + 0.02 * lag)

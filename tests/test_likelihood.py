"""The likelihood as a loss, and the parts of the library that fitted neurons need."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, assert_trains, trains
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxspike as js
from jaxspike import kernels
from jaxspike._common.intervals import Intervals
from jaxspike._running.stepping import crossings, crossings_in_pieces

pytestmark = pytest.mark.slow

INPUTS = [x - 20 for x in trains(0, 3, 100.0, 80.0)]
DESIRED = [np.array([12.3, 40.1, 44.4, 90.7]), np.array([55.5])]
WEIGHTS = np.array([[1.5, -1.0, 2.0], [0.5, 1.0, -0.7]])
TAUS, DELAYS = np.array([2.0, 9.0, 4.0]), np.array([[0.5, 1.5, 2.5], [3.0, 0.2, 1.0]])
HISTORY, HISTORY_TAUS, MEMORY = np.array([-3.0, 1.2, -0.6]), np.array([2.0, 6.0, 25.0]), 45.0


def fitted_kind(bias=0.3):
    """A network of the kind that `fit` builds: Alpha PSPs, a history filter and a bias."""
    ahp = kernels.Exponentials(HISTORY, HISTORY_TAUS)
    layer = js.Layer(
        WEIGHTS, DELAYS, kernels.Alpha(TAUS), ahp, threshold=0.9, refractory=2.0, bias=bias
    )
    return js.Network([layer], MEMORY)


def potential_by_hand(neuron, time, own, bias=0.3):
    """Eq 1 for one neuron of `fitted_kind`, given its `own` spikes."""
    total = bias
    for train, weight, delay, tau in zip(INPUTS, WEIGHTS[neuron], DELAYS[neuron], TAUS):
        ages = np.maximum(time - train[time - train < MEMORY] - delay, 0) / tau
        total += weight * (ages * np.exp(-ages)).sum()
    ages = time - own[(own < time) & (time - own < MEMORY)]
    return total + (np.exp(-ages[:, None] / HISTORY_TAUS) @ HISTORY).sum()


@pytest.mark.parametrize("step", [0.05, 0.9], ids=["by traces", "by the window"])
def test_the_loss_is_its_formula(step, float64):
    expected = 0.0
    for neuron, own in enumerate(DESIRED):

        def log_hazard(time, neuron=neuron, own=own):
            return (potential_by_hand(neuron, time, own) - 0.9) / 0.5 + np.log(0.04)

        edges = np.unique([*np.arange(0, 101.0), *own, *own + 2])
        for start, stop in pairwise(edges):
            if not (42 <= start < 60 or ((own <= start) & (start < own + 2)).any()):
                expected += quad(lambda x: np.exp(log_hazard(x)), start, stop, epsrel=1e-5)[0]
        expected -= sum(log_hazard(x) for x in own if not 42 <= x < 60)
    options = {"softness": 0.5, "rate": 40.0, "step": step, "observed": [(60, 200), (0, 42)]}
    loss = js.losses.negative_log_likelihood(fitted_kind(), INPUTS, DESIRED, 100.0, **options)
    assert loss == pytest.approx(expected, rel=1e-2 * step)


def central_differences(function, values):
    steps = 1e-6 * np.eye(len(values))
    return np.array([(function(values + step) - function(values - step)) / 2e-6 for step in steps])


def two_lif_layers():
    hidden = js.Layer.lif(np.abs(WEIGHTS) * 2, 8.0, 3.0, delays=DELAYS, refractory=0.5)
    options = {"adaptation": kernels.ExponentialAHP(0.2, 30.0), "bias": 0.2, "refractory": 1.3}
    feedback = js.Synapses([[0.1, -0.4], [0.3, 0.2]], 1.5)
    return js.Network([hidden, js.Layer.lif(WEIGHTS[:, :2], recurrent=feedback, **options)])


@pytest.mark.parametrize("make", [fitted_kind, two_lif_layers])
def test_the_gradient_by_every_array_matches_finite_differences(make, float64):
    values, rebuild = ravel_pytree((make(), jnp.array([0.5, 0.7]), jnp.array(40.0)))

    @jax.jit
    def loss(values):
        network, softness, rate = rebuild(values)
        options = {"softness": softness, "rate": rate, "step": 0.21}
        return js.losses.negative_log_likelihood(network, INPUTS, DESIRED, 100.0, **options)

    differences = central_differences(loss, values)
    assert_close(jax.grad(loss)(values), differences, 1e-6)
    assert make is not fitted_kind or np.all(differences)


def test_bad_arguments_of_the_loss_are_named():
    def loss(desired=DESIRED, duration=100.0, **options):
        return js.losses.negative_log_likelihood(
            fitted_kind(), INPUTS, desired, duration, **options
        )

    for options, cause in [
        ({"desired": DESIRED[:1]}, "for 2 neurons"),
        ({"softness": 0.0}, "softness"),
        ({"duration": 1e6}, "cannot hold"),
    ]:
        with pytest.raises(ValueError, match=cause):
            loss(**options)
    with pytest.raises(ValueError, match="do not trace"):
        jax.jit(lambda x: loss(duration=x))(100.0)


@pytest.mark.parametrize("bias", [0.3, 1.2])
def test_a_history_filter_and_a_bias_fire_where_their_formula_says(bias, float64):
    expected, start = [], min(x[0] for x in INPUTS)
    for neuron in range(2):
        own, times = np.empty(0), np.arange(start, 100, 0.02)
        for before, time in zip([start, *times], times):

            def excess(time, neuron=neuron, own=own):
                return potential_by_hand(neuron, time, own, bias) - 0.9

            earliest = max(before, own.max(initial=-np.inf) + 2)
            if time >= earliest and excess(time) >= 0:
                own = np.append(
                    own, earliest if excess(earliest) >= 0 else brentq(excess, earliest, time)
                )
        expected.append(own)
    assert min(map(len, expected)) > 1 and start < 0
    assert_trains(js.simulate(fitted_kind(bias), INPUTS, 100.0).output.to_trains(), expected, 1e-6)
    assert_trains(js.predict(fitted_kind(bias), INPUTS, 100.0), expected, 1e-6)


def test_spike_times_have_gradients_by_a_history_filter_and_a_bias(float64):
    values, rebuild = ravel_pytree(fitted_kind(1.2))

    @jax.jit
    def total(values):
        times = js.simulate(rebuild(values), INPUTS, 100.0, max_spikes=32).output.times
        return jnp.sin(jnp.where(times < jnp.inf, times, 0) / 9).sum()

    assert_close(jax.grad(total)(values), central_differences(total, values), 1e-5)


SPANS = st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), max_size=5)


@given(SPANS, SPANS)
def test_intervals_are_sets_of_times(first, second):
    times = np.arange(-10, 10, 0.5)

    def is_inside(spans):
        return np.array([any(start <= time < stop for start, stop in spans) for time in times])

    one, other = is_inside(first), is_inside(second)
    assert list((Intervals(first) & Intervals(second)).has(times)) == list(one & other)
    either, inside = Intervals(first) | Intervals(second), times[one | other]
    assert list(either.clock_of(times)) == list(np.arange(len(inside)) / 2)
    assert not len(inside) or list(either.time_at(either.clock_of(times))) == list(inside)


@given(st.integers(0, 1000), st.integers(1, 40), st.integers(0, 20))
def test_a_neuron_fires_the_same_however_its_time_is_cut(seed, pieces, dead):
    rng = np.random.default_rng(seed)
    excess, history = rng.normal(-0.5, 1, 400), rng.normal(-0.3, 1, 30)
    in_pieces = crossings_in_pieces(np.array_split(excess.copy(), pieces), history, dead)
    np.testing.assert_array_equal(in_pieces, crossings(excess, history, dead))


def test_observed_time_in_a_unit_that_is_no_time_is_named():
    quantities = pytest.importorskip("quantities")
    assert Intervals.checked([(1, 2)] * quantities.s, "observed").duration == 1000
    with pytest.raises(ValueError, match=r"observed.*mV"):
        Intervals.checked([(1, 2)] * quantities.mV, "observed")


def test_a_part_of_a_recording_keeps_its_labels():
    whole = js.Recording([[1.0], [2.0], [3.0]], "abc", observed=[[(0, x)] for x in (4, 5, 6)])
    for part in (whole[::-2], whole[["c", "a"]], whole[[2, 0]]):
        assert (part.labels, part, [x[0, 1] for x in part.observed]) == (["c", "a"], [3, 1], [6, 4])
    assert (whole["b"], whole[1], whole[5:]) == (2, 2, [])
    with pytest.raises(KeyError, match="no train 'x', only a, b, c"):
        whole["x"]

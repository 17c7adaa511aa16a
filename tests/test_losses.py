"""What every loss between output and desired trains must do. It finds them by their signature."""

import inspect
from functools import cache

import jax
import numpy as np
import pytest

import jaxspike as js

LOSSES = [
    name
    for name in js.losses.__all__
    if list(inspect.signature(getattr(js.losses, name)).parameters)[:3]
    == ["output", "desired", "now"]
]
OUTPUT, DESIRED, NOW = [[3.0, 21.0, 47.0], [12.0]], [[5.0, 44.0], [9.0, 30.0]], 60.0

pytestmark = pytest.mark.usefixtures("float64")


@cache
def compiled(name):
    return jax.jit(jax.value_and_grad(getattr(js.losses, name)))


def value_and_gradient(name, output=OUTPUT, desired=DESIRED, capacity=4, origin=0.0):
    output, desired = (
        js.Spikes.from_trains([np.subtract(train, origin) for train in trains], slots)
        for trains, slots in ((output, capacity), (desired, capacity + 1))
    )
    value, gradient = compiled(name)(output, desired, NOW - origin)
    return float(value), np.asarray(gradient.times)


def test_the_known_losses_are_found():
    assert {"impact_error", "van_rossum"} <= set(LOSSES)


@pytest.mark.parametrize("name", LOSSES)
def test_the_gradient_matches_finite_differences(name):
    def moved(channel, spike, step):
        output = [list(train) for train in OUTPUT]
        output[channel][spike] += step
        value, _ = value_and_gradient(name, output)
        return value

    _, gradient = value_and_gradient(name)
    for channel, train in enumerate(OUTPUT):
        for spike in range(len(train)):
            difference = (moved(channel, spike, 1e-5) - moved(channel, spike, -1e-5)) / 2e-5
            assert gradient[channel, spike] == pytest.approx(difference, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("name", LOSSES)
def test_spikes_after_now_change_nothing(name):
    output, desired = ([[*x, NOW + lag] for x in y] for y, lag in ((OUTPUT, 1), (DESIRED, 4)))
    value, gradient = value_and_gradient(name)
    later_value, later_gradient = value_and_gradient(name, output, desired)
    assert later_value == pytest.approx(value)
    np.testing.assert_allclose(later_gradient, gradient, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("name", LOSSES)
def test_padding_changes_nothing(name):
    value, gradient = value_and_gradient(name)
    padded_value, padded_gradient = value_and_gradient(name, capacity=9)
    assert padded_value == pytest.approx(value)
    np.testing.assert_allclose(padded_gradient, np.pad(gradient, ((0, 0), (0, 5))), equal_nan=False)


@pytest.mark.parametrize("name", LOSSES)
def test_the_origin_of_time_changes_nothing(name):
    """The online rule moves it, and remembered spikes then have negative times."""
    value, gradient = value_and_gradient(name)
    shifted_value, shifted_gradient = value_and_gradient(name, origin=40.0)
    assert shifted_value == pytest.approx(value)
    np.testing.assert_allclose(shifted_gradient, gradient, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
    ("output", "desired"),
    [([[], []], DESIRED), (OUTPUT, [[], []]), ([[], []], [[], []]), (OUTPUT, OUTPUT)],
    ids=["no output", "none desired", "no spikes", "equal trains"],
)
def test_edge_cases_are_finite(name, output, desired):
    value, gradient = value_and_gradient(name, output, desired)
    assert np.isfinite(value) and np.isfinite(gradient).all()


def test_an_unknown_time_or_rate_is_refused():
    for use, cause in [
        (lambda: js.losses.van_rossum(OUTPUT, DESIRED, np.nan), "now must be a time"),
        (lambda: js.losses.rate_penalty(OUTPUT, [50.0, 60.0], high=9.0), "duration must be one"),
        (lambda: js.losses.rate_penalty(OUTPUT, 60.0, low=np.inf), "low must be finite"),
        (lambda: js.losses.first_spike_cross_entropy(OUTPUT, 0, np.nan), "latest must be a time"),
    ]:
        with pytest.raises(ValueError, match=cause):
            use()

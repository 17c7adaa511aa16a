"""The paper's error for long trains and whole trials, against its sum over pairs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, spikes

import jaxspike as js
from jaxspike.losses import impact_error, summed_impact_error


def by_pairs(output, desired, now, horizon=150.0, memory=500.0):
    """Eq 7, for one channel."""
    ages = now - jnp.append(output, desired)
    counts = (ages > 1e-9) & (ages < memory)
    signs = counts * jnp.append(jnp.ones(len(output)), -jnp.ones(len(desired)))
    x = jnp.where(counts, ages, 1)
    y = x[:, None]
    return signs @ (x * y / (x + y) ** 2 * jnp.exp(-(x + y) / horizon)) @ signs


def summed_by_pairs(output, desired, lag=1.0, **options):
    times = jnp.append(output, desired)
    errors = jax.vmap(lambda x: by_pairs(output, desired, x + lag, **options))
    return jnp.where(times < jnp.inf, errors(jnp.where(times < jnp.inf, times, 0)), 0).sum()


def compare(loss, reference, output, desired):
    """A loss and its gradients by both sets of times, against a `reference` for one channel."""

    def of_times(output, desired):
        return loss(js.Spikes(output), js.Spikes(desired))

    def over_channels(output, desired):
        return jax.vmap(reference)(output, desired).sum()

    share = 1e-11 if jax.config.jax_enable_x64 else 1e-4
    actual = jax.value_and_grad(of_times, argnums=(0, 1))(output, desired)
    expected = jax.jit(jax.value_and_grad(over_channels, argnums=(0, 1)))
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(expected(output, desired))):
        assert_close(x, y, share)


def test_long_trains(either_precision):
    output, desired = (spikes(seed, 3, 6000.0, 40.0, 320).times for seed in (0, 1))
    for now in (3000.0, float(output[0, 9]) + 0.02, float(desired[1, 50])):
        compare(partial(impact_error, now=now), partial(by_pairs, now=now), output, desired)
    shuffled = np.random.default_rng(0).permutation(output, axis=1)
    in_any_order = jax.jit(lambda x: impact_error(js.Spikes(x), js.Spikes(desired), 3000.0))
    assert in_any_order(shuffled) == pytest.approx(float(in_any_order(output)), rel=1e-5)
    assert impact_error(js.Spikes(output), js.Spikes(output), 3000.0) == 0
    assert jnp.isnan(in_any_order(output.at[0, -1].set(jnp.nan)))


@pytest.mark.parametrize("options", [{}, {"lag": 5.0, "horizon": 2000.0, "memory": 60.0}])
def test_the_sum_over_a_trial(options, either_precision):
    output, desired = (spikes(seed, 3, 1200.0, 20.0, 40).times - 30 for seed in (0, 1))
    output = output.at[1].set(jnp.inf).at[2, :3].set(desired[2, :3] + jnp.array([0, 0.3, 5]))
    loss, reference = partial(summed_impact_error, **options), partial(summed_by_pairs, **options)
    compare(loss, reference, output, desired)


@pytest.mark.slow
def test_the_sum_over_a_long_trial_in_a_buffer_that_is_mostly_empty():
    output, desired = (spikes(seed, 2, 2500.0, 20.0, 151).times for seed in (0, 1))
    compare(summed_impact_error, summed_by_pairs, output, desired)
    spoilt = jax.jit(lambda x: summed_impact_error(js.Spikes(x), js.Spikes(desired)))
    assert jnp.isnan(spoilt(output.at[0, -1].set(jnp.nan)))


def test_the_sum_is_zero_for_equal_trains_and_counts_each_stray_spike():
    assert summed_impact_error([[5.0, 9.0]], [[5.0, 9.0]]) == pytest.approx(0, abs=1e-10)
    assert summed_impact_error([[], []], [[], []]) == 0
    alone = 0.25 * np.exp(-2 / 150)
    assert summed_impact_error([[5.0], []], [[], [-40.0]]) == pytest.approx(2 * alone, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", [summed_impact_error, partial(impact_error, now=9000.0)], ids=["sum", "now"]
)
def test_memory_is_linear_in_the_buffer(loss):
    def scratch(capacity):
        times = js.Spikes(jnp.zeros((2, capacity)))
        compiled = jax.jit(jax.grad(loss)).lower(times, times).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(4096) < 20 * scratch(256)

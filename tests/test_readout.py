"""A readout's mean, maximum and samples equal those of its formula, and are differentiable."""

from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, neuron, stack
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from test_derivatives import along_a_line, central_difference

import jaxspike as js

DURATION = 60.0
TAU_MEM, TAU_SYN = [20.0, 5.0, 3.0, 10.0], [5.0, 5.0, 9.0, 2.0]


def case(seed, capacity=4):
    """Spikes before time zero, tied ones and a silent neuron; a class that is only inhibited."""
    rng = np.random.default_rng(seed)
    trains = [rng.uniform(-10 * (seed % 2), DURATION, x).round(1) for x in (4, 3, 0, 2)]
    weights = rng.normal(0, 1, (4, 5))
    weights[-1] = -np.abs(weights[-1])
    return js.Readout(weights, TAU_MEM, TAU_SYN), js.Spikes.from_trains(
        [*trains, trains[0]], capacity
    )


def potentials_of(readout, spikes):
    return js.simulate(js.Network([], readout=readout), spikes, DURATION).readout


def by_hand(readout, spikes, index):
    """One class's potential as a function of time, and the times between which it is smooth."""
    tau_mem, tau_syn = TAU_MEM[index], TAU_SYN[index]
    times = np.concatenate(spikes.to_trains())
    weights = np.repeat(np.asarray(readout.weights[index]), np.asarray(spikes.counts))

    def potential(time):
        age = np.maximum(time - times, 0)
        if tau_mem == tau_syn:
            return weights @ (age / tau_mem * np.exp(-age / tau_mem))
        shapes = np.exp(-age / tau_mem) - np.exp(-age / tau_syn)
        return weights @ shapes * tau_syn / (tau_mem - tau_syn)

    return potential, np.unique(np.clip([0, *times, DURATION], 0, DURATION))


def mean_by_hand(potential, edges, decay=np.inf):
    def integral(function):
        return sum(quad(function, start, stop)[0] for start, stop in pairwise(edges))

    weighted = integral(lambda time: potential(time) * np.exp(-time / decay))
    return weighted / integral(lambda time: np.exp(-time / decay))


def maximum_by_hand(potential, edges):
    peaks = [
        -minimize_scalar(lambda time: -potential(time), bounds=gap, options={"xatol": 1e-9}).fun
        for gap in pairwise(edges)
    ]
    return max(*peaks, *map(potential, edges))


@pytest.mark.parametrize("capacity", [4, pytest.param(2048, marks=pytest.mark.slow)])
def test_each_summary_is_exact(capacity, float64):
    for seed in range(6):
        readout, spikes = case(seed, capacity)
        ours, times = potentials_of(readout, spikes), [33.3, -4.0, 70.0, 33.3, 0.0]
        mean, early = ours.mean(), ours.mean(decay=25.0)
        highest, sampled = ours.max(), ours.at(times)
        for index in range(4):
            potential, edges = by_hand(readout, spikes, index)
            assert mean[index] == pytest.approx(mean_by_hand(potential, edges), abs=1e-10)
            assert early[index] == pytest.approx(mean_by_hand(potential, edges, 25.0), abs=1e-10)
            assert highest[index] == pytest.approx(maximum_by_hand(potential, edges), abs=1e-10)
            np.testing.assert_allclose(sampled[index], list(map(potential, times)), atol=1e-12)


@pytest.mark.slow
def test_two_derivatives_match_finite_differences(float64):
    readout, spikes = case(1, 2048)
    is_spike = spikes.times < np.inf
    # Tied spikes, and a spike at a sample, would be kinks.
    times = jnp.where(is_spike, spikes.times, 0) + 0.01 * jnp.arange(5)[:, None] + 0.001

    def loss(arguments):
        readout, times = arguments
        ours = potentials_of(readout, js.Spikes(jnp.where(is_spike, times, jnp.inf)))
        return (ours.mean(decay=25.0) + ours.max() ** 2 + ours.at([20.0, 50.0]).prod(1)).sum()

    line = along_a_line(loss, (readout, times))
    with_curvature = jax.jit(lambda x: jax.jvp(jax.value_and_grad(line), (x,), (1.0,)))
    (_, reverse), (_, curvature) = with_curvature(0.0)
    slope, bend = central_difference(lambda x: np.array(with_curvature(x)[0]))
    assert_close(reverse, slope, 1e-6)
    assert_close(curvature, bend, 1e-5)


@pytest.mark.parametrize(("tau_syn", "decay"), [(5.0, None), (5.0, 25.0), (20.0, 25.0)])
def test_shared_time_constants_give_the_derivatives_of_separate_ones(tau_syn, decay, float64):
    readout, spikes = case(1)

    def derivatives(shape):
        def loss(shift):
            times = spikes.times - 15 + shift * jnp.arange(5)[:, None]  # some before time zero
            taus = jnp.full(shape, 20.0 + shift), jnp.full(shape, tau_syn + 2 * shift)
            ours = potentials_of(js.Readout(readout.weights, *taus), js.Spikes(times))
            return (ours.mean(decay) ** 2).sum()

        return jax.jit(lambda x: jax.jvp(jax.value_and_grad(loss), (x,), (1.0,)))(0.0)

    np.testing.assert_allclose(derivatives(()), derivatives((4,)), rtol=1e-9)


@pytest.mark.slow
def test_a_batch_with_a_silent_trial():
    readout, spikes = case(0)
    batch = stack([potentials_of(readout, x) for x in (spikes, js.Spikes.from_trains([[]] * 5, 4))])

    def summaries(ours):
        return jnp.stack([ours.mean(), ours.max(), ours.at([30.0])[..., 0]], -1)

    np.testing.assert_allclose(
        summaries(batch)[0], summaries(potentials_of(readout, spikes)), atol=1e-6
    )
    assert not summaries(batch)[1].any()
    gradient = jax.grad(lambda x: summaries(x).sum())(batch)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


@pytest.mark.slow
def test_it_reads_the_last_layer_and_is_saved(tmp_path):
    network = js.Network(neuron().layers, readout=js.Readout([[2.0], [-1.0]], 10.0, 5.0))
    js.Model(network).save(tmp_path / "model.npz")
    run = js.simulate(js.Model.load(tmp_path / "model.npz").network, [[1.0]], 100.0)
    assert run.output.counts.tolist() == [1]
    np.testing.assert_allclose(run.readout.max(), [0.5, 0], atol=1e-6)
    assert js.simulate(neuron(), [[1.0]], 100.0).readout is None
    with pytest.raises(ValueError, match="readout"):
        js.simulate(
            eqx.tree_at(lambda x: x.readout.tau_mem, network, jnp.array(-1.0)), [[1.0]], 100.0
        )


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: js.Readout([1.0]), "weights"),
        (lambda: js.Readout([[1.0]], tau_mem=[1.0, 2.0]), "tau_mem"),
        (lambda: js.Readout([[1.0]], tau_syn=-1), "tau_syn"),
        (lambda: js.Network(neuron().layers, readout=js.Readout([[1.0, 1.0]])), "expects 2"),
        (lambda: js.Network(neuron().layers, readout=[[1.0]]), "must be a Readout"),
        (lambda: potentials_of(*case(0)).mean(decay=0.0), "decay"),
        (lambda: potentials_of(*case(0)).at([np.nan]), "times"),
    ],
)
def test_bad_input_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()

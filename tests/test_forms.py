"""The state form against the window form, in float64. Each is the other's test.

Compiling takes far longer than running, so the cases of a family differ only in their values.
"""

from contextlib import nullcontext
from functools import cache
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import accelerator, window_form

import jaxspike as js
from jaxspike._engine.groups import Group
from jaxspike._engine.layers import group_potential

SIZE, CHANNELS, CAPACITY, MEMORY = 40, 6, 128, 60.0
SHORT, LONG = 50.0, 150.0  # trials in which nothing is forgotten, and much is
PEAK = 0.25  # of the PSP with time constants of 10 and 5 ms


def layer(weights, delays=0.5, feedback=0.0, lag=1.0, taus=(10.0, 5.0), refractory=0.0):
    """Small matrices fill the corner of the usual size."""

    def matrix(value, columns):
        value = np.atleast_2d(value)
        return np.pad(value, [(0, SIZE - len(value)), (0, columns - value.shape[1])])

    tau_mem, tau_syn, refractory = (np.full(SIZE, x) for x in (*taus, refractory))
    return js.Layer.lif(
        matrix(weights, CHANNELS),
        tau_mem,
        tau_syn,
        threshold=np.ones(SIZE),
        refractory=refractory,
        delays=np.full((SIZE, CHANNELS), delays),  # whole, so that the cases can be stacked
        recurrent=js.Synapses(matrix(feedback, SIZE), np.full((SIZE, SIZE), lag)),
    )


def events(times, sources):
    return js.Events.from_trials([(times, sources)], CHANNELS, CAPACITY)[0]


def random_case(seed, duration=SHORT, delays=0.5, lag=1.0, grid=None, **options):
    """A pair of numbers as a delay is a range, from which each synapse draws its own."""
    rng = np.random.default_rng(seed)
    delays, lag = (
        rng.uniform(*x, (SIZE, columns)) if np.ndim(x) else x
        for x, columns in ((delays, CHANNELS), (lag, SIZE))
    )
    times = rng.uniform(-5, duration, 50)
    tau_mem = rng.uniform(4, 20, SIZE)
    # A third of the neurons have equal time constants, and a third nearly equal ones.
    tau_syn = np.choose(np.arange(SIZE) % 3, [tau_mem, tau_mem * (1 + 1e-9), rng.uniform(2, 8)])
    weights, feedback = rng.normal(0.3, 1, (SIZE, CHANNELS)), rng.normal(-0.05, 0.15, (SIZE, SIZE))
    return (
        layer(weights, delays, feedback, lag, (tau_mem, tau_syn), **options),
        events(times if grid is None else grid * np.round(times / grid), rng.integers(6, size=50)),
        duration,
    )


def edge_cases(route, copies=1):
    """Each with the number of spikes that it must give. A last synapse may get its own delay.

    With many `copies` of the neuron, a CPU takes their first steps together.
    """
    delays = np.full((SIZE, CHANNELS), 0.5)
    delays[-1, -1] += route == "many delays"
    crossing = -10 * np.log(0.5 + np.sqrt(0.25 - 1 / 4.5))  # of a weight of 4.5
    cases = {
        "a peak just above": ([(1 + 1e-8) / PEAK], [3.0], [0], 1),
        "a peak just below": ([(1 - 1e-8) / PEAK], [3.0], [0], 0),
        "inhibition just after a crossing": ([4.5, -1e3], [0.0, crossing + 1e-9], [0, 1], 1),
        "inhibition just before one": ([4.5, -1e3], [0.0, crossing - 1e-9], [0, 1], 0),
        "ties that cancel": ([1e3, -1e3], [2.0] * 100, [0] * 50 + [1] * 50, 0),
        "ties that add up": ([0.045], [2.0] * 100, [0] * 100, 1),
        "a crowd of arrivals": ([0.045], 2 + np.arange(100) * 1e-4, [0] * 100, 1),
        "a burst": ([400.0 / copies], [1.0], [0], None),
        "ties just before one": ([4.5, 1e3, -1e3], [0.0, *[crossing - 0.01] * 2], [0, 1, 2], 1),
        "no input": ([9.0], [], [], 0),
    }
    return {
        f"{name}, {route}, {copies} of them": (
            (layer([weights] * copies, delays), events(times, sources), SHORT),
            count and count * copies,
        )
        for name, (weights, times, sources, count) in cases.items()
    }


RANDOM = {
    "one delay": {},
    "no delay, tied arrivals": {"delays": 0.0, "grid": 2.0},
    "a delay on each synapse": {"delays": (0, 30), "lag": (1, 10)},
    "delays shorter than any slab": {"delays": (0, 1e-3), "lag": (1e-6, 1e-3)},
    "one short delay": {"lag": 1e-3},
    "short and long delays": {"delays": (0, 70), "lag": (1e-3, 30), "duration": LONG},
    "refractory": {"refractory": 6.0},
    "forgetting": {"duration": LONG},
    "forgetting, refractory": {"duration": LONG, "refractory": 4.0, "delays": (0, 8)},
}


@cache
def cases():
    randoms = {
        f"{name}, seed {seed}": (random_case(seed, **options), None)
        for name, options in RANDOM.items()
        for seed in range(3)
    }
    released = layer([9.0, -400.0]), events([58.0, 1.0], [0, 1]), LONG
    jump = {"a spike as inhibition is forgotten": (released, None)}
    edges = edge_cases("one delay") | edge_cases("many delays") | edge_cases("one delay", 10)
    volley = layer(np.full((SIZE, 1), 4.5)), events([1.0], [0]), SHORT
    return randoms | edges | jump | {"all neurons at once": (volley, SIZE)}


def unchanged(layer):
    return layer


def feedforward(layer):
    return eqx.tree_at(lambda x: x.recurrent, layer, None)


def three_traces(layer):
    feedback = js.Synapses(
        layer.recurrent.weights / 2, layer.recurrent.delays, js.kernels.Alpha(3.0)
    )
    ahp = js.kernels.ExponentialAHP(np.linspace(1, 3, SIZE), 15.0)
    options = {"threshold": 1.0, "refractory": layer.refractory, "recurrent": feedback}
    return js.Layer(layer.weights, layer.delays, layer.psp, ahp, **options)


def adaptive(layer):
    slow = [js.kernels.ExponentialAHP(np.linspace(0, 0.4, SIZE), 40.0), js.kernels.Reset(0.2, 2.0)]
    taus, feedback = jax.tree.leaves(layer.psp), layer.recurrent
    options = {"delays": layer.delays, "refractory": layer.refractory, "recurrent": feedback}
    return js.Layer.lif(layer.weights, *(x[:, 0] for x in taus), adaptation=slow, **options)


def with_bias(layer):
    bias = jnp.linspace(-0.5, 1.3, SIZE)
    return eqx.tree_at(lambda x: x.bias, layer, bias, is_leaf=lambda x: x is None)


def shared_taus(layer):
    """Then all neurons decay alike, and the kernel adds whole rows of weights."""
    options = {"delays": layer.delays, "refractory": layer.refractory}
    feedback = js.Synapses(layer.recurrent.weights, layer.recurrent.delays)
    return js.Layer.lif(layer.weights, recurrent=feedback, **options)


@cache
def results(form, change, simplified):
    def loss(network, inputs, duration):
        run = js.simulate(network, inputs, duration, max_spikes=256, simplified=simplified)
        scales = jnp.linspace(1, 2, SIZE)[:, None]
        return (scales * jnp.sin(jnp.minimum(run.output.times, duration) / 7)).sum(), run.output

    found = {}
    with form():
        gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True, allow_int=True))
        for name, ((layer, inputs, duration), _) in cases().items():
            network = js.Network([change(layer)], MEMORY)
            (by_network, by_inputs), spikes = gradient(network, inputs, duration)
            found[name] = np.asarray(spikes.times), jax.tree.leaves((by_network, by_inputs.times))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "change", "simplified"),
    [
        (window_form, unchanged, False),
        (accelerator, unchanged, False),
        (window_form, shared_taus, False),
        (window_form, feedforward, False),
        (window_form, three_traces, False),
        (window_form, adaptive, False),
        (window_form, with_bias, False),
        (window_form, unchanged, True),
    ],
)
def test_the_two_forms_agree(form, change, simplified, float64):
    ours, theirs = results(nullcontext, change, simplified), results(form, change, simplified)
    for name, (_, count) in cases().items():
        (times, gradient), (expected, expected_gradient) = ours[name], theirs[name]
        fired = np.isfinite(times).sum()
        assert fired > 1 if count is None or change is with_bias else fired == count, name
        np.testing.assert_allclose(times, expected, rtol=0, atol=1e-8, err_msg=name)
        # A grazing spike's gradient is the inverse of a slope that has lost half its digits.
        share = 1e-5 if "just above" in name else 1e-7
        for actual, desired in zip(gradient, expected_gradient, strict=True):
            tolerance = share * max(np.abs(desired).max(), 1e-3)
            np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.slow
def test_the_potentials_agree(float64):
    times = np.random.default_rng(0).uniform(-10, LONG, 30).round(1)

    def sampled(network, inputs, own, times):
        values = group_potential(Group.alone(network.layers[0]), MEMORY, inputs, own, times)
        return (values * jnp.cos(jnp.arange(values.size)).reshape(values.shape)).sum(), values

    def of_all_cases():
        gradient = jax.jit(jax.grad(sampled, (0, 2, 3), has_aux=True))
        own = np.sort(np.random.default_rng(1).uniform(0, LONG, (SIZE, 12)), 1)
        own[::2, 5:] = np.inf
        chosen = (random_case(0, **options) for options in RANDOM.values())
        return [gradient(js.Network([x]), y, own, times) for x, y, _ in chosen]

    with mock.patch.object(js.Layer, "_has_state_form", False):
        expected = jax.tree.leaves(of_all_cases())
    jax.clear_caches()
    for actual, desired in zip(jax.tree.leaves(of_all_cases()), expected, strict=True):
        np.testing.assert_allclose(actual, desired, rtol=1e-9, atol=1e-9)

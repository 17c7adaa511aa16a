import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, assert_trains, trains
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxspike as js
from jaxspike._engine.window import bounds
from jaxspike._engine.window.potential import Summands

K = js.kernels


def pulse(age, tau):
    """A leaky membrane's response to a unit current that lasts 0.1 ms."""
    return -jnp.expm1(-jnp.minimum(age, 0.1) / tau) * jnp.exp(-jnp.maximum(age - 0.1, 0) / tau)


def resonance(age, period):
    return jnp.cos(2 * jnp.pi * age / period) * jnp.exp(-((age / 12) ** 2))


# Each name begins with that of the kernel's class.
KERNELS = {
    "MacGregor": K.MacGregor,
    "MacGregor, GABA_B": lambda: K.MacGregor(1.2, 50.0, 100.0),
    "ExponentialAHP": lambda: K.ExponentialAHP(3.0, 5.0),
    "Reset": K.Reset,
    "AdaptiveAHP": lambda: K.AdaptiveAHP(K.Reset(), K.ExponentialAHP(0.2, 50.0)),
    "DoubleExponential": lambda: K.DoubleExponential(3.0, 8.0),
    "Alpha": K.Alpha,
    "Delta": K.Delta,
    "Exponentials": lambda: K.Exponentials(
        [-9.0, 30.0, -28.0, 9.0, -1.0], [3.0, 0.7, 1.5, 7.0, 20.0]
    ),
    "Exponentials, one part": lambda: K.Exponentials([2.0], [5.0]),
    "Pulse": lambda: K.Pulse(2.5, 3.0),
    "Custom, pulse": lambda: K.Custom(pulse, tau=2.5),
    "Custom, resonance": lambda: K.Custom(resonance, period=9.0),
}


def test_each_kernel_has_its_bounds_tested():
    untested = set(K.__all__) - {name.split(",")[0] for name in KERNELS}
    assert not untested, "add these to KERNELS, at the top of this file"


def lifetime_of(kernel):
    """The age at which the response has died away, found without trusting its landmarks."""
    ages = np.geomspace(1e-3, 1e6, 1000)
    sizes = np.abs(kernel(ages))
    return ages[sizes > 1e-9 * sizes.max()].max()


def assert_bounds_hold(kernel):
    """On random intervals: early ones that a `memory` cuts short, and any in the kernel's life."""
    rng, count, lifetime = np.random.default_rng(0), 8000, lifetime_of(kernel)
    is_early = np.arange(count) < count // 2
    memories = np.where(is_early, 70.0, lifetime)
    latest, longest = np.where(is_early, 63.0, lifetime), np.where(is_early, 100.0, lifetime)
    starts, lengths = 10 ** rng.uniform(-3, np.log10([latest, longest]))
    starts *= rng.choice([-1, 1], count, p=[0.3, 0.7])
    weights = rng.choice([-1.0, 1.0], count)

    @jax.jit
    @jax.vmap
    def excess(start, length, weight, memory):
        spikes = Summands((jnp.zeros(()),), (jnp.zeros(()),), weight, kernel, kernel._landmarks())
        end, times = start + length, start + length * jnp.linspace(0, 1, 200)
        line, values = bounds.line(spikes, start, end, memory), spikes.values(times, memory)
        over = (values - line.value - line.slope * (times - start)).max()
        if bounds.has_ceiling(spikes.landmarks):
            over = jnp.maximum(over, values.max() - bounds.ceiling(spikes, start, end, memory))
        return over

    over = np.asarray(excess(starts, lengths, weights, memories))
    failed = np.flatnonzero(~(over < 1e-9))
    if len(failed):
        shortest = failed[lengths[failed].argmin()]
        raise AssertionError(
            f"with a weight of {weights[shortest]:+g}, the kernel exceeds its bound in the "
            f"{lengths[shortest]:.2g} ms after the age {starts[shortest]:.4g} ms: look for a "
            "missing or wrong landmark"
        )


@pytest.mark.parametrize("name", KERNELS)
def test_the_bounds_of_the_search_hold(name, float64):
    assert_bounds_hold(KERNELS[name]())


@pytest.mark.parametrize("tau", [0.2, 5.0, 2000.0])
def test_a_missing_landmark_is_caught_at_any_age(tau, float64):
    class WithoutItsLateBend(K.Alpha):
        def _landmarks(self):
            return super()._landmarks()._replace(bends=(self._bend_at(0 * self.tau),))

    assert_bounds_hold(K.Alpha(tau))
    with pytest.raises(AssertionError, match="missing or wrong landmark"):
        assert_bounds_hold(WithoutItsLateBend(tau))


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_what_it_declares(name, float64):
    """The engine trusts these declarations, and may then never call `_shape`."""
    kernel, ages = KERNELS[name](), np.geomspace(0.01, 100, 30)
    assert kernel._is_valid(), "list the constants that may be zero or negative in `_SIGNED`"
    if isinstance(kernel, K.Delta):  # the engine adds its weight to the voltage, not the current
        assert_close(kernel(ages), np.exp(-ages / kernel._time_constants()[0]), 1e-9)
    elif (taus := kernel._time_constants()) is not None:
        assert_close(kernel(ages), K.DoubleExponential(*taus)(ages), 1e-9)
    if decays := kernel._decays():
        assert_close(kernel(ages), sum(x * np.exp(-ages / tau) for x, tau in decays), 1e-9)


def test_training_lets_only_signed_constants_cross_zero():
    network = js.Network([js.Layer([[1.0]], ahp=K.Exponentials([0.5, -1.0], [1.0, 5.0]))])
    optimizer, ones = js.trainable({"ahp": optax.sgd(2.0)}), jax.tree.map(jnp.ones_like, network)
    updates, _ = optimizer.update(ones, optimizer.init(network), network)
    ahp = optax.apply_updates(network, updates).layers[0].ahp
    np.testing.assert_allclose([ahp.amplitudes, ahp.taus], [[-1.5, -3.0], [0.001, 3.0]], 1e-4)


def test_lif_neurons_follow_their_equations(float64):
    weights, inputs = np.array([[2.5, -1.0, 2.0]]), trains(0, 3, 200.0, 80.0)
    events = sorted((time + 0.5, weights[0, x]) for x in range(3) for time in inputs[x])

    def crossing(_, state):
        return state[0] - 1

    crossing.terminal, now, state, expected = True, 0.0, np.zeros(2), []
    for time, weight in [*events, (250.0, 0)]:
        while now < time:
            options = {"events": crossing, "rtol": 1e-11, "atol": 1e-13, "max_step": 0.2}
            run = solve_ivp(
                lambda _, x: [(x[1] - x[0]) / 10, -x[1] / 3], (now, time), state, **options
            )
            now, state = run.t[-1], run.y[:, -1] * [not run.status, 1]
            expected += [now] * run.status
        state[1] += weight
    output = js.simulate(js.Network([js.Layer.lif(weights, 10.0, 3.0)]), inputs, 250.0).output
    assert len(expected) > 5
    assert_trains(output.to_trains(), [expected], 1e-7)


@pytest.mark.parametrize("gap", [0.0, 1e-12, -1e-7, 1e-5])
def test_equal_time_constants_give_the_alpha_kernel(gap, either_precision):
    ages = jnp.array([1e-3, 1.0, 10.0, 80.0])
    by_taus = jax.grad(lambda kernel: kernel(ages).sum())(K.DoubleExponential(10.0, 10.0 + gap))
    by_tau = jax.grad(lambda kernel: kernel(ages).sum())(K.Alpha(10.0)).tau
    np.testing.assert_allclose(
        K.DoubleExponential(10.0, 10.0 + gap)(ages), K.Alpha(10.0)(ages), 2e-5
    )
    assert_close(by_taus.tau_mem + by_taus.tau_syn, by_tau, 1e-4)
    assert_close(by_taus.tau_syn, (ages**2 / 2000 * jnp.exp(-ages / 10)).sum(), 1e-4)


@given(st.floats(0.5, 50), st.floats(0.5, 50), st.floats(0.01, 100))
def test_the_double_exponential_is_its_formula(membrane, synapse, age):
    if abs(membrane / synapse - 1) > 1e-3:
        expected = (
            synapse / (membrane - synapse) * (np.exp(-age / membrane) - np.exp(-age / synapse))
        )
        with jax.enable_x64():
            assert float(K.DoubleExponential(membrane, synapse)(age)) == pytest.approx(
                expected, 1e-9
            )


@pytest.mark.slow
def test_a_users_kernel_equals_the_library_one(float64):
    mine = K.Custom(lambda age, tau: age / tau * jnp.exp(-age / tau), tau=[5.0, 10.0])
    reset, inputs = K.Custom(lambda age: -jnp.exp(-age / 10)), trains(0, 2, 200.0)
    layers = (
        js.Layer([[3.0, 2.0]], psp=mine, ahp=reset),
        js.Layer([[3.0, 2.0]], psp=K.Alpha([5.0, 10.0]), ahp=K.Reset()),
    )
    runs = [js.simulate(js.Network([x]), inputs, 200.0).output.to_trains() for x in layers]
    assert len(runs[0][0]) > 5
    assert_trains(*runs, 1e-9)


def test_a_current_pulse_gives_the_exact_spikes_of_nir(shared, float64):
    current = np.loadtxt(shared / "data" / "nir" / "lif_exact.csv", delimiter=",")[:, 0]
    layer = js.Layer([[current.max()]], 0.0, K.Custom(pulse, tau=2.5), K.Reset(0.1, 2.5), 0.1, 0.0)
    output = js.simulate(js.Network([layer]), [0.1 * np.flatnonzero(current)], 100.0).output
    assert_trains(output.to_trains(), [[46.084, 51.090, 71.092, 76.091]], 6e-4)


@pytest.mark.parametrize("function", [lambda age: (age < 3) * 1.0, lambda age: jnp.log(age - 1)])
def test_a_kernel_that_the_search_cannot_bound_is_refused(function):
    with pytest.raises(ValueError, match="continuous"):
        K.Custom(function)

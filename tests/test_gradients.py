import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, flat, mixed_network, neuron, spikes, stack, trains
from test_simulate import PEAK

import jaxspike as js
from jaxspike._training.gradient_table import GradientCheck, GradientRow


def error(network, inputs, desired):
    output = js.simulate(network, inputs, 200.0, max_spikes=48).output
    return js.losses.impact_error(output, desired, 200.0)


gradient = jax.jit(jax.grad(error))


@pytest.mark.parametrize(
    "sizes", [(4, 2), (4, 3, 2), pytest.param((4, 3, 3, 2), marks=pytest.mark.slow)], ids=str
)
def test_autodiff_equals_the_analytic_rule(sizes, float64):
    for seed in range(8):
        network, inputs = mixed_network(seed, sizes), spikes(seed, 4, 200.0)
        desired = spikes(seed + 100, 2, 200.0)
        ours = gradient(network, inputs, desired)
        by_hand = js.analytic.gradient(network, inputs, desired, 200.0)
        for name in ("weights", "delays"):
            assert_close(flat(ours, name), flat(by_hand, name), 1e-9)


@pytest.mark.slow
def test_a_short_memory(float64):
    for seed in range(8):
        network, inputs = mixed_network(seed, (6, 2), memory=12.0), spikes(seed, 6, 200.0, 60.0)
        desired = spikes(seed + 100, 2, 200.0)
        ours = gradient(network, inputs, desired)
        by_hand = js.analytic.gradient(network, inputs, desired, 200.0)
        assert_close(flat(ours), flat(by_hand), 1e-9)


def test_a_spike_released_by_forgetting_moves_with_the_forgotten_input(float64):
    network = js.Network([js.Layer([[9.0, -40.0]])], memory=10.0)

    def time(inputs):
        return js.simulate(network, inputs, 50.0).output.times[0, 0]

    value, by_inputs = jax.value_and_grad(time)(js.Spikes.from_trains([[6.0], [0.0]]))
    assert value == pytest.approx(10.0)
    assert by_inputs.times.ravel().tolist() == [0, 1]


def test_input_times_match_finite_differences(float64):
    network, inputs, desired = mixed_network(1, (4, 2)), spikes(1, 4, 200.0), spikes(2, 2, 200.0)
    direction = np.random.default_rng(0).normal(size=inputs.times.shape)
    moved = jax.jit(lambda h: error(network, js.Spikes(inputs.times + h * direction), desired))
    assert_close(jax.grad(moved)(0.0), (moved(1e-6) - moved(-1e-6)) / 2e-6, 1e-5)


@pytest.mark.slow
def test_vmap_over_64_networks_equals_64_runs(float64):
    def run(network, inputs, desired):
        times = js.simulate(network, inputs, 200.0, max_spikes=48).output.times
        return times, jax.grad(error)(network, inputs, desired)

    cases = [
        (mixed_network(seed, (4, 3, 2)), spikes(seed, 4, 200.0), spikes(seed + 99, 2, 200.0))
        for seed in range(64)
    ]
    cases[5] = (cases[5][0], js.Spikes.from_trains([[]] * 4, 24), cases[5][2])
    together, alone = jax.jit(jax.vmap(run))(*stack(cases)), jax.jit(run)
    apart = stack([alone(*case) for case in cases])
    assert np.isinf(together[0][5]).all()
    assert np.isfinite(together[0]).any((1, 2)).sum() > 55
    for ours, theirs in zip(jax.tree.leaves(together), jax.tree.leaves(apart)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11, equal_nan=False)


@pytest.mark.slow
def test_everything_lowers_for_cuda_without_callbacks():
    network, inputs, desired = mixed_network(0, (4, 3, 2)), spikes(0, 4, 99.0), spikes(1, 2, 99.0)
    rule = js.OnlineRule()
    programs = [
        lambda net: js.simulate(net, inputs, 200.0).output.times,
        lambda net: jax.grad(error)(net, inputs, desired).layers[0].weights,
        lambda net: rule.step(rule.init(net), inputs, desired, 200.0).network.layers[0].weights,
    ]
    for program in programs:
        exported = jax.export.export(jax.jit(jax.vmap(program)), platforms=["cuda"])
        text = exported(stack([network, network])).mlir_module()
        assert "stablehlo.while" in text
        assert "custom_call" not in text


class TestImpactError:
    def of(self, output, desired, now=100.0):
        trains = js.Spikes.from_trains([output], 4), js.Spikes.from_trains([desired], 4)
        value, by_times = jax.value_and_grad(js.losses.impact_error)(*trains, now)
        assert np.isfinite(value)
        assert np.isfinite(by_times.times).all()
        return value, by_times.times[0]

    def test_identical_trains(self, either_precision):
        value, by_times = self.of([3.0, 50.0, 51.0, 99.0], [3.0, 50.0, 51.0, 99.0])
        assert 0 <= value < 1e-6
        assert np.abs(by_times).max() < 1e-6

    def test_empty_trains(self, either_precision):
        assert self.of([], [])[0] == 0
        assert self.of([], [70.0])[0] == pytest.approx(np.exp(-60 / 150) / 4)
        assert self.of([70.0], [])[0] == pytest.approx(np.exp(-60 / 150) / 4)

    @pytest.mark.parametrize("now", [0.0, 100.0])
    def test_a_spike_at_now_or_just_before(self, now, either_precision):
        just_before = float(jnp.nextafter(now, -1.0))
        for output in ([now], [just_before]):
            for desired in ([now], [just_before], [now - 1]):
                assert self.of(output, desired, now)[0] >= 0

    def test_it_follows_eq_8(self, float64):
        output, desired = [3.0, 50.0, 51.0, 99.0], [10.0, 60.0]
        by_hand = js.analytic.error_gradient(output, desired, 100.0)
        assert_close(self.of(output, desired)[1], by_hand, 1e-12)


class TestChecker:
    @pytest.mark.slow
    def test_a_users_loss_on_a_hidden_layer_and_all_constants(self):
        def loss(run):
            return sum(jnp.sin(jnp.minimum(layer.times, 200) / 9).sum() for layer in run.layers)

        names = ("weights", "delays", "alpha", "beta", "tau", "amplitude", "threshold")
        network, inputs = mixed_network(0, (3, 2, 1)), trains(0, 3, 150.0)
        check = js.check_gradient(network, inputs, 150.0, loss=loss, parameters=names, max_rows=99)
        assert check.passed
        assert check.analytic_error < 1e-9
        assert len(check.rows) == 49
        assert "layers[0].psp.tau[1, 2]" in str(check)

    def test_a_wrong_gradient_fails(self):
        def loss(run):
            time = run.output.times[0, 0]
            return time + jax.lax.stop_gradient(time)

        check = js.check_gradient(neuron(), [[1.0]], 50.0, loss=loss)
        assert not check.passed
        assert check.finite_error == pytest.approx(1)

    @pytest.mark.slow
    @pytest.mark.parametrize(("excess", "word"), [(1e-8, "removed"), (-1e-8, "created")])
    def test_it_says_when_a_spike_comes_or_goes(self, excess, word, float64):
        check = js.check_gradient(neuron((1 + excess) / PEAK), [[1.0]], 50.0, [[9.0]])
        assert f"{word} a spike" in check.rows[0].note
        assert check.rows[1].note == ""

    @pytest.mark.slow
    @pytest.mark.parametrize(("excess", "start"), [(1e-5, 0.0), (1.0, 1e7)])
    def test_the_step_suits_a_grazing_spike_and_a_late_one(self, excess, start, float64):
        case = neuron((1 + excess) / PEAK), [[start]], start + 50.0, [[start + 9.0]]
        check = js.check_gradient(*case)
        assert check.passed
        assert not any(row.note for row in check.rows)

    @pytest.mark.slow
    def test_a_loss_on_the_readout(self):
        network = js.Network(neuron().layers, readout=js.Readout([[2.0]]))
        check = js.check_gradient(network, [[1.0]], 20.0, loss=lambda run: run.readout.mean()[0])
        assert check.passed
        assert [row.analytic is None for row in check.rows] == [False, False, True]

    @pytest.mark.parametrize(
        ("errors", "verdict"),
        [
            ((2e-9, 3e-7), "from the analytic rule by 2.0e-09 and from finite differences by 3.0e"),
            ((None, 3e-7), "differs from finite differences by 3.0e-07 of the largest entry"),
            ((2e-9, None), "differs from the analytic rule by 2.0e-09 of the largest entry"),
            ((None, None), "nothing to compare"),
        ],
    )
    def test_the_verdict_names_only_what_was_compared(self, errors, verdict):
        rows = (GradientRow("weight", autodiff=1.0, analytic=None, finite=1.0, note=""),)
        assert verdict in str(GradientCheck(rows, *errors, passed=False)).splitlines()[-1]

    def test_a_silent_network_does_not_pass(self):
        check = js.check_gradient(neuron(0.1), [[1.0]], 50.0, [[9.0]])
        assert not check.passed
        assert "every derivative is zero" in str(check)

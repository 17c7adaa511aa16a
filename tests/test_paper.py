"""The paper's equations against their definitions, and its experiments at a small size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, flat, neuron
from scipy.integrate import dblquad

import jaxspike as js
from jaxspike import experiments
from jaxspike._cli.main import main
from jaxspike._io.checkpoint import Checkpoint
from jaxspike.experiments import _inhibition, _pair_workers, _train_pairs, _two_layers
from jaxspike.experiments._networks import firing_rates
from jaxspike.experiments._poisson_queue import INPUT_SEGMENT, poisson_queue


def test_the_closed_form_is_the_integral_of_eq_5(float64):
    output, desired = np.array([3.0, 40.0, 210.0]), np.array([8.0, 35.0])

    def squared_difference(beta, tau):
        def impact(ages):
            return np.exp(-beta / ages - ages / tau).sum() / tau

        return (impact(desired) - impact(output)) ** 2

    integral = dblquad(squared_difference, 0, 150, 0, np.inf, epsabs=1e-10)[0]
    error = js.losses.impact_error([-output], [-desired], 0.0)
    assert float(error) == pytest.approx(integral, rel=1e-7)


@pytest.mark.slow
def test_the_simplified_rule_departs_only_in_bursts(float64):
    def gradient(weight, simplified):
        def error(network):
            run = js.simulate(network, [[0.0, 100.0, 200.0]], 230.0, simplified=simplified)
            return js.losses.impact_error(run.output, [[4.0, 103.0, 205.0]], 230.0)

        return flat(jax.grad(error)(neuron(weight)))

    def gradient_in_a_burst(simplified):
        def third_spike(network):
            return js.simulate(network, [[0.0]], 99.0, simplified=simplified).output.times[0, 2]

        return flat(jax.grad(third_spike)(neuron(25.0, ahp=js.kernels.ExponentialAHP(1.0, 5.0))))

    assert_close(gradient(8.0, simplified=True), gradient(8.0, simplified=False), 1e-9)
    ratio = gradient_in_a_burst(simplified=True) / gradient_in_a_burst(simplified=False)
    assert abs(ratio - 1) > 0.2


@pytest.mark.slow
def test_the_simplified_rule_online(float64):
    network, inputs = neuron(25.0, ahp=js.kernels.ExponentialAHP(1.0, 5.0)), [[0.0]]
    trained = js.learn(network, inputs, [[]], 99.0, js.capped_step(1e9), simplified=True).network
    times = js.simulate(network, inputs, 99.0).output.to_trains()[0] + 1

    def errors(network, simplified):
        output = js.simulate(network, inputs, 99.0, simplified=simplified).output
        return sum(js.losses.impact_error(output, [[]], now) for now in times)

    simplified = flat(jax.grad(errors)(network, simplified=True))
    full = flat(jax.grad(errors)(network, simplified=False))
    assert_close(25 - flat(trained), simplified, 1e-7)
    assert abs(simplified / full - 1) > 0.1


@pytest.mark.parametrize("on_device", [False, True])
def test_sinusoidal_input(on_device):
    trains = experiments.poisson(4, 8e5, sinusoidal=True)
    if on_device:
        keys, duration = jax.random.split(jax.random.key(0), 100), jnp.float32(INPUT_SEGMENT)
        draw = jax.vmap(lambda key: poisson_queue(key, 4, duration, rate=10.0, sinusoidal=True))
        times, sources = draw(keys)
        trains = [np.asarray(times)[np.isfinite(times) & (sources == x)] for x in range(4)]
    for channel, train in enumerate(trains):
        assert len(train) == pytest.approx(4000, rel=0.05)
        phase = 2 * np.pi * (train / 500 + channel / 4)
        assert [np.sin(phase).mean(), np.cos(phase).mean()] == pytest.approx([0.5, 0], abs=0.04)


def test_mape_averages_over_neurons():
    witness = js.Network([js.Layer([[1.0, 2.0], [4.0, 0.0]]), js.Layer([[1.0, -1.0]])])
    learner = js.Network([js.Layer([[1.1, 1.0], [5.0, 9.0]]), js.Layer([[1.0, -1.0]])])
    assert experiments.mape(learner, witness) == pytest.approx((0.3 + 0.25 + 0) / 3)


@pytest.mark.slow
def test_single_neurons_improve_and_a_stopped_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(_train_pairs, "_CHECKPOINT_UPDATES", 40_000)
    whole = experiments.reproduce("2b", pairs=12, seed=5).numbers
    assert (whole["pairs"], whole["improved"]) == (12, 12)
    assert whole["median_final_mape"] < 0.02

    def store_and_stop(self, state):
        store(self, state)
        raise KeyboardInterrupt

    store = Checkpoint.store
    monkeypatch.setattr(Checkpoint, "store", store_and_stop)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            experiments.reproduce("2b", pairs=12, seed=5, checkpoints=tmp_path)
    resumed = experiments.reproduce("2b", pairs=12, seed=5, checkpoints=tmp_path).numbers
    assert resumed | {"updates_per_second": 0} == whole | {"updates_per_second": 0}
    with pytest.raises(ValueError, match="other data or settings"):
        experiments.reproduce("2b", pairs=12, seed=6, checkpoints=tmp_path)


@pytest.mark.parametrize(
    ("name", "updates"), [("2d", 30_000), ("recurrent", 10_000), ("shunting", 15_000)]
)
@pytest.mark.slow
def test_learners_recover_their_witnesses(name, updates):
    assert experiments.reproduce(name, pairs=2, updates=updates).numbers["converged"] == 2


@pytest.mark.slow
def test_experiment_4_reruns_the_failures_of_3(tmp_path):
    third, fourth = (experiments.reproduce(x, pairs=4, updates=300) for x in "34")
    assert 0 < fourth.numbers["pairs"] == 4 - third.numbers["converged"] < 4
    assert list(fourth.numbers["failures"]) == list(third.numbers["failures"])
    fast, slow = (fourth.numbers["strong"][x] for x in ("10 Hz", "2 Hz"))
    assert fast["initial_mape"] == slow["initial_mape"] == pytest.approx([0.05], rel=1e-4)
    assert fast["output_rate_hz"] > 2 * slow["output_rate_hz"] > 2
    assert [path.name for path in fourth.save(tmp_path)] == ["4.json", "4.png"]


def test_the_gradient_falls_with_age():
    medians = experiments.reproduce("1d", pairs=2000).numbers["median_gradient"]
    assert (np.diff(medians) < 0).all()
    assert medians[0] > 100 * medians[-1]


@pytest.mark.slow
def test_the_remedy_keeps_the_outputs_rate():
    plain, remedied = (
        _inhibition._inhibited_pair(factor, np.random.default_rng(0), 0.0).witness
        for factor in (1.0, 4.0)
    )
    factors = np.ravel(remedied.layers[1].weights / plain.layers[1].weights)
    assert factors / factors[0] == pytest.approx([1, 1, 1, 4, 4], rel=1e-5)
    assert firing_rates(remedied) == pytest.approx(firing_rates(plain), rel=0.05)


@pytest.mark.slow
def test_a_later_command_reuses_what_an_earlier_one_trained(tmp_path, monkeypatch):
    def reproduce(name, *options):
        _two_layers.first_attempt.cache_clear()
        rates.clear()
        sizes = ["--pairs", "4", "--updates", "300", "--out", str(tmp_path)]
        assert main(["reproduce", name, *sizes, *options]) == 0
        return sorted(rates)

    def without_results(name, *options):
        for file in tmp_path.glob(f"{name}.*"):
            file.unlink()
        return reproduce(name, *options)

    def train(self, worker, indices):
        rates.append(self.training.rate)
        return untouched(self, worker, indices)

    rates, untouched = [], _pair_workers.Trainer.train
    monkeypatch.setattr(_pair_workers.Trainer, "train", train)
    monkeypatch.setenv("XDG_CACHE_HOME", "/dev/null")
    assert reproduce("3") == [10.0] * 6
    assert reproduce("4").count(10.0) == 1  # the strong pair
    assert without_results("4") == []
    for file in (tmp_path / "trained").glob("4-strong-2*"):
        file.write_bytes(b"damaged")
    assert without_results("4") == [2.0]
    assert without_results("3", "--seed", "1") == [10.0] * 6
    assert reproduce("3", "--force") == [10.0] * 6

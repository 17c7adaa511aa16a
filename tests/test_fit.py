"""`fit` on simulated cells, whose connections are known."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from cells import in_bursts, noisy_lif, poisson, with_echoes
from helpers import assert_trains

import jaxspike as js
from jaxspike._cli import main
from jaxspike._common.intervals import Intervals
from jaxspike._fitting import likelihood_steps
from jaxspike._fitting.likelihood import estimate
from jaxspike._fitting.likelihood.cell_data import CellData
from jaxspike._fitting.rules import by_likelihood

DURATION = 120_000.0
WEIGHTS = np.array([2.0, 1.4, -2.5, 0.0, 1.0, -1.5, 0.0, 1.7])
DELAYS = np.array([1.0, 6.0, 2.5, 1.0, 3.0, 5.0, 1.0, 8.5])
NAMES = list("abcdefgh")


def fit_quietly(*arguments, **options):
    """`js.fit` without a progress bar or warnings."""
    with warnings.catch_warnings(action="ignore"):
        return js.fit(*arguments, progress=False, **options)


def column(fit, name):
    """One column of the table of connections."""
    return np.array([getattr(row, name) for row in fit.connections])


def simulated(seed, weights=WEIGHTS, duration=DURATION, **options):
    """A recording of eight Poisson inputs, and of the noisy LIF cell that they drive."""
    rng = np.random.default_rng(seed)
    inputs = [poisson(rng, 15, duration) for _ in weights]
    cell = noisy_lif(inputs, weights, DELAYS, duration, rng, **options)
    return js.Recording([*inputs, cell], [*NAMES, "cell"])


@pytest.fixture(scope="module")
def recording():
    return simulated(0)


@pytest.fixture(scope="module")
def fit(recording):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return js.fit(recording, target="cell", progress=False)


def test_each_input_gets_its_own_size_sign_and_latency(fit):
    assert [row.source for row in fit.connections.connected] == list("abcefh")
    assert np.corrcoef(column(fit, "weight"), WEIGHTS)[0, 1] > 0.98
    np.testing.assert_allclose(column(fit, "delay_ms")[WEIGHTS != 0], DELAYS[WEIGHTS != 0], atol=1)
    assert list(np.sign(column(fit, "low") * column(fit, "high"))[WEIGHTS != 0]) == [1] * 6


def test_the_saved_model_gives_the_score_when_it_runs_free(fit, recording, tmp_path):
    fit.save(tmp_path)
    (predicted,), numbers = js.Model.load(tmp_path / "model.npz").predict(recording), fit.numbers
    split, end = numbers["split_ms"], max(x[-1] for x in recording)
    held_out = (x[(x >= split) & (x <= end)] for x in (predicted, recording["cell"]))
    assert js.metrics.coincidence_factor(*held_out, end - split) == pytest.approx(fit.holdout_gamma)
    assert fit.holdout_gamma > 0.4 > 0.1 > numbers["jittered_gamma"]
    assert numbers["holdout_bits_per_spike"] > 2.5


def test_the_table_is_the_same_in_the_file_and_on_the_screen(fit, tmp_path):
    pictures = [x for x in fit.save(tmp_path) if x.read_bytes().startswith(b"\x89PNG")]
    assert {x.name for x in pictures} == {"fit.png", "kernels.png", "connections.png"}
    header, *rows = csv.reader((tmp_path / "connections.csv").read_text().splitlines())
    assert header == ["source", "target", "weight", "low", "high", "delay_ms", "p"]
    assert [(*row[:2], *map(float, row[2:])) for row in rows] == fit.connections
    lines = [line.split() for line in fit.summary.splitlines()]
    for row in fit.connections:
        assert [row.source, "cell", f"{row.weight:.3f}"] in [x[:3] for x in lines]


@pytest.mark.slow
def test_the_fit_minimises_the_public_loss(fit, recording):
    """Its own sums in float32 traces, against the engine's potential of the saved network."""
    noisy, split = fit.model.noisy, fit.numbers["split_ms"]
    end, cell = max(x[-1] for x in recording), recording["cell"]
    channels = [recording[label] for label in noisy.inputs]
    loss = js.losses.negative_log_likelihood(
        noisy.network, channels, [cell], end, observed=[(split, end)]
    )
    count, rate = (cell >= split).sum(), (cell < split).sum() / split
    bits = (-loss - count * np.log(rate) + rate * (end - split)) / count / np.log(2)
    assert bits == pytest.approx(fit.numbers["holdout_bits_per_spike"], abs=0.02)


@pytest.mark.slow
def test_samples_follow_the_seed_and_the_model(fit, recording, tmp_path):
    fit.model.save(tmp_path / "model.npz")
    model = js.Model.load(tmp_path / "model.npz")
    drawn = model.sample(recording, seed=1)
    assert_trains(drawn, fit.model.sample(recording, seed=1), 0)
    assert not np.isin(model.sample(recording, seed=2)["cell"], drawn["cell"]).any()
    assert len(drawn["cell"]) == pytest.approx(len(recording["cell"]), rel=0.1)

    again = fit_quietly(recording[:-1], drawn)
    np.testing.assert_allclose(column(again, "weight"), column(fit, "weight"), rtol=0.2, atol=0.3)
    assert (
        again.numbers["rescaling_distance"] < 1.63 / again.numbers["holdout_recorded_spikes"] ** 0.5
    )
    with pytest.raises(ValueError, match="no noise to sample"):
        js.Model(model.network).sample(recording)


@pytest.mark.slow
def test_the_held_out_part_does_not_reach_the_model(fit, recording):
    cell, split = recording["cell"], fit.numbers["split_ms"]
    moved = np.where((cell > split) & (cell < cell[-1] - 60), cell + 50, cell)
    with pytest.warns(UserWarning, match="no skill in timing for 0"):
        other = js.fit(recording[:-1], [moved], window=2.0)
    for models in ((other.model, fit.model), (other.model.noisy, fit.model.noisy)):
        np.testing.assert_array_equal(*(model.network.layers[0].weights for model in models))


@pytest.mark.slow
def test_unobserved_time_counts_for_nothing(fit, recording):
    observed = [(0, 30_000), (60_000, 2 * DURATION)]
    spoilt = [
        np.append(x[(x < 30_000) | (x > 60_000)], np.arange(30_001.0, 60_000, 7)) for x in recording
    ]
    by_train = js.Recording(spoilt, recording.labels, observed=[observed] * len(spoilt))
    first, second = (
        fit_quietly(recording, target="cell", observed=observed),
        fit_quietly(by_train, target="cell"),
    )
    assert first.connections == second.connections
    assert first.holdout_gamma == second.holdout_gamma == pytest.approx(fit.holdout_gamma, abs=0.08)
    assert first.numbers["split_ms"] == pytest.approx(30_000 + 0.7 * 90_000, abs=50)


@pytest.mark.slow
def test_a_target_among_the_inputs_is_left_out_with_a_warning(fit, recording):
    with pytest.warns(UserWarning, match="among the inputs.*input cell is target cell"):
        again = js.fit(recording, recording[-1:])
    assert [row.source for row in again.connections] == NAMES
    assert again.holdout_gamma == pytest.approx(fit.holdout_gamma, abs=0.05)


@pytest.mark.slow
def test_a_rate_that_is_far_off_gets_a_warning(recording):
    cell = recording["cell"]
    tired = cell[(cell < 0.7 * DURATION) | (np.arange(len(cell)) % 4 == 0)]
    with pytest.warns(UserWarning, match="rate is far off"):
        assert "far off" in js.fit(recording[:-1], [tired]).numbers["warnings"][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either the desired trains"),
        ({"target": "cell", "desired": [[1.0]]}, "either the desired trains"),
        ({"target": "x"}, "no train 'x' to take as target, only a, b"),
        ({"target": "cell", "window": 0}, "window"),
        ({"target": "cell", "observed": [1, 2, 3]}, "pairs of times"),
        ({"target": "cell", "observed": [(5, 2)]}, "from 5 to 2 ms"),
        ({"target": "cell", "observed": [(-9, -1)]}, "does not overlap"),
        ({"target": "cell", "rule": "likelihood", "hidden": [2]}, "no hidden layers"),
        ({"desired": [[[1.0]], [[2.0]]]}, "inputs has no trials and desired has 2"),
    ],
)
def test_bad_arguments_are_named(recording, options, cause):
    with pytest.raises(ValueError, match=cause):
        js.fit(recording, **options)


@pytest.mark.slow
def test_a_stopped_fit_goes_on(fit, recording, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(by_likelihood, "best_free_run", interrupt)
        js.fit(recording, target="cell", checkpoints=tmp_path)
    monkeypatch.setattr(likelihood_steps, "fit_cell", None)
    for _ in range(2):
        resumed = js.fit(recording, target="cell", checkpoints=tmp_path)
        assert (resumed.connections, resumed.numbers) == (fit.connections, fit.numbers)
    with pytest.raises(ValueError, match="other data or settings"):
        js.fit(recording, target="cell", checkpoints=tmp_path, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1.7e12])
def test_a_cell_that_fires_at_rest_is_fitted_with_a_bias(start):
    tonic = simulated(1, -np.abs(WEIGHTS), drive=1.7, noise=0.05)
    tonic = js.Recording([train + start for train in tonic], tonic.labels)
    fit = fit_quietly(tonic, target="cell", window=4)
    assert fit.model.network.layers[0].bias > fit.model.network.layers[0].threshold
    assert fit.holdout_gamma > 0.3
    assert (column(fit, "high")[WEIGHTS != 0] < 0).all()
    for (fired,) in (fit.model.predict(tonic), fit.model.sample(tonic)):
        assert start <= fired[0] < fired[-1] <= start + DURATION
        assert len(fired) == pytest.approx(len(tonic["cell"]), rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_noise_on_a_broad_hump_does_not_make_a_kernel_begin_late(seed):
    rng = np.random.default_rng(seed)
    inputs, cell = [poisson(rng, 1, DURATION) for _ in range(20)], poisson(rng, 1, DURATION)
    for source in inputs:
        cell = with_echoes(cell, source, 0.5, 2.0, rng, mean_jitter=8.0)
    guess = estimate.first_guess(CellData(inputs, cell, Intervals([0, DURATION])), rng)
    assert guess.cell.is_smooth and guess.cell.delays.max() < 2.5


@pytest.mark.slow
def test_a_pynapple_group_brings_its_unit_and_its_observed_time(recording):
    pynapple = pytest.importorskip("pynapple")
    support = pynapple.IntervalSet([0, 60], [30, 120])
    group = pynapple.TsGroup({i: pynapple.Ts(x / 1000) for i, x in enumerate(recording)})
    fit = fit_quietly(group.restrict(support), target=8)
    plain = fit_quietly(recording, target="cell", observed=support)
    assert fit.numbers["split_ms"] == pytest.approx(30_000 + 0.7 * 90_000, abs=50)
    np.testing.assert_allclose(column(fit, "weight"), column(plain, "weight"), atol=0.1)


@pytest.mark.slow
def test_a_bursting_cell_does_not_run_away():
    rng = np.random.default_rng(2)
    source = poisson(rng, 5, DURATION)
    cell = in_bursts(
        in_bursts(with_echoes(poisson(rng, 0.3, DURATION), source, 0.1, 2, rng), rng), rng
    )
    fit = fit_quietly([source], [np.unique(cell.round(3))])
    assert len(fit.predicted[0]) < 2 * len(cell) > len(fit.model.sample([source])[0])


@pytest.mark.slow
def test_only_the_clearest_inputs_get_a_kernel_but_all_are_tested(recording, monkeypatch):
    monkeypatch.setattr(estimate, "MOST_INPUTS", 4)
    fit = fit_quietly(recording, target="cell")
    assert fit.model.network.layers[0].weights.reshape(8, -1).any(1).sum() == 4
    assert [row.source for row in fit.connections.connected] == list("abcefh")


@pytest.mark.slow
def test_repeated_trials_from_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trials = [simulated(seed, duration=1000.0) for seed in range(120)]
    rows = [
        f"{index},{label},{time!r}\n"
        for index, trial in enumerate(trials)
        for label, train in zip(trial.labels, trial)
        for time in train.tolist()
    ]
    Path("trials.csv").write_text("trial,neuron,time_ms\n" + "".join(rows))
    assert main(["fit", "trials.csv", "--trials", "--target", "cell", "--json"]) == 0
    numbers = json.loads(capsys.readouterr().out)
    assert [source for source, _ in numbers["connected"]] == list("abcefh")
    assert numbers["holdout_gamma"] > 0.4
    held_out = sum(len(trial["cell"]) for trial in trials[84:])
    assert numbers["holdout_recorded_spikes"] == held_out

    as_lists = fit_quietly([list(x[:-1]) for x in trials], [list(x[-1:]) for x in trials])
    assert as_lists.holdout_gamma == numbers["holdout_gamma"]


@pytest.mark.slow
def test_every_train_of_a_file_in_turn(tmp_path, monkeypatch, capsys):
    """A chain of three, a train by itself, one that starts late, and one that stops early."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(3)
    first, second, third, alone, late, early = (poisson(rng, 6, DURATION) for _ in range(6))
    second = with_echoes(second, first, 0.3, 2.0, rng)
    third = with_echoes(third, second, 0.3, 4.0, rng)
    trains = first, second, third, alone, late[late > 100_000], early[early < 5000]
    js.write_spikes("all.csv", js.Recording(trains, ["1st", "2nd", "3rd", "=$x$", "late", "early"]))
    assert main(["fit", "all.csv", "--target", "all", "--out", "o", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["connected"] == [["1st", "2nd"], ["2nd", "3rd"]]
    assert "no spikes to score for early" in printed.err
    assert len(Path("o/connections.csv").read_text().splitlines()) == 1 + 6 * 5
    assert main(["simulate", "o/model.npz", "all.csv", "--out", "drawn.csv", "--sample"]) == 0
    assert len(js.read_spikes("drawn.csv")["3rd"]) == pytest.approx(len(third), rel=0.2)


@pytest.mark.slow
def test_the_kalman_rule_finds_inhibition():
    weights, inputs = np.array([[5.0, -3.0, 4.0, 3.0, -2.0]]), js.experiments.poisson(5, 6e4, 20.0)
    fit = fit_quietly(
        inputs, js.predict(js.Network([js.Layer(weights, 1.0)]), inputs), rule="kalman"
    )
    layer = fit.model.network.layers[0]
    np.testing.assert_allclose(layer.weights / layer.threshold, weights, rtol=0.15)
    assert fit.holdout_gamma > 0.9


@pytest.mark.slow
def test_a_kalman_checkpoint_of_the_first_release_goes_on(tmp_path):
    stored = Path(__file__).parent / "stored" / "checkpoint-v1-fit.npz"
    (tmp_path / "kalman.npz").write_bytes(stored.read_bytes())
    inputs = [np.arange(5.0, 8000, 37.5), np.arange(9.0, 8000, 61.25)]
    fit = fit_quietly(inputs, [inputs[0][::2] + 4], rule="kalman", checkpoints=tmp_path)
    assert fit.numbers["updates"] == 75 and not (tmp_path / "kalman-signed.npz").exists()

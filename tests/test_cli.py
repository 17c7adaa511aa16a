"""The `jaxspike` command, run in this process on files in a temporary folder."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_trains

import jaxspike as js
from jaxspike._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command that must succeed, and gives the JSON that it prints."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def pair(tmp_path):
    """Two inputs and the spikes of a neuron that they drive, also in in.csv and wanted.csv."""
    inputs = js.experiments.poisson(2, 40000.0, 15.0)
    desired = js.predict(js.Network([js.Layer([[5.5, 3.0]], 1.0)]), inputs)
    js.write_spikes(tmp_path / "in.csv", js.Recording(inputs, ["left", "right"]))
    js.write_spikes(tmp_path / "wanted.csv", js.Recording(desired, ["cell"]))
    return inputs, desired


def test_demo(run, tmp_path):
    numbers = run("demo")
    assert numbers["initial_mape"] > 0.3
    assert numbers["final_mape"] < 0.05
    assert (tmp_path / "out/demo/demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_fit_then_simulate(run, pair):
    numbers = run("fit", "in.csv", "wanted.csv", "--out", "fitted", "--rule", "paper")
    assert numbers["holdout_gamma"] > numbers["relay_gamma"] + 0.1
    run("simulate", "fitted/model.npz", "in.csv", "--out", "predicted.csv")
    predicted = js.read_spikes("predicted.csv")
    assert predicted.labels == ["cell"]
    assert_trains(predicted, js.predict(js.Model.load("fitted/model.npz").network, pair[0]), 0)


@pytest.mark.slow
def test_the_held_out_part_does_not_reach_the_fit(pair):
    inputs, (desired,) = pair
    desired = desired[desired < inputs[0][-1]]
    fits = [js.fit(inputs, [x], rule="paper") for x in (desired, desired[desired < 29000])]
    np.testing.assert_array_equal(*(x.model.network.layers[0].weights for x in fits))


@pytest.mark.slow
def test_fit_a_real_pair(run, shared):
    file = next((shared / "data" / "retina_lgn").glob("*_214_*"))
    sources = f"{file}:retina", f"{file}:lgn"
    numbers = run("fit", *sources, "--unit", "s", "--out", "fitted", "--rule", "paper")
    assert numbers["relay_gamma"] == pytest.approx(0.475, abs=1e-3)
    assert numbers["holdout_gamma"] > 0.3


def test_inspect(run, pair):
    numbers, times = run("inspect", "in.csv"), np.concatenate(pair[0])
    expected = {"trains": 2, "spikes": len(times), "first_ms": times.min(), "last_ms": times.max()}
    assert numbers.items() >= expected.items()


@pytest.mark.slow
def test_gradcheck(run):
    numbers = run("gradcheck")
    assert numbers["passed"]
    assert len(numbers["rows"]) == 16


@pytest.mark.slow
def test_gradcheck_finds_a_time_at_which_the_model_fires(run):
    js.Model(js.Network([js.Layer([[3.0]])])).save("weak.npz")
    js.write_spikes("burst.csv", [[0.0, 2000.0, 2001.0, 2002.0]])
    numbers = run("gradcheck", "weak.npz", "burst.csv")
    assert numbers["passed"]
    assert 1700 < numbers["start_ms"] < 2000


@pytest.mark.slow
def test_a_model_that_fires_without_input_needs_a_duration(run, capsys):
    js.Model(js.Network([js.Layer.lif([[0.0]], bias=2.0)])).save("driven.npz")
    js.write_spikes("in.csv", [[1.0, 2.5]])
    arguments = ["simulate", "driven.npz", "in.csv", "--out", "out.csv"]
    assert main(arguments) != 0 and "give a duration" in capsys.readouterr().err
    assert run(*arguments, "--duration", 100)["spikes"] == 14


def test_inspect_says_how_it_read_several_files(run):
    for thread, row in enumerate(("1 4 0.05", "2 9 0")):
        Path(f"n-4-{thread}.dat").write_text(f"sender time_step time_offset\n{row}\n")
    numbers = run("inspect", "n-4-0.dat", "n-4-1.dat", "--time-step", 0.5)
    assert (numbers["labels"], numbers["first_ms"], numbers["last_ms"]) == (["1", "2"], 1.95, 4.5)
    assert "n-4-1.dat: the neuron is 'sender', by its heading" in numbers["reading"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("inspect missing.csv", "no file missing.csv"),
        ("inspect in.csv --unit s", "unit given"),
        ("fit in.csv wanted.csv --out new --holdout 1", "holdout"),
        ("fit in.csv wanted.csv --out new --hidden 0", "hidden"),
        ("fit in.csv wanted.csv --out in.csv", "not a writable folder"),
        ("simulate in.csv in.csv --out new.csv", "not a jaxspike model"),
        ("simulate model.npz in.csv --out new.csv", "no inputs"),
        ("simulate model.npz wanted.csv --out in.csv", "--force"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(run, pair, capsys, tmp_path, line, cause):
    js.Model(js.Network([js.Layer([[9.0]])])).save("model.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(line.split()) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert cause in printed.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_importing_changes_no_jax_setting():
    code = "import jax; a = dict(jax.config.values); import jaxspike; assert a == jax.config.values"
    subprocess.run([sys.executable, "-c", code], check=True)

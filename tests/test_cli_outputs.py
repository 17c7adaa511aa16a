"""Commands that share a folder, at once or in turn, lose nothing without `--force`.

The experiment is a stand-in, which can stop or start another command while it is under way.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from jaxspike._cli import main
from jaxspike._io.report import new_figure
from jaxspike.experiments import _reproduce


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs `reproduce`, and gives its exit status. `meanwhile` is called in the experiment."""
    actions = []

    def experiment(request):
        state = request.checkpoints / "state.npz"
        was_resumed = state.exists()
        state.touch()
        measured = request.measure(lambda: np.random.default_rng().random(1))
        if actions:
            actions.pop()()
        figure = new_figure(1, 1)
        return request.describe("", "", figure, was_resumed=was_resumed, measured=measured)

    def run(line, meanwhile=None):
        actions.extend([meanwhile] if meanwhile else [])
        return main(["reproduce", *line.split()])

    monkeypatch.chdir(tmp_path)
    for name in _reproduce.EXPERIMENTS:
        monkeypatch.setitem(_reproduce.EXPERIMENTS, name, _reproduce._Experiment(experiment))
    return run


def stop():
    raise KeyboardInterrupt


def result(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("options", ["", "--force", "--resume"])
def test_two_runs_at_once_get_a_default_folder_each(run, options):
    assert run("3 --seed 1", lambda: run(f"3 --seed 2 {options}")) == 0
    assert [result(f"out/{x}/3.json")["seed"] for x in ("3", "3-2")] == [1, 2]


@pytest.mark.parametrize("options", ["", "--force", "--resume"])
def test_a_run_that_is_under_way_keeps_its_folder(run, options, capsys):
    assert run("3 --out here --seed 1", lambda: run(f"3 --out here {options}")) == 0
    assert "another run is writing to here" in capsys.readouterr().err
    assert result("here/3.json")["seed"] == 1


def test_a_result_that_appears_during_a_run_stays(run, capsys):
    assert run("all --out here", lambda: run("3 --out here --seed 1")) == 2
    assert "3.json exists" in capsys.readouterr().err
    assert [path.name for path in Path("here").glob("*.json")] == ["3.json"]
    assert result("here/3.json")["seed"] == 1
    assert run("all --out here --resume --force") == 0
    assert result("here/1b.json")["was_resumed"] and result("here/3.json")["seed"] == 0


@pytest.mark.parametrize("stopped", ["3 --force", "4"])
def test_resuming_overwrites_no_result(run, stopped):
    assert run("3 --out here --seed 1") == 0
    assert run(f"{stopped} --out here", stop) == 130
    assert run("3 --out here --resume") == 2
    assert result("here/3.json")["seed"] == 1


def test_a_stopped_run_is_found_among_the_default_folders(run, capsys):
    assert (run("3"), run("3", stop), run("3 --force"), run("3 --resume")) == (0, 130, 0, 0)
    resumed = [result(f"out/{x}/3.json")["was_resumed"] for x in ("3", "3-2", "3-3")]
    assert resumed == [False, True, False] and not any(Path().glob("out/*/*.checkpoints"))
    assert (run("3", stop), run("3", stop), run("3 --resume")) == (130, 130, 2)
    assert "out/3-4, out/3-5: say which" in capsys.readouterr().err


def test_a_stopped_run_is_discarded_only_by_force(run):
    assert (run("3 --out here", stop), run("3 --out here")) == (130, 2)
    assert run("3 --out here --force") == 0
    assert not result("here/3.json")["was_resumed"]


def test_force_measures_again(run):
    def measured(options=""):
        assert run(f"3 --out here {options}") == 0
        numbers = result("here/3.json")
        for file in Path("here").glob("3.*"):
            file.unlink()
        return numbers["measured"]

    assert measured() == measured() != measured("--force") == measured()


@pytest.mark.parametrize("options", ["", "--out a/b"])
def test_a_refused_run_leaves_no_folder(run, options):
    assert run(f"3 --pairs 0 {options}") == 2
    assert not any(Path().iterdir())

"""Runs the code in the README, the manual, the notebooks and the examples."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxspike._cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [x for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```" in x.read_text()]
LONG = {"neurons.md", "training.md"}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.slow] * (x.name in LONG), id=x.name) for x in PAGES],
)
def test_page(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
            continue
        for program, *arguments in (shlex.split(x, comments=True) for x in code.splitlines()):
            if program == "make":  # it is what runs these tests
                assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
            else:
                assert (program, main(arguments)) == ("jaxspike", 0)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_notebook(notebook):
    cells = [x for x in json.loads(notebook.read_text())["cells"] if x["cell_type"] == "code"]
    assert any("image/png" in x.get("data", ()) for cell in cells for x in cell["outputs"])
    exec("\n".join(re.sub(r"(?m)^%.*", "", "".join(cell["source"])) for cell in cells), {})


@pytest.mark.slow
def test_yinyang_learns_from_its_own_points(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["yinyang.py", "--epochs", "2"])
    runpy.run_path(str(ROOT / "examples" / "yinyang.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1].rstrip("%")) > 85


@pytest.mark.slow
def test_spoken_digits_learns_from_files_of_the_shape_of_shd(monkeypatch, capsys):
    """700 channels and float16 seconds. A class is a band of channels that sweeps up or down."""
    rng = np.random.default_rng(0)
    for name, count in (("train.h5", 256), ("test.h5", 50)):
        with h5py.File(name, "w") as file:
            file["labels"] = labels = np.uint16(rng.integers(4, size=count))
            file["extra/keys"] = [b"zero", b"one", b"two", b"three"]
            times = file.create_dataset("spikes/times", (count,), h5py.vlen_dtype(np.float16))
            units = file.create_dataset("spikes/units", (count,), h5py.vlen_dtype(np.uint16))
            for index, label in enumerate(labels):
                phases = np.sort(rng.random(rng.integers(1000, 2000)))
                centres = 100 + 200 * (label // 2) + 250 * (phases if label % 2 else 1 - phases)
                times[index] = 0.3 * phases
                units[index] = np.clip(rng.normal(centres, 60), 0, 699)
    arguments = ["train.h5", "test.h5", "--seed", "1", "--epochs", "12", "--hidden", "64"]
    monkeypatch.setattr(sys, "argv", ["spoken_digits.py", *arguments])
    runpy.run_path(str(ROOT / "examples" / "spoken_digits.py"), run_name="__main__")
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["test_accuracy"] > 0.9

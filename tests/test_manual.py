"""Runs the code in the README, the manual, the notebooks and the examples."""

import gzip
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
LONG = {"commands.md", "concepts.md", "fitting.md", "neurons.md", "shapes.md", "training.md"}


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
    """Runs the blocks that are fenced as `python` or `sh`. Others are only shown."""
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python" and "\nfrom ." in code:  # a whole file for `kernels/`
            exec(code, {"__name__": "jaxspike.kernels._new", "__package__": "jaxspike.kernels"})
        elif language == "python":
            exec(code, names)
        if language != "sh":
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
    monkeypatch.setattr(sys, "argv", ["yinyang.py", "--epochs", "10"])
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
    assert last_line_of("spoken_digits.py", arguments, monkeypatch, capsys)["test_accuracy"] > 0.9


def last_line_of(example, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example, *arguments])
    runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    return json.loads(capsys.readouterr().out.splitlines()[-1])


@pytest.mark.slow
def test_mnist_learns_from_idx_files(monkeypatch, capsys):
    """A class is the height of a bar. One pair of files is gzipped."""
    rng = np.random.default_rng(0)
    for name, count, opener, suffix in (("train", 2000, open, ""), ("t10k", 100, gzip.open, ".gz")):
        labels = rng.integers(4, size=count)
        is_bar = np.arange(28) // 7 == labels[:, None]
        images = 255 * is_bar[..., None] * rng.random((count, 28, 28))
        for kind, values in (("images-idx3", images), ("labels-idx1", labels)):
            with opener(f"{name}-{kind}-ubyte{suffix}", "wb") as file:
                file.write(np.array([2048 + values.ndim, *values.shape], ">u4").tobytes())
                file.write(np.uint8(values).tobytes())
    arguments = [".", "--epochs", "3", "--hidden", "32"]
    assert last_line_of("mnist.py", arguments, monkeypatch, capsys)["test_accuracy"] > 0.9


@pytest.mark.slow
def test_nmnist_learns_from_the_recordings(shared, monkeypatch, capsys):
    arguments = [str(shared / "data/nmnist/Train.zip"), "--epochs", "6", "--hidden", "128"]
    assert last_line_of("nmnist.py", arguments, monkeypatch, capsys)["validation_accuracy"] > 0.7


@pytest.mark.slow
def test_precise_spikes_begins_to_meet_the_desired_ones(monkeypatch, capsys):
    assert last_line_of("precise_spikes.py", ["--epochs", "200"], monkeypatch, capsys)["met"] > 0.2

"""Runs the code in the README, the manual, the notebooks and the examples."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxspike._cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [x for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```" in x.read_text()]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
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


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_notebook(notebook):
    cells = [x for x in json.loads(notebook.read_text())["cells"] if x["cell_type"] == "code"]
    assert any("image/png" in x.get("data", ()) for cell in cells for x in cell["outputs"])
    exec("\n".join(re.sub(r"(?m)^%.*", "", "".join(cell["source"])) for cell in cells), {})


def test_yinyang_learns_from_its_own_points(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["yinyang.py", "--epochs", "2"])
    runpy.run_path(str(ROOT / "examples" / "yinyang.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1].rstrip("%")) > 85

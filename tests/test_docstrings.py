"""Every public function and class has an example in its docstring, and the example runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxspike as js


def public_objects(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif callable(value):
            yield f"{module.__name__}.{name}".removeprefix("jaxspike."), value


PUBLIC = dict(public_objects(js))
LONG = {  # these take several seconds, mostly to compile
    "check_gradient",
    "experiments.demo",
    "experiments.train_pairs",
    "fit",
    "learn",
    "OnlineRule",
    "plot.learning_curve",
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in LONG)) for x in PUBLIC]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>> " in PUBLIC[name].__doc__, f"{name} has no example"
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # `module=False` also finds the examples of methods, and lends the examples no names.
    for docstring in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={}):
        runner.run(docstring)
    plt.close("all")
    assert runner.tries and not runner.failures


def test_the_api_reference_lists_each_public_name_once():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    listed = re.findall(r"^::: jaxspike\.(\S+)$", page, re.MULTILINE)
    assert not set(listed) ^ set(PUBLIC), "add or remove a `::: jaxspike.name` in docs/api.md"
    assert len(listed) == len(PUBLIC)

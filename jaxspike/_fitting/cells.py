"""Runs the likelihood on each target in turn. A checkpoint keeps each one that is done."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._common.progress import progress_bar
from .._io.checkpoint import Checkpoint
from .._model.network import Network
from .connections.effects import Effects
from .data import Data
from .likelihood.free_run import FreeRun, best_free_run
from .likelihood.networks import as_network, sources_of
from .likelihood.rule import FittedCell, fit_cell, measure_effects, near_threshold
from .likelihood.task import Task
from .problem import Fitted, Problem

Result = TypeVar("Result")


def fit_cells(data: Data, seed: int, folder: Path | None, progress: bool) -> list[FittedCell]:
    def of_cell(_: int, task: Task) -> FittedCell:
        return fit_cell(task, np.random.default_rng([seed, 0]))

    return _for_each("fitting", of_cell, FittedCell.silent(1), data, seed, folder, progress)


def measure_all_effects(problem: Problem, data: Data) -> list[Effects]:
    """`data` is the whole recording."""

    def of_cell(index: int, task: Task) -> Effects:
        return measure_effects(problem.cells[index], task, np.random.default_rng([problem.seed, 1]))

    settings = [problem.seed, problem.end], problem.checkpoints, problem.progress
    return _for_each("testing", of_cell, Effects(*np.zeros((5, 1))), data, *settings)


def fit_likelihood(problem: Problem) -> Fitted:
    """The rule: the fitted cells, without their noise."""

    def of_cell(index: int, task: Task) -> FreeRun:
        fitted = problem.cells[index]
        cell = near_threshold(fitted, task, np.random.default_rng([problem.seed, 3]))
        return best_free_run(cell, task, fitted.refractory, problem.window)

    blank = FreeRun(problem.cells[0].cell, 0.0, 0.0)
    settings = [problem.seed, problem.window], problem.checkpoints, problem.progress
    cells, levels, _ = zip(*_for_each("calibrating", of_cell, blank, problem.data, *settings))
    network = as_network(cells, levels, [x.refractory for x in problem.cells])
    return Fitted(network, sources_of(len(problem.data.inputs)), None)


def noisy_network(cells: list[FittedCell]) -> Network:
    """At its threshold, a neuron fires at one spike a ms."""
    return as_network([x.cell for x in cells], [0.0] * len(cells), [x.refractory for x in cells])


def _for_each(
    stage: str,
    compute: Callable[[int, Task], Result],
    blank: Result,
    data: Data,
    settings: Any,
    folder: Path | None,
    progress: bool,
) -> list[Result]:
    """`blank` has the structure of a result."""
    results, tasks = [], data.tasks()
    with progress_bar(stage if progress else None, len(tasks), "cells") as bar:
        for index, task in enumerate(tasks):
            path = None if folder is None else folder / f"{stage}-{index}.npz"
            saved = Checkpoint(path, task.inputs, task.spikes, task.observed.spans, settings)
            if (result := saved.restore(blank)) is blank:
                saved.store(result := compute(index, task))
            results.append(result)
            bar.update()
    return results
